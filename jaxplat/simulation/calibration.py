"""`calibrate`: the rule whose simulated family-wise error is a given one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, between, muted, warn, whole
from ..compute.normal.basics import normal_quantile, normal_tail
from ..design.design import Design, require_design
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring, require_rule
from .simulate import simulate

_MOST_STUDIES = 12


def calibrate(
    design: Design,
    rule: Monitoring,
    familywise: float = 0.025,
    replicates: int = 100_000,
    seed: int = 0,
    **options: Any,
) -> Monitoring:
    """Change a rule's `alpha`, or scale its list of z, until the family-wise error in a design is the target.

    Every step simulates the same trials, so the search is smooth, and needs no new compilation. It ends at or just
    below the target, within a fifth of the Monte Carlo standard error. Arms stop for futility, so the error may be
    higher if that is overruled; calibrate a rule without futility to guard against that.

    Args:
        design: One in which some arms, usually all, have no effect.
        rule: The rule to start from.
        familywise: The chance of any false success.
        replicates, seed, options: As for `simulate`. It takes about four such studies.

    Returns:
        A new rule.
    """
    require_design(design)
    require_rule(rule)
    familywise = between("familywise", familywise, 0, 0.5)
    if whole("replicates", replicates, 1, limits.REPLICATES) * familywise < 10:
        raise InputError(
            f"{replicates:,} replicates would see too few false successes at {familywise:g}. Take at least "
            f"{math.ceil(10 / familywise):,}."
        )
    if "checkpoint" in options:
        raise InputError("calibrate runs several studies, so it takes no checkpoint.")
    listed = rule.efficacy is not None and not rule.spends
    tolerance = max(0.2 * math.sqrt(familywise / replicates), 1 / replicates)

    def with_z(z: float) -> Monitoring:
        """`z` stands for the rule's strictness: it is the last boundary, or the quantile of alpha."""
        if listed:
            return rule.replace(efficacy=(rule.boundaries.efficacy * z / rule.boundaries.efficacy[-1]).tolist())
        return rule.replace(alpha=float(normal_tail(z)))

    z = float(rule.boundaries.efficacy[-1]) if listed else normal_quantile(1 - rule.alpha)
    aim, low, high, best, before = normal_quantile(1 - familywise + tolerance / 2), 0.0, math.inf, None, None
    for _ in range(_MOST_STUDIES):
        with muted():
            study = simulate(design, None, replicates, seed, monitoring=with_z(z), **options)
        if study.truth_of(MONITORING) is None:
            raise InputError("This rule has no statistic for each arm, so it has no boundaries to calibrate.")
        if not study.true_nulls(MONITORING).any():
            raise InputError(
                "Every arm of this design has an effect, so there is no error to calibrate. Give the null design."
            )
        error = float(study.overall(MONITORING).familywise_error[0])
        low, high, best = (z, high, best) if error > familywise else (low, z, study)
        if familywise - tolerance <= error <= familywise or high - low < 1e-4:
            break
        # The error's normal quantile is nearly a straight line in z.
        found = normal_quantile(1 - min(max(error, 0.5 / replicates), 0.999))
        slope = 1.0 if before is None else float(np.clip((found - before[1]) / (z - before[0]), 0.5, 2.5))
        before, z = (z, found), z + (aim - found) / slope
        z = z if low < z < high else (low + min(high, low + 2)) / 2
    if best is None:
        raise InputError(
            f"No boundary that was tried brings the family-wise error down to {familywise:g}; the last gave {error:g}."
        )
    warn(*best.notes)
    with muted():
        return with_z(high)
