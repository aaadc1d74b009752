"""The two routes from a question to values and derivatives: by packed atoms, and by plain rows."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import backend, limits
from ..base.arrays import Array, namespace, to_host
from ..base.compilation import Recent, compiled
from ..base.staging import Staged, stage
from ..estimates import checks, estimation
from ..estimates.differentiation import flatten_output
from ..estimates.flags import Flag, flags_where
from ..measures import uses
from ..measures.measure import Measure, raw_columns
from ..trials.trial import Trial
from .arms import WHAT, Arms, TracedEstimand, trace_estimand
from .atoms import Compression
from .census import Census
from .checks import check_arms
from .compress import compress
from .diagnostics import Diagnostics
from .differentiate import differentiate_arms
from .influence import PackedInfluence
from .labelling import Places, lay_out_rows
from .packing import pack
from .question import Differentiated, Estimand, Question
from .rows import Case, RowInfluence, differentiate_cases, in_time_order, one_case

_traced_once: Recent[Any] = Recent(48)


def by_packed_atoms(question: Question, estimand: Estimand) -> Differentiated:
    """Compress, pack and differentiate."""
    trial, times, grouping = question[:3]
    compression, traced = _compressed(question, estimand, for_curves=True)
    if compression.layout.runs and (traced.uses.raw_values or traced.uses.both_sides):
        compression, traced = _compressed(question, estimand, for_curves=False)
    layout = compression.layout
    atoms = compression.atoms(with_time_order=traced.uses.both_sides)
    census = question.census_of(atoms)
    places = lay_out_rows(census, traced.terms, estimand.term_column)

    packed, slot_of_atom = pack(atoms, layout=layout, protocol=trial.protocol)
    arms = Arms(traced.per_group, packed, census.open_cells, census.people.sum(axis=1), layout, grouping)
    derivatives = differentiate_arms(arms, times, guard=_may_hold_nan(estimand, traced.uses, trial))
    checked = _checked(question, estimand, traced, arms, derivatives.covariance)

    # The host works these out while the compiled code, which was only dispatched, runs.
    diagnostics, flags = _diagnosed(census, places, estimand, traced.uses)
    flags = flags | flags_where({Flag.OUT_OF_ROOM: atoms.fits ^ True})
    at = (places.level, places.within_level)
    value, covariance, own_variance = to_host(tuple(derivatives[:3]))
    source = PackedInfluence(
        slopes=jax.tree.map(to_host, derivatives.slopes),
        slot_of_atom=slot_of_atom,
        atom_of_row=atoms.of_row,
        atom_arm=atoms.arm,
        atom_cell=atoms.cell,
        participants=atoms.mass.sum(),
        level_of_cell=grouping.level_of_cell,
        level=places.level,
        within_level=places.within_level,
        layout=layout,
    )
    flags = flags if checked is None else flags | to_host(checked)[at]
    covariance = _between_rows(covariance, places)
    return Differentiated(
        value[at], covariance, own_variance[at], flags, source, census, places, diagnostics, traced.uses
    )


def by_plain_rows(question: Question, estimand: Estimand) -> Differentiated:
    trial, times, grouping = question[:3]
    P, atoms, order = in_time_order(trial, question.horizon)
    of_case = functools.partial(one_case, estimand.function, trial.protocol, grouping)

    def traced_now() -> tuple[Staged, Any, uses.Uses]:
        terms = []

        def flat(P: Measure, case: Case) -> tuple[Array, Array]:
            output, flags = of_case(P, case)
            value, names = flatten_output(output, WHAT)
            terms.append(names)
            return value, flags

        example = Case(
            np.zeros((), np.int32), np.zeros(grouping.cells.size, bool), np.zeros((), np.int32), np.zeros(())
        )
        with uses.recording() as used:
            return stage(flat, P, example, what=WHAT), terms[0], used

    shapes = tuple((name, x.shape, x.dtype) for name, x in raw_columns(P).items())
    staged, terms, used = _once(estimand, (shapes, P.schema, trial.protocol, grouping), traced_now)
    census = question.census_of(atoms)
    places, count = lay_out_rows(census, terms, estimand.term_column), len(terms or [None])
    limits.check(
        len(places.rows) * P.mass.size, limits.DERIVATIVES, "derivatives (rows times estimates)", "Ask for fewer times."
    )
    work = grouping.blocks * P.mass.size
    limits.check(
        work,
        limits.DERIVATIVES // 10,
        "rows times strata",
        "This analysis takes every row for each stratum, so use fewer strata.",
    )
    arm, level, time = (x[::count].astype(np.int32) for x in (places.arm, places.level, places.time))
    cases = Case(arm + np.int32(1), census.open_cells[arm], level, times[time])
    guard = _may_hold_nan(estimand, used, trial) or (estimand.known_as is None and used.raw_values)
    value, raised, slopes, covariance, own = to_host(
        differentiate_cases(staged, P, cases, guard=guard, work=work * estimand.cost)
    )
    diagnostics, flags = _diagnosed(census, places, estimand, used)
    if estimand.known_as is None and checks.run_now(
        used.raw_values or staged.may_have_kinks([*P.which_leaves_vary(), *[False] * 4])
    ):
        flags = flags | _rows_checked(question, of_case, P, cases, slopes, value, covariance)
    source = RowInfluence(slopes, order, P.mass.sum())
    return Differentiated(value, covariance, own, flags | raised, source, census, places, diagnostics, used)


def _rows_checked(
    question: Question, of_case: Any, P: Measure, cases: Case, slopes: Array, value: Array, covariance: Array
) -> Array:
    def values(P: Measure) -> Array:
        return jax.lax.map(lambda case: flatten_output(of_case(P, case)[0], WHAT)[0], cases).ravel()

    traced = estimation.trace_estimand(values, P)
    flags = estimation.check_flags(values, traced, P, slopes)[0]
    if question.horizon_was_given or math.isinf(question.horizon):
        return flags
    time = raw_columns(P)["time"]
    later = raw_columns(P) | {"time": namespace(time).where(time > question.horizon, 2 * time + 1, time)}
    moved = _evaluate(traced.function, dataclasses.replace(P, _columns=later))
    return flags | flags_where(
        {Flag.TRUNCATED: to_host(checks.differs(value, moved[None], jnp.sqrt(jnp.diagonal(covariance))))}
    )


@compiled
def _evaluate(function: Staged, P: Measure) -> Array:
    return function(P)


def _diagnosed(census: Census, places: Places, estimand: Estimand, used: uses.Uses) -> tuple[Diagnostics, Array]:
    diagnostics = Diagnostics(census, used.standardizes, estimand.without_events)
    return diagnostics, diagnostics.flags[places.level, places.time, places.arm]


def _may_hold_nan(estimand: Estimand, used: uses.Uses, trial: Trial) -> bool:
    return estimand.known_as is None and (used.reweights or bool(used.columns & set(trial.kept)))


def _once(estimand: Estimand, key: tuple[Any, ...], trace: Callable[[], Any]) -> Any:
    if estimand.known_as is None:
        return trace()
    return _traced_once.get_outside_the_lock((estimand.known_as, backend.current().name, *key), trace)


def _compressed(question: Question, estimand: Estimand, *, for_curves: bool) -> tuple[Compression, TracedEstimand]:
    """The trial's compression, and the estimand as traced on its layout."""
    trial, times, grouping, horizon = question[:4]
    compression = compress(trial, grouping, times, horizon, for_curves=for_curves, of_risk_sets=estimand.of_risk_sets)
    layout = compression.layout
    limits.check(
        layout.work * len(times), limits.DERIVATIVES, "derivatives (atoms times times)", "Ask for fewer times."
    )
    kept_types = tuple((name, x.dtype) for name, x in trial.kept.items())
    key = (layout, grouping, trial.protocol.schema, kept_types, horizon)
    return compression, _once(
        estimand, key, lambda: trace_estimand(estimand.function, trial, grouping, layout, horizon)
    )


