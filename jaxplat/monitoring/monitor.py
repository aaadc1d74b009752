"""`monitor`: a rule applied to real data, for the looks reached so far."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.errors import InputError, listing, muted, shown, warn
from ..base.labels import Label, as_list, position
from ..compute.arrays import Array, float64
from ..compute.normal.across_looks import next_boundary
from ..compute.normal.basics import correlation_of
from ..inference.superiority import SuperiorityTest
from ..results.estimate import Estimate
from ..results.flags import Note
from ..results.intervals import Intervals
from ..results.result import require_concrete
from ..trials.as_of import cut_at, day_of, known_on
from ..trials.trial import Trial, require_trial
from .boundaries import cumulative_alpha, efficacy_boundaries, futility_boundaries
from .look import Decision, canonical, counts_toward, decided, in_comparison, influence_of, size_notes, size_of, tested
from .report import HeldLook, MonitoringReport
from .rule import Monitoring, require_rule


@dataclasses.dataclass
class _Arm:
    """One arm's looks so far."""

    looks: list[HeldLook] = dataclasses.field(default_factory=list)
    influence: list[Array] = dataclasses.field(default_factory=list)

    @property
    def is_open(self) -> bool:
        return not self.looks or self.looks[-1].decision == Decision.CONTINUE


@float64
def monitor(trial: Trial, rule: Monitoring, dates: Any = None, final: bool = False) -> MonitoringReport:
    """Apply a rule to a trial's data, as they stood at each look that they have reached.

    The error is spent by the counts observed, and the last look spends what remains. An arm's looks end with its first
    decision to stop.

    Args:
        trial: The data, with enrollment dates.
        rule: A `Monitoring`.
        dates: When the looks were held, if not on the days that the counts were reached: a list, or one for each arm.
        final: Make the end of the data the last look, for every arm that is still open.

    Returns:
        A report with `.to_frame()`, `.final()` and `.plot()`.

    >>> import jaxplat as jp
    >>> design = jp.Design(arms={"A": 0.3}, strata={"all": {"rate": 0.1}}, windows=[{"end": 6, "per_arm": 200}], cut=24)
    >>> monitor(design.sample(seed=1), jp.Monitoring(jp.log_rank, events=[100, 200])).to_frame().decision.tolist()
    ['efficacy']
    """
    require_trial(trial)
    require_concrete(trial, "monitor()")
    require_rule(rule)
    known = np.asarray(known_on(trial))
    members, counting = np.asarray(in_comparison(trial)), trial.mass * counts_toward(rule.counted, trial)
    counted = counting * (members if rule.per == "arm" or rule.dates is not None else np.ones(members.shape))
    end = float(known[trial.mass > 0].max())
    due = [
        _dates_of_looks(trial, rule, arm, known, weights, dates, end, final)
        for arm, weights in zip(trial.arms, counted, strict=True)
    ]
    arms, notes = [_Arm() for _ in trial.arms], list(map(Note, trial.notes))
    report = MonitoringReport(rule, {}, None, None, None, trial.protocol.calendar, ())
    for date in sorted({date for each in due for date in each}):
        looking = [a for a, arm in enumerate(arms) if arm.is_open and date in due[a]]
        if not looking:
            continue
        now = dataclasses.replace(cut_at(trial, date, known), remarks=())
        with muted():
            test = tested(rule, now)[1]
            effect: Any = test.tested if test.effect is None else test.effect()
        influence, basis = influence_of(test, now), test.tested or effect
        said = (*basis.methods, *effect.methods)
        report = dataclasses.replace(report, quantity=effect.quantity, null=test.null, better=test.better, methods=said)
        for a in looking:
            arms[a].influence.append(influence[a])
            seen = np.asarray(trial.mass * (np.asarray(trial.entry) <= date)) * members[a]
            figures = {
                "participants": seen[trial.arm > 0].sum(),
                "events": seen[(trial.event == 1) & (known <= date)].sum(),
            }
            count, is_end = float(counted[a] @ (known <= date)), final and date == due[a][-1]
            arms[a].looks.append(_held(rule, arms[a], trial, a, date, count, is_end, test, effect, figures))
            own = [
                note.text
                for note in (*test.all_remarks(), *effect.lasting_remarks())
                if note.rows is None or a in note.rows
            ]
            notes += [
                Note(f"At look {len(arms[a].looks)} of {shown(trial.arms[a])}: {text}") for text in dict.fromkeys(own)
            ]
        if rule.stop == "trial" and any(arms[a].looks[-1].decision == Decision.EFFICACY for a in looking):
            for arm in filter(lambda arm: arm.looks and arm.is_open, arms):
                arm.looks[-1] = arm.looks[-1]._replace(decision=Decision.TRIAL_STOPPED)
            break
    if rule.correlation == "canonical":
        sizes = [_sizes(arm.looks) if len(arm.looks) > 1 else (0.0, 0.0) for arm in arms]
        notes += size_notes(trial.arms, sizes, rule.alpha)
    notes = list({note.text: note for note in notes}.values())
    warn(*(note.text for note in notes[len(trial.notes) :]))
    looks = {label: arm.looks for label, arm in zip(trial.arms, arms, strict=True)}
    return dataclasses.replace(report, looks=looks, notes=tuple(note.text for note in notes))


