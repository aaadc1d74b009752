"""A monitored trial, simulated as one loop over its looks.

Each place's random numbers are drawn once, before any decision. A decision changes only the table of who can get which
arm from that date on. Each change starts a new phase, and a window in a phase is a window of its own, so controls stay
concurrent. Compiled code needs their number fixed, so there is room for as many phases as the rule could make.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, muted, warn
from ..compute import backend
from ..compute.arrays import Array, Float, Int, own_settings, pytree
from ..compute.compilation import compiled, hurried
from ..compute.normal.across_looks import next_boundary
from ..compute.normal.basics import correlation_of
from ..compute.staging import Staged, stage
from ..monitoring.boundaries import cumulative_alpha
from ..monitoring.look import Decision, Look, canonical, counts_toward, decided, in_comparison, influence_of, tested
from ..monitoring.rule import Monitoring
from ..results import kinks
from ..results.flags import MEANING, Flag, flags_where, has
from ..trials.as_of import cut_at, known_on
from ..trials.capacity import Capacity
from ..trials.protocol import Protocol
from ..trials.trial import Trial
from .assign import assign, chances_by_cell, drawn_arms
from .draw import draw
from .generated import Sampler, trace_sampler
from .model import Model, Numbers, Places, Structure
from .observe import Draft, date_of_target, in_order, to_the_end
from .sampling import require_sound, trial_shapes
from .steps import look_up
from .streams import Keys

_NO_FORECAST = Capacity(tuple)  # Plain rows need none. It marks a trial as a simulated one.


class RuleShape(NamedTuple):
    """What of a rule decides the program. Its numbers are data."""

    counted: str
    per_arm: bool
    stops_trial: bool
    reassigns: bool
    correlation: str | None  # by which boundaries are solved in each trial: "estimated", or "counted" for dates
    phases: int
    weighted: bool


@pytree("shape")
class Adaptation:
    shape: RuleShape
    targets: Float[Array, " look"]
    efficacy: Float[Array, " look"]
    futility: Float[Array, " look"]
    spent: Float[Array, " look"]
    max_open: Array
    look: Staged  # of a trial: the estimand's result, and each arm's z, flags and influence
    allocate: Staged | None

    @classmethod
    def of(cls, rule: Monitoring, structure: Structure) -> Adaptation:
        arms, looks, planned = len(structure.protocol.arms), len(rule.targets), rule.boundaries
        rule.require_no_calendar()
        per_arm = rule.per == "arm" and rule.dates is None
        steps = looks * (arms if per_arm else 1)
        weighted = rule.allocate is not None and steps > 1
        solves = "estimated" if rule.correlation == "estimated" else "counted" if rule.dates is not None else None
        shape = RuleShape(
            rule.counted,
            per_arm,
            rule.stop == "trial",
            rule.reassigns,
            solves if rule.spends else None,
            steps if weighted else min(arms, steps),
            weighted,
        )
        trial = adaptive_shapes(structure, shape)
        counts_toward(rule.counted, jax.tree.map(lambda x: np.zeros(1, x.dtype), trial))

        def look(trial: Trial) -> tuple[Any, ...]:
            result, test = tested(rule, dataclasses.replace(trial, capacity=_NO_FORECAST))
            influence = influence_of(test, trial) if shape.correlation == "estimated" else None
            return result if weighted else None, test.statistic, jnp.asarray(test.flags), influence

        def allocate(look: Look) -> Array:
            assert rule.allocate is not None
            weights = rule.allocate(
                dataclasses.replace(look, trial=dataclasses.replace(look.trial, capacity=_NO_FORECAST))
            )
            if (
                weights is None
                or isinstance(weights, Mapping)
                or (weights := jnp.asarray(weights, float)).shape != (arms + 1,)
            ):
                raise InputError(f"allocate must return {arms + 1} weights: the control's, and then each arm's.")
            return weights

        staged, allocation = stage(look, trial, what="The rule's estimand"), None
        if weighted:
            shown_to_it = Look(np.int32(0), np.float64(0), trial, staged.output_shapes[0], np.ones(arms, bool))  # type: ignore[arg-type]
            allocation = stage(allocate, shown_to_it, what="allocate")
        spent = cumulative_alpha(planned.fractions, rule.alpha, rule.efficacy if rule.spends else None, ends=True)
        most_open = np.array(rule.max_open or arms)
        return cls(shape, rule.targets, planned.efficacy, planned.futility, spent, most_open, staged, allocation)

    @property
    def numbers(self) -> str:
        return json.dumps(
            [
                self.shape,
                *(np.round(x, 9).tolist() for x in (self.targets, self.efficacy, self.futility, self.max_open)),
            ]
        )


def phased(protocol: Protocol, shape: RuleShape) -> Protocol:
    """With a window for each planned one and phase. For adjustment they count as the planned one."""
    cells, phases = protocol.cells, range(shape.phases)
    if shape.phases > 1:
        windows = tuple(f"{window}.{phase + 1}" if phase else window for window in cells.windows for phase in phases)
        cells = dataclasses.replace(
            cells, windows=windows, merged=tuple(window for window in cells.windows for _ in phases)
        )
    schedule = tuple(tuple(is_open for is_open in row for _ in phases) for row in protocol.schedule)
    return dataclasses.replace(protocol, cells=cells, schedule=schedule, weighting="known" if shape.weighted else None)


def adaptive_shapes(structure: Structure, shape: RuleShape) -> Trial:
    trial, protocol = trial_shapes(structure), phased(structure.protocol, shape)
    schedule: Any = jax.ShapeDtypeStruct(np.shape(protocol.schedule), bool)
    probability = trial.time if shape.weighted else None
    return dataclasses.replace(trial, protocol=protocol, counts=trial.time, probability=probability, schedule=schedule)


class _Enrollment(NamedTuple):
    """The whole trial as it would run if nothing more changed."""

    trial: Trial
    known: Float[Array, " place"]  # when each place's follow-up ends
    table: Float[Array, "arm window"]  # the weights in force, with the control first
    phase: Array


class _State(NamedTuple):
    enrollment: _Enrollment | None  # None where it cannot change
    weights: Float[Array, "arm window"]  # as planned or allocated, whichever arms are open
    date: Array
    decision: Int[Array, " arm"]
    look: Int[Array, " arm"]
    duration: Float[Array, " arm"]
    flags: Int[Array, " arm"]
    statistics: Float[Array, "arm look"]
    dates: Float[Array, "arm look"]
    bounds: Float[Array, "arm look"]
    ended_short: Array  # whether some arm's data ended before its count was reached
    evidence: Array | None  # for each arm and look, what the correlation between looks is found from


def adaptive_trial(
    structure: Structure, numbers: Numbers, places: Places, keys: Keys, sampler: Staged | None, rule: Adaptation
) -> tuple[Trial, dict[str, Array]]:
    """The trial as it stood at the last decision; and the fields of its `Decisions`, with the efficacy
    `boundaries`, whether it `ended_short` of a count, and everyone `enrolled` by then.
    """
    shape, arms, looks = rule.shape, len(structure.protocol.arms), len(rule.targets)
    enroll = _Enroller(structure, numbers, places, keys, sampler, rule)
    first = enroll.at_first()
    # An open arm's comparison never depends on the others' decisions unless it takes their places.
    is_fixed = shape.phases == 1 or (
        not shape.reassigns and not structure.event_driven and (shape.per_arm or shape.counted == "dates")
    )
    fixed_dates = _look_dates(structure, numbers, rule, first) if is_fixed else None

    def step(state: _State) -> _State:
        now, is_open = state.enrollment or first, state.decision == 0
        reached, end = fixed_dates or _look_dates(structure, numbers, rule, now)
        next_count = jnp.take_along_axis(reached, jnp.minimum(state.look, looks - 1)[:, None], axis=1)[:, 0]
        due = jnp.where(is_open, jnp.maximum(jnp.minimum(next_count, end), state.date), jnp.inf)
        date = due.min()
        looking = is_open & (due == date)
        is_last = (state.look == looks - 1) | (next_count >= end)
        slot = jnp.where(is_last, looks - 1, state.look)
        here = looking[:, None] & (slot[:, None] == np.arange(looks))

        trial = cut_at(now.trial, date, now.known)
        result, z, flags, influence = rule.look(trial)
        efficacy, evidence = rule.efficacy[slot], state.evidence
        if evidence is not None:
            if influence is None:
                evidence = jnp.where(
                    here, (in_comparison(trial) * counts_toward(shape.counted, trial) @ trial.mass)[:, None], evidence
                )
                correlation = canonical(evidence)
            else:
                evidence = jnp.where(here[..., None], influence[:, None], evidence)
                correlation = correlation_of(evidence @ evidence.swapaxes(1, 2))
            efficacy = jax.vmap(next_boundary)(correlation, state.bounds, slot, rule.spent[slot])
        decision = jnp.where(looking, decided(z, efficacy, rule.futility[slot], is_last), state.decision)
        if shape.stops_trial:
            decision = jnp.where(
                (decision == 0) & (decision == int(Decision.EFFICACY)).any(), np.int32(Decision.TRIAL_STOPPED), decision
            )

        weights, flags = state.weights, jnp.where(looking, flags, 0)
        if rule.allocate is not None:
            chosen = rule.allocate(
                Look(jnp.where(looking, slot + 1, 0).max().astype(np.int32), date, trial, result, decision == 0)
            )
            chosen = jnp.where(jnp.append(True, decision == 0), chosen, 0.0)
            is_sound = (jnp.isfinite(chosen) & (chosen >= 0)).all() & (chosen[0] > 0)
            weights = jnp.where(is_sound, chosen[:, None] * (numbers.sizes > 0), weights)
            flags |= flags_where({Flag.BAD_ALLOCATION: ~is_sound & (decision == 0)})
        return _State(
            enrollment=state.enrollment and enroll.after(date, now, weights, decision == 0),
            weights=weights,
            date=date,
            decision=decision,
            look=jnp.where(looking, slot + 1, state.look).astype(np.int32),
            duration=jnp.where(is_open, date, state.duration),
            flags=(state.flags | flags).astype(np.int32),
            statistics=jnp.where(here, z[:, None], state.statistics),
            dates=jnp.where(here, date, state.dates),
            bounds=jnp.where(here & ~jnp.isnan(z)[:, None], efficacy[:, None], state.bounds),
            ended_short=state.ended_short | (looking & (next_count > end)).any(),
            evidence=evidence,
        )

    zeros, unknown = jnp.zeros(arms, np.int32), jnp.full((arms, looks), jnp.nan)
    evidence = {"estimated": jnp.zeros((arms, looks, len(first.known))), "counted": jnp.zeros((arms, looks))}.get(
        shape.correlation or ""
    )
    start = _State(
        enrollment=first if shape.phases > 1 else None,
        weights=numbers.sizes.astype(float),
        date=jnp.zeros(()),
        decision=zeros,
        look=zeros,
        duration=jnp.zeros(arms),
        flags=zeros,
        statistics=unknown,
        dates=unknown,
        bounds=jnp.full((arms, looks), jnp.inf),
        ended_short=jnp.zeros((), bool),
        evidence=evidence,
    )
    last = jax.lax.while_loop(lambda state: (state.decision == 0).any() & ~jnp.isnan(state.date), step, start)

    ended = last.enrollment or first
    whole, by_then, entry = ended.trial, last.duration[:, None], jnp.asarray(ended.trial.entry)
    enrolled = whole.mass * (entry <= by_then)
    figures = {name: getattr(last, name) for name in ("decision", "look", "duration", "statistics", "dates", "flags")}
    figures["participants"] = (enrolled * (whole.arm == np.arange(1, arms + 1)[:, None])).sum(axis=1)
    figures["events"] = (in_comparison(whole) * (ended.known <= by_then)) @ (whole.mass * (whole.event == 1))
    figures["enrolled"] = whole.mass @ (entry <= last.date)
    figures |= {"boundaries": last.bounds, "ended_short": last.ended_short}
    stopped_early: Any = ((last.look < looks) & (last.decision != 0)).any()
    return dataclasses.replace(cut_at(whole, last.date, ended.known), stopped_early=stopped_early), figures


class _Enroller:
    """Who fills each place, and what becomes of them, under the table in force on its date."""

    def __init__(
        self,
        structure: Structure,
        numbers: Numbers,
        places: Places,
        keys: Keys,
        sampler: Staged | None,
        rule: Adaptation,
    ) -> None:
        self.structure, self.numbers, self.keys, self.sampler, self.rule = structure, numbers, keys, sampler, rule
        self.chances = draw(structure, keys, numbers.always)
        self.planned = assign(structure, numbers, places, self.chances)
        self.protocol = phased(structure.protocol, rule.shape)

    def at_first(self) -> _Enrollment:
        table = self._table(self.numbers.sizes.astype(float), jnp.ones(len(self.protocol.arms), bool))
        arm, filled, probability = self._assigned(table)
        schedule = jnp.repeat(table[1:] > 0, self.rule.shape.phases, axis=1)
        trial = dataclasses.replace(
            self._observed(arm),
            protocol=self.protocol,
            cell=self._cell(0),
            counts=filled,
            probability=probability,
            schedule=schedule,
        )
        # Worked out twice, a date could differ in its last bit, and the event that triggers a look would not count.
        trial = backend.stored(lambda: trial, self.numbers.always)
        return _Enrollment(trial, known_on(trial), table, jnp.zeros((), np.int32))

    def after(self, date: Array, before: _Enrollment, weights: Array, is_open: Array) -> _Enrollment:
        shape, trial, table = self.rule.shape, before.trial, self._table(weights, is_open)
        changes = is_open.any() & (table != before.table).any()
        phase, later = before.phase + changes, changes & (jnp.asarray(self.planned.entry) > date)
        arm, filled, probability = self._assigned(table)
        new = dataclasses.replace(self._observed(arm), protocol=self.protocol) if shape.reassigns else trial
        new = dataclasses.replace(new, cell=self._cell(phase), counts=filled, probability=probability, schedule=None)
        trial = jax.tree.map(
            lambda a, b: b if a is b else jnp.where(later, a, b), new, dataclasses.replace(trial, schedule=None)
        )
        from_now = changes & (np.tile(np.arange(shape.phases), table.shape[1]) >= phase)
        schedule = jnp.where(
            from_now, jnp.repeat(table[1:] > 0, shape.phases, axis=1), jnp.asarray(before.trial.schedule)
        )
        trial = dataclasses.replace(trial, schedule=schedule)
        return _Enrollment(trial, jnp.where(later, known_on(trial), before.known), table, phase)

    def _table(self, weights: Array, is_open: Array) -> Array:
        planned = self.numbers.sizes[1:] > 0
        active = planned & is_open[:, None]
        if self.rule.shape.reassigns:  # The queue is in the order of first opening, and then in the design's.
            opens, order = jnp.where(planned, self.numbers.start, jnp.inf).min(axis=1), np.arange(len(planned))
            ahead = (opens < opens[:, None]) | ((opens == opens[:, None]) & (order < order[:, None]))
            active &= ahead.astype(float) @ active.astype(float) < self.rule.max_open
        table = jnp.where(active, weights[1:], 0.0)
        return jnp.vstack([jnp.where((table > 0).any(axis=0), weights[0], 0.0), table])

    def _assigned(self, table: Array) -> tuple[Array, Array, Array | None]:
        planned, shape = self.planned, self.rule.shape
        arm = planned.arm
        if shape.reassigns:
            drawn = drawn_arms(self.structure, table, planned.window, planned.stratum, self.chances)[0]
            arm = jnp.where(look_up((table == self.numbers.sizes).all(axis=0), planned.window), arm, drawn)
        cell = self.structure.protocol.cells.code(planned.window, planned.stratum)
        chance = backend.take(chances_by_cell(self.structure, table).ravel(), cell * len(table) + arm)
        probability = chance if shape.weighted else None
        return arm, (planned.filled & (chance > 0)).astype(float), probability

    def _observed(self, arm: Array) -> Trial:
        enrolled = self.planned._replace(arm=arm)
        generated = {} if self.sampler is None else self.sampler(self.keys, *enrolled[:4])
        return to_the_end(Draft(self.structure, self.numbers, enrolled, self.chances, generated))

    def _cell(self, phase: Any) -> Array:
        return self.protocol.cells.code(self.planned.window * self.rule.shape.phases + phase, self.planned.stratum)


def _look_dates(
    structure: Structure, numbers: Numbers, rule: Adaptation, enrollment: _Enrollment
) -> tuple[Float[Array, "arm look"], Float[Array, " arm"]]:
    """When each count is reached, and when each arm's data end."""
    trial, known, shape = enrollment.trial, enrollment.known, rule.shape
    present, arms = trial.mass > 0, len(trial.arms)
    cut = numbers.cut
    if structure.event_driven:
        cut = date_of_target(numbers, jnp.where(present & (trial.event == 1), known, jnp.inf))
    members = in_comparison(trial) & present if shape.per_arm else present[None]
    end = jnp.where(members, known, 0.0).max(axis=1)
    if shape.reassigns:  # An arm may be waiting for places, and then lasts as long as the trial does.
        waits = (~(enrollment.table[1:] > 0) & (numbers.sizes[1:] > 0)).any(axis=1)
        end = jnp.where(waits, jnp.maximum(jnp.where(present, known, 0.0).max(), numbers.end.max()), end)
    end = jnp.broadcast_to(jnp.minimum(end, cut), (arms,))
    if shape.counted == "dates":
        return jnp.broadcast_to(rule.targets, (arms, len(rule.targets))), end
    dates = jax.vmap(in_order)(jnp.where(members & counts_toward(shape.counted, trial), known, jnp.inf))
    reached = jnp.asarray(dates).at[:, rule.targets.astype(np.int32) - 1].get(mode="fill", fill_value=jnp.inf)
    return jnp.broadcast_to(reached, (arms, len(rule.targets))), end


