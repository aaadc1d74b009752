"""Warnings about a rule that `monitor`, `simulate` and `expected` share."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from ..base.errors import listing
from ..base.labels import Label
from ..compute.arrays import Array
from ..compute.normal.across_arms import all_below
from ..trials.trial import Trial
from .rule import Monitoring
from .step import canonical

BOUNDARIES_ALONE = (
    "This rule has decide=. Repeated limits, inference after stopping and conditional power assume that the boundaries "
    "alone decide, so they may not hold for it; jp.simulate shows how it behaves."
)


def size_of(efficacy: np.ndarray, correlation: Array) -> float:
    return float(1 - all_below(efficacy, correlation, 14))


def excess_size(efficacy: np.ndarray, information: np.ndarray, estimated: np.ndarray) -> float:
    """What one arm's looks add to the size, by having this `estimated` correlation in place of the canonical one."""
    if (tests := np.isfinite(efficacy)).sum() < 2:
        return 0.0
    assumed = canonical(information[tests])
    return size_of(efficacy[tests], estimated[np.ix_(tests, tests)]) - size_of(efficacy[tests], assumed)


def size_notes(rule: Monitoring, arms: Sequence[Label], excess: Sequence[float]) -> list[str]:
    doubtful = [arm for arm, added in zip(arms, excess, strict=True) if added > 0.1 * rule.alpha]
    text = (
        f"The looks of {listing(doubtful)} are less correlated than the boundaries assume, which raises the size by up "
        f'to {max(excess):.2g} on a level of {rule.alpha:g}. Use correlation="estimated".'
    )
    return [text] if doubtful and rule.correlation == "canonical" else []


def kept_column_notes(trial: Trial, read: Collection[str]) -> list[str]:
    """`read` are the columns that the rule's functions were seen to use."""
    names = [name for name in trial.kept if name in read and (name != "outcome" or trial.protocol.outcome.has_events)]
    text = (
        f"The rule reads the kept column{'s' * (len(names) > 1)} {listing(names)}. A look takes those as known at "
        "entry, so it sees the future if they hold anything that is learned later."
    )
    return [text] if names else []