def _checked(
    question: Question, estimand: Estimand, traced: TracedEstimand, arms: Arms, covariance: Array
) -> Array | None:
    """The flags of the checks. An estimand that is only arithmetic on the package's curves needs none."""
    used = traced.uses
    if estimand.known_as is not None or not checks.run_now(used.raw_values or used.kinks):
        return None
    on_split_atoms = None
    if used.weights:
        doubled = arms.layout.doubled()
        on_split_atoms = trace_estimand(
            estimand.function, question.trial, arms.grouping, doubled, question.horizon
        ).per_group
    late_after = np.array([np.inf if question.horizon_was_given else question.horizon])
    options = {"raw_values": used.raw_values, "kinks": used.kinks}
    flags = to_host(check_arms(arms, on_split_atoms, question.times, late_after, covariance, **options))
    return flags & ~int(Flag.NOT_SMOOTH) if used.inexact else flags


def _between_rows(covariance: Array, places: Places) -> Array:
    """One matrix for the result's rows, from one per level. Levels share nobody, so they are uncorrelated."""
    if covariance.shape == (1, len(places.rows), len(places.rows)):
        return covariance[0]
    within = covariance[places.level[:, None], places.within_level[:, None], places.within_level]
    return namespace(within).where(places.level[:, None] == places.level, within, 0.0)
