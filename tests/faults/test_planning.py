"""Planned figures that were rough or inexact. Dunnett's power and a median's error are in tests/planning and design."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import jaxplat as jp

RISING = jp.Design.from_toml(Path(__file__).parents[1] / "cases" / "rising_risk.toml")


@pytest.mark.slow
def test_the_slopes_of_a_hazard_ratios_power():
    frame = jp.sensitivity(RISING, lambda trial: jp.superiority(jp.hazard_ratio(trial))).to_frame()
    np.testing.assert_allclose(frame.query("key == 'dropout.rate'").derivative, [-2.32, -2.36, -1.08], atol=0.01)


def test_a_true_hazard_ratio_against_coxs_score_by_direct_integration():
    """It is not quite the design's, since those who enter on different dates have different hazards."""
    edges = np.append(np.arange(0, 20, 0.01), np.arange(20, 900, 0.05))

    def marginal(ratio, entry, weights):
        def curves(early, late, ratio):
            before = np.minimum(edges, np.maximum(6 - entry[:, None], 0))
            survival = weights @ np.exp(-ratio * (early * before + late * (edges - before)))
            return (survival[1:] + survival[:-1]) / 2, -np.diff(survival)

        strata = [
            (share, *curves(*rates, ratio), *curves(*rates, 1))
            for share, rates in ((0.6, (0.02, 0.04)), (0.4, (0.05, 0.08)))
        ]

        def score(x):
            return sum(w * ((d1 * y0 - x * d0 * y1) / (x * y1 + y0)).sum() for w, y1, d1, y0, d0 in strata)

        return optimize.brentq(score, 0.5, 1)

    bins = (np.arange(60) + 0.5) / 20
    true = [
        marginal(0.7, np.append(bins, bins + 3), np.repeat([150, 200], 60)),
        marginal(0.75, np.append(bins + 3, bins + 6), np.ones(120)),
        0.8,
    ]
    np.testing.assert_allclose(jp.expected(RISING, jp.hazard_ratio)["result"].value, true, rtol=1e-4)
