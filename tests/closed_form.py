"""The paper's influence functions (its xi, h and f) in plain NumPy: an independent reference.

Nothing here is shared with the package. The benchmarks time this same code.
"""

import numpy as np
import pandas as pd


def curve_and_xi(time, event, times, n, curve):
    """Survival at `times` in one cell, and xi for each of its participants."""
    grid, place = np.unique(time, return_inverse=True)
    deaths = np.bincount(place, event)
    at_risk = np.cumsum(np.bincount(place)[::-1])[::-1]
    if curve == "kaplan-meier":
        survival = np.cumprod(1 - deaths / at_risk)
        scale = np.divide(1, at_risk - deaths, out=np.zeros(len(grid)), where=at_risk > deaths)
    else:
        survival = np.exp(-np.cumsum(deaths / at_risk))
        scale = 1 / at_risk
    compensator = np.append(0, np.cumsum(scale * deaths / at_risk))
    reached = np.searchsorted(grid, times, side="right")
    at_times = np.append(1, survival)[reached]
    jump = (event * scale[place])[:, None] * (place[:, None] < reached)
    return at_times, -n * at_times * (jump - compensator[np.minimum(place[:, None] + 1, reached)])


def relative_risks(frame, times, curve="kaplan-meier", control="control", by_stratum=False):
    """Labels (level, time, arm), estimates and influence, from columns time, event, arm, window and stratum."""
    n, times = len(frame), np.asarray(times, float)
    time, event = frame["time"].to_numpy(float), frame["event"].to_numpy(float)
    arm, arms = pd.factorize(frame["arm"], sort=True)
    window, _ = pd.factorize(frame["window"])
    stratum, strata = pd.factorize(frame["stratum"], sort=True)
    control = list(arms).index(control)
    labels, values, influences = [], [], []
    for level in range(len(strata)) if by_stratum else [None]:
        for a in range(len(arms)):
            if a == control:
                continue
            concurrent = np.bincount(window[arm == a], minlength=window.max() + 1)[window] > 0
            rows = np.flatnonzero(concurrent if level is None else concurrent & (stratum == level))
            z, assigned = stratum[rows], arm[rows]
            shares = np.bincount(z, minlength=len(strata)) / len(rows)
            sides = []
            for b in (a, control):
                risks, influence = np.zeros((len(strata), len(times))), np.zeros((len(rows), len(times)))
                for s in np.flatnonzero(shares):
                    cell = np.flatnonzero((assigned == b) & (z == s))
                    survival, xi = curve_and_xi(time[rows[cell]], event[rows[cell]], times, n, curve)
                    risks[s] = 1 - survival
                    influence[cell] = -shares[s] * xi
                risk = shares @ risks
                sides.append((risk, influence + (risks[z] - risk) * n / len(rows)))  # the sum over z of F h
            (active, active_influence), (reference, reference_influence) = sides
            f = np.zeros((len(times), n))
            f[:, rows] = ((active_influence - active / reference * reference_influence) / reference).T
            labels += [(None if level is None else strata[level], t, arms[a]) for t in times]
            values.append(active / reference)
            influences.append(f)
    return labels, np.concatenate(values), np.concatenate(influences).T
