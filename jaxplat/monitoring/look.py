"""One look: the test that a rule makes of the data as they stand, what is counted, and what is decided."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, listing
from ..base.labels import Label
from ..compute import backend
from ..compute.arrays import Array, Bool, Float, each, namespace, pytree
from ..compute.normal.across_arms import all_below
from ..compute.normal.basics import correlation_of
from ..inference.superiority import SuperiorityTest, superiority
from ..results.estimate import Estimate
from ..results.flags import Note
from ..results.scales import require_estimate
from ..trials.trial import Trial
from .rule import Monitoring


class Decision(enum.IntEnum):
    """Saved studies hold these values, so they never change."""

    CONTINUE = 0
    EFFICACY = 1
    FUTILITY = 2
    NOT_REJECTED = 3  # at the last look
    TRIAL_STOPPED = 4  # by another arm's success


DECISIONS = np.array([decision.name.lower().replace("_", " ") for decision in Decision])


@pytree()
class Look:
    """What an allocation rule is shown, once a look's decisions are made. Its arrays are traced.

    Attributes:
        number: Of the look, from 1. Where arms count for themselves, that of the arm whose look it is.
        date: On the design's calendar.
        trial: The data as they stood.
        result: What the rule's estimand gave.
        open: For each arm, whether it is still undecided.
    """

    number: Array
    date: Array
    trial: Trial
    result: Any
    open: Bool[Array, " arm"]


def tested(rule: Monitoring, trial: Trial) -> tuple[Any, SuperiorityTest]:
    """What the rule's estimand gives, and the test of each arm that follows."""
    result = test = rule.estimand(trial)
    if isinstance(result, Estimate):
        require_estimate(result)
        test = superiority(result, rule.null, rule.alpha, rule.better)
    elif not isinstance(result, SuperiorityTest):
        raise InputError(
            "A rule's estimand must return an Estimate, or the test of jp.log_rank or jp.superiority, not a "
            f"{type(result).__name__}."
        )
    elif rule.null not in (None, result.null):
        raise InputError(
            f"This estimand is already a test, of the null {result.null:g}. For another null, give the rule an "
            "estimate such as jp.hazard_ratio."
        )
    elif rule.better not in (None, result.better):
        test = dataclasses.replace(result, statistic=-result.statistic, better=rule.better)
    if "arm" not in test.rows.names:
        raise InputError(
            "A rule's estimand must label its rows by arm, and this one has no `arm` label. Use jp.compare, or give "
            'jp.estimate rows={"arm": trial.arms}.'
        )
    if tuple(arms := test.rows.column("arm")) != trial.arms:
        raise InputError(
            f"A rule's estimand must give one row for each of the {len(trial.arms)} arms, in order "
            f"({listing(trial.arms)}); this one gives {len(arms)} ({listing(arms)}). Ask for one time, and no `by`."
        )
    return result, test


def influence_of(test: SuperiorityTest, trial: Trial) -> Float[Array, "arm row"]:
    """Up to a factor for each arm. Its products between looks give their correlation."""
    assert test.tested is not None
    influence = test.tested.influence
    xp = namespace(influence, trial.mass)
    return xp.where(xp.isfinite(influence) & (trial.mass > 0)[:, None], influence, 0.0).T


def in_comparison(trial: Trial) -> Bool[Array, "arm row"]:
    """Each arm's own rows, and its concurrent controls."""
    protocol, codes = trial.protocol, np.arange(1, len(trial.arms) + 1)[:, None]
    is_open = protocol.open_cells if trial.schedule is None else protocol.cells_open_under(trial.schedule)
    concurrent = (
        is_open[:, :1] if protocol.cells.size == 1 else each(lambda cells: backend.take(cells, trial.cell), is_open)
    )
    return concurrent & ((trial.arm == codes) | (trial.arm == 0))


def counts_toward(counted: str, trial: Trial) -> Bool[Array, " row"]:
    """The rows that count toward a look, once they are known. For dates, those that carry the information."""
    outcome = trial.protocol.outcome
    if counted == "participants" and outcome.has_times:
        raise InputError(
            "participants= counts outcomes without follow-up. With event times, look at events= or dates=."
        )
    if counted.endswith("events") and not outcome.has_events:
        raise InputError(f"A trial with {outcome.described} has no events to count. Look at participants= or dates=.")
    if counted == "participants" or (counted == "dates" and not outcome.has_times):
        return trial.arm >= 0
    return (trial.event == 1) & ((trial.arm == 0) | (counted != "control_events"))


def decided(z: Array, efficacy: Any, futility: Any, is_last: Any) -> Array:
    """A statistic that is NaN crosses nothing."""
    xp = namespace(z, efficacy, futility, is_last)
    otherwise = xp.where(
        is_last, int(Decision.NOT_REJECTED), xp.where((z <= futility) & (futility > -np.inf), int(Decision.FUTILITY), 0)
    )
    return xp.where((z >= efficacy) & (efficacy < np.inf), int(Decision.EFFICACY), otherwise).astype(np.int32)


def canonical(information: Float[Array, "... look"]) -> Float[Array, "... look look"]:
    """The correlation of looks that each add independent information."""
    return correlation_of(namespace(information).minimum(information[..., None], information[..., None, :]))


def size_notes(arms: Sequence[Label], sizes: Iterable[tuple[float, float]], alpha: float) -> list[Note]:
    """`sizes` are each arm's, under the canonical correlation and under the estimated one."""
    excess = np.array([estimated - assumed for assumed, estimated in sizes])
    if not (rows := np.flatnonzero(excess > 0.1 * alpha).tolist()):
        return []
    text = (
        f"The looks of {listing([arms[a] for a in rows])} are less correlated than the boundaries assume, which "
        "raises the "
        f'size by up to {excess[rows].max():.2g} on a level of {alpha:g}. Use correlation="estimated".'
    )
    return [Note(text, frozenset(rows))]


def size_of(efficacy: np.ndarray, correlation: np.ndarray) -> float:
    return float(1 - all_below(efficacy, correlation, 14))
