"""`compare`: any function of an arm and its concurrent controls, for every arm at once."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base import backend, limits
from ..base.arrays import Array, float64, namespace, to_host
from ..base.compilation import Recent
from ..base.errors import InputError
from ..base.staging import require_function
from ..estimates import checks
from ..estimates.estimate import Estimate, assemble, explain
from ..estimates.estimation import missing_value_notes
from ..estimates.flags import Flag, Note, flags_where
from ..estimates.influence import clustered_covariance
from ..estimates.quantity import Quantity
from ..trials.cells import Grouping, group_cells
from ..trials.trial import Trial
from .arms import WHAT, Arms, TracedEstimand, trace_estimand
from .atoms import Compression
from .census import Census
from .checks import check_arms
from .comparison import Comparison
from .compress import compress
from .diagnostics import Diagnostics
from .differentiate import differentiate_arms
from .influence import PackedInfluence
from .labelling import Places, lay_out_rows
from .packing import pack

Adjust = bool | str | Sequence[str]
_traced_once: Recent[TracedEstimand] = Recent(32)


class Question(NamedTuple):
    """The checked arguments that every comparison shares."""

    trial: Trial
    times: np.ndarray
    grouping: Grouping
    horizon: float
    horizon_was_given: bool

    @classmethod
    def of(cls, trial: Trial, times: Any, by: str | None, adjust: Adjust, horizon: Any = None) -> Question:
        if not isinstance(trial, Trial):
            raise InputError(f"Expected a Trial, not {type(trial).__name__}. Use jp.Trial.from_frame or jp.read_trial.")
        if trial.time.ndim != 1:
            raise InputError("This Trial holds a batch of trials. Analyze it under jax.vmap.")
        times, last = trial.protocol.outcome.checked_times(times, horizon)
        limits.check(len(times), limits.TIMES, "times")
        grouping = group_cells(trial.protocol.cells, adjust, by)
        estimates = len(times) * len(trial.arms) * len(grouping.levels)
        limits.check(estimates, limits.ESTIMATES, "estimates (arms by times by levels)", "Ask for fewer times.")
        return cls(trial, np.array(times), grouping, last, horizon is not None)


class Compared(NamedTuple):
    """An estimate before its notes are written, and what a built-in estimand needs to count its events."""

    estimate: Estimate
    census: Census
    places: Places
    own_share: Array  # of each variance, the part that comes from the arm's own outcomes
    notes: Callable[[], list[Note]]

    def explained(self, trial: Trial, more: Sequence[Note] = ()) -> Estimate:
        return explain(self.estimate, lambda: map(Note, trial.notes), lambda: [*self.notes(), *more])


@float64
def compare(
    trial: Trial,
    estimand: Callable[..., Any],
    times: Any = None,
    *,
    by: str | None = None,
    adjust: Adjust = True,
    horizon: float | None = None,
    scale: str = "linear",
) -> Estimate:
    """Estimate a function of each arm and its concurrent controls, with the joint covariance.

    Args:
        trial: The data.
        estimand: A JAX function `(arm: Comparison, t)` that returns a scalar, an array or a dict of
            them. For a binary outcome it may leave `t` out.
        times: One or more times since enrollment; left out for a binary outcome.
        by: A covariate, or the window, to report each level of.
        adjust: True (all covariates), False, or a list of names, which may include the window. These define the
            strata of `arm.standardize`.
        horizon: How much follow-up the estimand can see; by default up to the last of `times`.
        scale: The default scale of the intervals: "linear", "log" for a ratio, or "logit" for a risk.

    Returns:
        An `Estimate` with a row for each arm, time, level of `by` and number that the estimand returns.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"arm": ["v", "v", "c", "c"], "ill": [1, 0, 1, 0], "n": [200, 800, 500, 500]})
    >>> trial = Trial.from_frame(table, arm="arm", control="c", event="ill", counts="n")
    >>> def odds_ratio(arm):
    ...     active, control = arm.standardize(lambda P: P.mean("event"))
    ...     return active / (1 - active) * (1 - control) / control
    >>> compare(trial, odds_ratio, scale="log").value.round(6)
    array([0.25])
    """
    question = Question.of(trial, times, by, adjust, horizon)
    return run_comparison(question, _of_arm_and_time(estimand, trial), Quantity.on_scale(scale)).explained(trial)


def run_comparison(
    question: Question,
    estimand: Callable[[Comparison, Array], Any],
    quantity: Quantity,
    *,
    term_column: str = "term",
    known_as: Hashable = None,
) -> Compared:
    """Compress, pack, differentiate, assemble and label.

    An estimand that can never change may be `known_as` a key, which saves the millisecond of tracing it again.
    """
    trial, times, grouping, _, _ = question
    compression, traced = _compressed(question, estimand, known_as, for_curves=True)
    if compression.layout.runs and (traced.uses.raw_values or traced.uses.both_sides):
        compression, traced = _compressed(question, estimand, known_as, for_curves=False)
    layout = compression.layout
    atoms = compression.atoms(with_time_order=traced.uses.both_sides)
    census = Census(atoms, trial.protocol, grouping, times)
    places = lay_out_rows(census, traced.terms, term_column)
    if trial.clusters is not None:
        advice = "With cluster=, ask for fewer times."
        limits.check(len(atoms.mass) * len(places.rows), limits.DERIVATIVES, "influence values", advice)

    packed, slot_of_atom = pack(atoms, layout=layout, protocol=trial.protocol)
    arms = Arms(traced.per_group, packed, census.open_cells, census.people.sum(axis=1), layout, grouping)
    derivatives = differentiate_arms(arms, times, guard=bool(traced.uses.columns & set(trial.kept)))
    checked = _checked(question, estimand, traced, arms, derivatives.covariance)
    # The host works these out while the compiled code, which was only dispatched, runs.
    diagnostics = Diagnostics(census)
    flags = diagnostics.flags[places.level, places.time, places.arm] | flags_where(
        {Flag.OUT_OF_ROOM: atoms.fits ^ True}
    )

    at = (places.level, places.within_level)
    value, covariance, own_variance = to_host(tuple(derivatives[:3]))
    covariance = _between_rows(covariance, places)
    own_share = own_variance[at] / namespace(covariance).diagonal(covariance)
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
    if checked is not None:
        flags = flags | to_host(checked)[at]
    if trial.clusters is not None:
        covariance, few = clustered_covariance(source.of_atoms(), atoms.of_row, trial.mass, trial.clusters)
        flags = flags | flags_where({Flag.FEW_CLUSTERS: few})

    def notes() -> list[Note]:
        thin = diagnostics.notes(places.rows, places.level, places.time, places.arm)
        return thin + missing_value_notes(traced.uses.columns, trial.protocol.schema)

    return Compared(
        assemble(value[at], covariance, places.rows, flags, quantity, source), census, places, own_share, notes
    )


def _compressed(
    question: Question, estimand: Any, known_as: Hashable, *, for_curves: bool
) -> tuple[Compression, TracedEstimand]:
    """The trial's compression, and the estimand as traced on its layout."""
    trial, times, grouping, horizon, _ = question
    compression = compress(trial, grouping, times, horizon, for_curves=for_curves)
    layout = compression.layout
    limits.check(
        layout.work * len(times), limits.DERIVATIVES, "derivatives (atoms times times)", "Ask for fewer times."
    )

    def traced_now() -> TracedEstimand:
        return trace_estimand(estimand, trial, grouping, layout, horizon)

    kept_types = tuple((name, x.dtype) for name, x in trial.kept.items())
    key = (known_as, layout, grouping, trial.protocol.schema, kept_types, horizon, backend.current().name)
    return compression, traced_now() if known_as is None else _traced_once.get(key, traced_now)