def _dates_of_looks(
    trial: Trial,
    rule: Monitoring,
    arm: Label,
    known: np.ndarray,
    weights: np.ndarray,
    held: Any,
    end: float,
    final: bool,
) -> list[float]:
    if isinstance(held, Mapping):
        for label in held:
            position("arm", label, trial.arms)
        held = held.get(arm)
    if held is not None:
        days = [day_of(trial, date) for date in as_list(held)]
        if len(days) > len(rule.targets) or (np.diff(days) <= 0).any():
            raise InputError(
                f"The looks are out of order, or too many: give up to {len(rule.targets)} increasing dates, not "
                f"{listing(as_list(held))}."
            )
    elif rule.dates is not None:
        days = [day for day in (day_of(trial, date) for date in rule.dates) if day <= end]
    else:
        order = np.argsort(known, kind="stable")
        places = np.searchsorted(np.cumsum(weights[order]), rule.targets - 1e-9)
        days = np.unique(known[order][places[places < len(order)]]).tolist()  # One day's events can reach two counts.
    return [*[day for day in days if day < end][: len(rule.targets) - 1], end] if final else days


def _held(
    rule: Monitoring,
    arm: _Arm,
    trial: Trial,
    a: int,
    date: float,
    count: float,
    is_end: bool,
    test: SuperiorityTest,
    effect: Estimate,
    figures: dict[str, Any],
) -> HeldLook:
    planned, k = rule.boundaries, len(arm.looks)
    counts = np.array([*(look.counted for look in arm.looks), count])
    is_last = is_end or k + 1 == len(rule.targets) or (rule.dates is None and count >= rule.targets[-1])
    times, information = planned.fractions[: k + 1], np.maximum(counts, 1e-9)
    if rule.dates is None:
        # Past the last count, as when it is overrun, the information goes on in proportion.
        times = information = np.maximum(
            np.interp(counts, [0, *rule.targets, 1e6 * rule.targets[-1]], [0, *planned.fractions, 1e6]), 1e-9
        )
    influence = np.array(arm.influence)
    estimated = correlation_of(trial.origin.covariance(influence.T))
    correlation = estimated if rule.correlation == "estimated" else canonical(information)
    upper = efficacy_boundaries(times, information, rule.alpha, rule.efficacy, len(rule.targets), ends=is_last)
    lower = futility_boundaries(times, upper, rule.futility, rule.power, planned.drift, len(rule.targets))[-1]
    if rule.spends and rule.correlation == "estimated":
        spare = np.eye(len(rule.targets))  # With as many looks as are planned, the quadrature is that of a simulation.
        spare[: k + 1, : k + 1] = correlation
        earlier = np.full(len(spare), np.inf)
        earlier[:k] = [np.inf if np.isnan(look.statistic) else look.efficacy for look in arm.looks]
        upper[-1] = next_boundary(
            spare, earlier, k, cumulative_alpha(times, rule.alpha, rule.efficacy, ends=is_last)[-1]
        )
    z, lower = float(test.statistic[a]), -np.inf if is_last else lower
    repeated = Intervals(effect).limits(min(upper[-1], 30.0))
    return HeldLook(
        date=date,
        counted=float(count),
        **figures,
        estimate=float(effect.value[a]),
        std_error=float(effect.std_error[a]),
        lower=float(repeated[0][a]),
        upper=float(repeated[1][a]),
        statistic=z,
        efficacy=float(upper[-1]),
        futility=float(lower),
        decision=Decision(int(decided(np.array(z), upper[-1], lower, is_last))),
        correlation=correlation,
        estimated_correlation=estimated,
    )


def _sizes(looks: list[HeldLook]) -> tuple[float, float]:
    efficacy = np.array([np.inf if np.isnan(look.statistic) else look.efficacy for look in looks])
    return size_of(efficacy, looks[-1].correlation), size_of(efficacy, looks[-1].estimated_correlation)
