"""`combine`: estimates of the same participants as one, so that tests and intervals can span them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, listing, shown
from ..compute.arrays import Array, Float, float64, is_traced, namespace
from ..compute.normal.basics import correlation_of
from ..results.combined import RESULT, Combined
from ..results.estimate import Estimate
from ..results.influence import DenseInfluence, MappedInfluence, Origin
from .superiority import SuperiorityTest


@float64
def combine(results: Mapping[str, Any]) -> Estimate:
    """One `Estimate` of several, with the joint covariance that their influence functions give.

    Each row keeps its own scale, null and direction. `superiority`, `wald_test`, simultaneous intervals and contrasts
    then span them all, and `.sel(result=name)` gives one back.

    Args:
        results: Estimates, or the tests of `log_rank`, by name. They must come from the same rows, in the same order.

    Returns:
        An `Estimate` with the label `result`. Rows are in the dict's order, and a label that a result lacks is None.

    >>> import jaxplat as jp
    >>> windows = [{"end": 1, "per_arm": 200}]
    >>> trial = jp.Design(arms={"A": 0.5}, strata={"all": {"rate": 0.1}}, windows=windows, cut=12).sample()
    >>> tests = {"early": jp.log_rank(trial, weight=lambda s: s), "late": jp.log_rank(trial, weight=lambda s: 1 - s)}
    >>> jp.superiority(combine(tests), multiplicity="dunnett").reject.tolist()  # MaxCombo
    [True, True]
    """
    if not isinstance(results, Mapping) or not results or not all(isinstance(name, str) and name for name in results):
        raise InputError('combine takes a dict of results by name, such as {"hr": hr, "rmst": rmst}.')
    named = [pair for name, result in results.items() for pair in _estimates_in(name, result)]
    if len(members := dict(named)) < len(named):
        raise InputError(f"Two results would have the same name, among {listing(name for name, _ in named)}.")
    limits.check(sum(len(part.rows) for part in members.values()), limits.ESTIMATES, "estimates")
    influence, origin = joint_influence(members)
    std_error = namespace(influence).concatenate([part.std_error for part in members.values()])
    covariance = correlation_of(origin.covariance(influence)) * std_error * std_error[:, None]
    return Combined.of(members, covariance, source=DenseInfluence(influence), origin=origin)


def joint_influence(members: Mapping[Any, Estimate]) -> tuple[Float[Array, "input row"], Origin]:
    """Side by side, over everyone who is in any of them. Each may have left some out, by a count of 0."""
    influences, origins = [part.influence for part in members.values()], [part.origin for part in members.values()]
    for name, influence, origin in zip(members, influences, origins, strict=True):
        if (differs := _difference(origins[0], len(influences[0]), origin, len(influence))) is not None:
            raise InputError(
                f"{shown(next(iter(members)))} and {shown(name)} are not of the same participants: their {differs} "
                "differ. Make both from one table, with its rows in one order."
            )
    xp, masses = namespace(influences, origins), [origin.mass(len(influences[0])) for origin in origins]
    counts = functools.reduce(xp.maximum, masses)
    joint = [
        xp.where((mass > 0)[:, None] & xp.isfinite(influence), influence, 0.0) * (counts.sum() / mass.sum())
        for influence, mass in zip(influences, masses, strict=True)
    ]
    of_a_trial = next((origin for origin in origins if origin.arm is not None), origins[0])
    return xp.hstack(joint), dataclasses.replace(of_a_trial, counts=counts)


def _estimates_in(name: str, result: Any) -> Iterator[tuple[str, Estimate]]:
    if isinstance(result, Combined):
        yield from ((f"{name}.{inner}", part) for inner, part in result.by_name.items())
        return
    if isinstance(result, SuperiorityTest) and result.tested is not None and result.tested.quantity.is_statistic:
        result = _with_unit_variance(result.tested) if result.is_exact else result.tested
    if not isinstance(result, Estimate):
        raise InputError(
            f"combine takes Estimates and the tests of log_rank, and {shown(name)} is a {type(result).__name__}. "
            "Combine the estimates first, and test them afterwards."
        )
    result.require_single()
    if result.source is None:
        raise InputError(
            f"{shown(name)} has no influence function, as after from_moments or bootstrap, so its covariance with the "
            "others is unknown. To bootstrap several results, combine them inside the function that is resampled."
        )
    if RESULT in result.rows.names:
        raise InputError(f"{shown(name)} has a label column called {shown(RESULT)} already; rename that.")
    yield name, result


def _difference(one: Origin, rows: int, other: Origin, other_rows: int) -> str | None:
    """What shows that two origins are not the same people. Traced rows can only be counted."""
    if rows != other_rows:
        return "numbers of rows"
    if (one.clusters is None) != (other.clusters is None):
        return "clusters"
    if is_traced(one, other):
        return None
    for field, what in {"identities": "identifiers", "clusters": "clusters", "arm": "arms"}.items():
        ours, theirs = getattr(one, field), getattr(other, field)
        if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
            return what
    first, second = one.mass(rows), other.mass(rows)
    return "counts" if ((first != second) & (first > 0) & (second > 0)).any() else None


def _with_unit_variance(scores: Estimate) -> Estimate:
    """The influence function then gives only their correlation."""
    xp = namespace(scores.std_error)
    unit = 1 / xp.where(scores.std_error > 0, scores.std_error, 1.0)
    source = MappedInfluence(scores.source, xp.diag(unit))  # type: ignore[arg-type]
    covariance = scores.covariance * unit * unit[:, None]
    return dataclasses.replace(scores, std_error=scores.std_error * unit, covariance=covariance, source=source)