def _checked(question: Question, estimand: Any, traced: TracedEstimand, arms: Arms, covariance: Array) -> Array | None:
    """The flags of the checks. An estimand that is only arithmetic on the package's curves needs none."""
    used = traced.uses
    if not checks.run_now(used.raw_values or used.kinks):
        return None
    on_split_atoms = None
    if used.weights:
        doubled = arms.layout.doubled()
        on_split_atoms = trace_estimand(estimand, question.trial, arms.grouping, doubled, question.horizon).per_group
    late_after = np.array([np.inf if question.horizon_was_given else question.horizon])
    options = {"raw_values": used.raw_values, "kinks": used.kinks}
    return check_arms(arms, on_split_atoms, question.times, late_after, covariance, **options)


def _between_rows(covariance: Array, places: Places) -> Array:
    """One matrix for the result's rows, from one per level. Levels share nobody, so they are uncorrelated."""
    if covariance.shape == (1, len(places.rows), len(places.rows)):
        return covariance[0]
    within = covariance[places.level[:, None], places.within_level[:, None], places.within_level]
    return namespace(within).where(places.level[:, None] == places.level, within, 0.0)


def _of_arm_and_time(estimand: Callable[..., Any], trial: Trial) -> Callable[[Comparison, Array], Any]:
    require_function(estimand, WHAT)
    if inspect.isfunction(estimand) and estimand.__code__.co_argcount == 2:
        return estimand
    signature = inspect.signature(estimand)
    for count in (2,) if trial.protocol.outcome.has_times else (2, 1):
        try:
            signature.bind(*[None] * count)
        except TypeError:
            continue
        return estimand if count == 2 else lambda arm, t: estimand(arm)
    raise InputError(f"{WHAT} must take a Comparison and a time, as in `def estimand(arm, t)`.")
