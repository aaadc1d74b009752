"""Working models, for the `model=` of `relative_risk` and its kin."""

from __future__ import annotations

from .base.errors import whole
from .estimands.augmented import CoxModels

__all__ = ["cox"]


def cox(steps: int = 32) -> CoxModels:
    """Cox models for the event and for censoring. The estimate is consistent if either is right.

    Each is linear in the baseline columns and covariates that are adjusted for, with the same coefficients in an arm
    and its controls, and a baseline hazard for each.

    Args:
        steps: The augmentation holds the event model's prediction constant on this many stretches of time.

    Returns:
        What to pass as `model=`.
    """
    return CoxModels(whole("steps", steps, 2, 1000))
