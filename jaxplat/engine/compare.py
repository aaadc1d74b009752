"""`compare`: any function of an arm and its concurrent controls, for every arm at once."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ..base import limits
from ..base.arrays import Array, float64, is_traced, namespace
from ..base.errors import InputError
from ..base.staging import require_function
from ..estimates.estimate import Estimate, assemble, explain
from ..estimates.estimation import missing_value_notes
from ..estimates.flags import Flag, Note, flags_where, general_notes
from ..estimates.influence import clustered_covariance
from ..estimates.quantity import Quantity
from ..measures import uses
from ..trials.trial import Trial
from .arms import WHAT
from .baseline import adjusted_for_baseline
from .census import Census
from .description import described
from .labelling import Places
from .question import Adjust, Estimand, Question
from .routes import by_packed_atoms, by_plain_rows

_FEW_COMPARISONS = 4  # arms times strata: up to here, rows that cannot be compressed are not worth packing either
_plain_rows = contextvars.ContextVar("plain_rows", default=False)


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
            them. Without `times` it takes only the arm, and sees all follow-up.
        times: One or more times since enrollment; left out for an outcome without follow-up.
        by: A covariate, or the window, to report each level of.
        adjust: True (all covariates and baseline columns), False, or a list of names, which may include the window.
            Covariates define the strata of `arm.standardize`. Baseline columns adjust the result for precision.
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
    require_function(estimand, WHAT)
    takes_arm, takes_time = (_can_take(estimand, count) for count in (1, 2))
    question = Question.of(trial, times, by, adjust, horizon, may_see_all=takes_arm)
    if not (takes_time or (takes_arm and not question.timed)):
        raise InputError(
            f"{WHAT} must take a Comparison and a time, as in `def estimand(arm, t)`. Without times, it takes "
            "only the arm."
        )
    sees_all = takes_arm and not question.timed and (trial.protocol.outcome.has_times or not takes_time)
    function = (lambda arm, t: estimand(arm)) if sees_all else estimand
    return run_comparison(question, Estimand(function, Quantity.on_scale(scale))).explained(trial)


def run_comparison(question: Question, estimand: Estimand) -> Compared:
    """Differentiate, by packed atoms or by plain rows; adjust for baseline columns; assemble and label."""
    trial, found = question.trial, None
    if not _needs_plain_rows(question):
        with contextlib.suppress(uses.NeedsEveryRow):
            found = by_packed_atoms(question, estimand)
    found = found or by_plain_rows(question, estimand)
    uses.current().inexact |= found.uses.inexact
    census, places = found.census, found.places
    own_share = found.own_variance / namespace(found.covariance).diagonal(found.covariance)
    removed = None
    if question.baseline:
        found, removed = adjusted_for_baseline(question, found, estimand.quantity)
    covariance, flags = found.covariance, found.flags
    if trial.clusters is not None:
        source, advice = found.source, "With cluster=, ask for fewer times."
        limits.check(len(census.atoms.mass) * len(places.rows), limits.DERIVATIVES, "influence values", advice)
        covariance, few = clustered_covariance(source.of_atoms(), source.atom_of_row, trial.mass, trial.clusters)
        flags = flags | flags_where({Flag.FEW_CLUSTERS: few})

    def notes() -> list[Note]:
        thin = found.diagnostics.notes(places.rows, places.level, places.time, places.arm)
        others = general_notes(flags, places.rows, Flag.MANY_COVARIATES | Flag.EXTREME_WEIGHTS)
        return [*thin, *others, *missing_value_notes(found.uses.columns, trial.protocol.schema)]

    quantity = dataclasses.replace(estimand.quantity, unlike=trial.protocol.unlike)
    estimate = assemble(found.value, covariance, places.rows, flags, quantity, found.source)
    estimate = dataclasses.replace(
        estimate, variance_removed=removed, methods=described(question, estimand, found.uses)
    )
    return Compared(estimate, census, places, own_share, notes)


@contextlib.contextmanager
def plain_rows() -> Iterator[None]:
    """Leave out compression and packing inside, as a second route to the same numbers."""
    token = _plain_rows.set(True)
    try:
        yield
    finally:
        _plain_rows.reset(token)


def _needs_plain_rows(question: Question) -> bool:
    trial = question.trial
    if _plain_rows.get() or trial.protocol.weighting is not None or trial.schedule is not None:
        return True
    lists_everyone = bool(trial.kept) or (trial.protocol.outcome.has_times and math.isinf(question.horizon))
    few = len(trial.arms) * question.grouping.blocks <= _FEW_COMPARISONS
    return lists_everyone and few and is_traced(trial.time, trial.event, trial.arm, trial.cell, trial.kept)


def _can_take(function: Callable[..., Any], count: int) -> bool:
    if (
        inspect.isfunction(function)
        and not hasattr(function, "__wrapped__")
        and not function.__defaults__
        and not function.__code__.co_flags & inspect.CO_VARARGS
    ):
        return function.__code__.co_argcount == count  # the usual case, and the quickest to tell
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True