def sample_adaptive(
    model: Model, sampler: Sampler | None, rule: Monitoring, seed: int, replicate: int
) -> tuple[Trial, dict[str, Array]]:
    """`adaptive_trial` as real data would be: only those enrolled, and only the windows that had anyone."""
    structure = monitored_structure(model.structure, rule)
    with own_settings(), jax.core.eval_context():
        with muted(), kinks.deferred():
            adaptation, staged = Adaptation.of(rule, structure), trace_sampler(sampler, structure)
        keys = Keys.of(seed, np.array(replicate), structure.purposes)
        with hurried():
            trial, figures = jax.device_get(
                _one_trial(model.numbers, model.places, keys, staged, adaptation, structure=structure)
            )
    if has(figures["flags"], Flag.BAD_ALLOCATION).any():
        warn(f"{MEANING[Flag.BAD_ALLOCATION]}.")
    trial = dataclasses.replace(trial, counts=None).rows_where(trial.counts > 0)
    require_sound(trial)
    cells = trial.protocol.cells
    used, window = np.unique(cells.window_of_cell[trial.cell], return_inverse=True)
    windows = tuple(cells.windows[w] for w in used)
    if any(isinstance(label, str) for label in windows):
        windows = tuple(map(str, windows))
    fewer = dataclasses.replace(cells, windows=windows, merged=cells.merged and tuple(cells.merged[w] for w in used))
    protocol = dataclasses.replace(
        trial.protocol, cells=fewer, schedule=tuple(map(tuple, trial.schedule[:, used].tolist()))
    )
    cell = fewer.code(window, cells.stratum_of_cell[trial.cell])
    return dataclasses.replace(trial, cell=cell, protocol=protocol, schedule=None), figures


def monitored_structure(structure: Structure, rule: Monitoring | None) -> Structure:
    return dataclasses.replace(structure, reassigns=structure.reassigns or (rule is not None and rule.reassigns))


@compiled
def _one_trial(
    numbers: Numbers, places: Places, keys: Keys, sampler: Staged | None, rule: Adaptation, *, structure: Structure
) -> Any:
    return adaptive_trial(structure, numbers, places, keys, sampler, rule)
