"""The allocations that the optimizer may choose among, and the way back to whole numbers."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, whole
from ..base.labels import position
from ..compute.arrays import Array, Bool, Float, Int
from ..design.design import Design

_DEFAULT_FLOOR = 10
_MOST_PARAMETERS = 300
_LARGEST = 10**9


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A `cell` is an open arm, or the control, in a window. Its log size is `basis @ point`.

    With equal ratios a point holds one number per window and one per arm, so no point can give an arm
    different ratios to control in different windows.
    """

    is_open: Bool[Array, "arm window"]
    basis: Float[Array, "cell parameter"]
    floors: Int[Array, " cell"]
    pools: Bool[Array, "pool cell"]  # the whole trial, or each window
    totals: Int[Array, " pool"]

    def sizes(self, point: np.ndarray) -> Float[Array, " cell"]:
        return np.exp(self.basis @ point)

    def nearest(self, point: np.ndarray) -> np.ndarray | None:
        """The projection onto the totals and floors; None if none is found."""
        from scipy.optimize import minimize

        def surplus(x: np.ndarray) -> np.ndarray:
            return np.log(self.pools @ self.sizes(x) / self.totals)

        def room(x: np.ndarray) -> np.ndarray:
            return self.basis @ x - np.log(self.floors)  # type: ignore[return-value]

        found = minimize(
            lambda x: (((x - point) ** 2).sum() / 2, x - point),
            point,
            jac=True,
            method="SLSQP",
            constraints=[
                {"type": "eq", "fun": surplus, "jac": self._normals},
                {"type": "ineq", "fun": room, "jac": lambda x: self.basis},
            ],
            options={"ftol": 1e-15, "maxiter": 200},
        ).x
        return found if np.abs(surplus(found)).max() < 1e-9 and room(found).min() > -1e-9 else None

    def tangent(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """`direction` less its part normal to the totals, with sizes at their floors held."""
        normals, held = self._normals(point), self.basis[self.sizes(point) < self.floors * (1 + 1e-8)]
        weights = np.linalg.lstsq(np.vstack([normals, held]).T, direction)[0]
        return direction - weights[: len(normals)] @ normals

    def _normals(self, point: np.ndarray) -> Float[Array, "pool parameter"]:
        sizes = self.pools * self.sizes(point)
        return sizes / sizes.sum(axis=1, keepdims=True) @ self.basis

    def point_of(self, sizes: Float[Array, "arm window"]) -> np.ndarray:
        return np.linalg.lstsq(self.basis, np.log(sizes[self.is_open]))[0]

    def rounded(self, point: np.ndarray) -> Int[Array, "arm window"]:
        """Whole sizes that keep the totals and the floors: the largest remainders are rounded up."""
        exact = np.maximum(self.sizes(point), self.floors)
        sizes = np.floor(exact).astype(np.int64)
        for pool, total in zip(self.pools, self.totals, strict=True):
            cells = np.flatnonzero(pool)
            sizes[cells[np.argsort((sizes - exact)[cells], kind="stable")[: max(total - sizes[cells].sum(), 0)]]] += 1
        table = np.zeros(self.is_open.shape, np.int64)
        table[self.is_open] = sizes
        return table


def space_of(design: Design, total: Any, floor: Any, window_totals: Any, equal_ratios: bool) -> Space:
    sizes = design.model.sizes
    is_open = (sizes > 0) | (np.arange(len(sizes)) == 0)[:, None]
    arm, window = np.nonzero(is_open)
    in_window = window == np.arange(sizes.shape[1])[:, None]
    basis = np.vstack([in_window, arm == np.arange(1, len(sizes))[:, None]]).T if equal_ratios else np.eye(len(arm))
    limits.check(basis.shape[1], _MOST_PARAMETERS, "sizes to optimize", "Merge some windows.")

    if window_totals is None or window_totals is False:
        pools = np.ones((1, len(arm)), bool)
        totals = np.array([design.participants if total is None else whole("total", total, 1, _LARGEST)])
    else:
        given = sizes.sum(axis=0) if window_totals is True else np.atleast_1d(window_totals)
        if given.shape != (sizes.shape[1],):
            raise InputError(f"window_totals must be True, or {sizes.shape[1]} sizes: one for each window.")
        pools, totals = in_window, np.array([whole("Each window total", n, 1, _LARGEST) for n in given.tolist()])
        if total is not None and total != totals.sum():
            raise InputError(f"total is {total}, but the windows' totals add up to {totals.sum():,}.")

    floors = np.full(len(sizes), min(_DEFAULT_FLOOR, sizes[sizes > 0].min()))
    labels = design.enrollment().index.tolist()
    for label, least in (floor if isinstance(floor, Mapping) else dict.fromkeys(labels, floor)).items():
        if least is not None:
            floors[position("arm", label, labels)] = max(whole("floor", least, 0, _LARGEST), 1)
    if (short := pools @ floors[arm] > totals).any():
        at = int(short.argmax())
        where = f"window {at + 1}" if len(pools) > 1 else "the trial"
        raise InputError(f"The floors take {pools[at] @ floors[arm]:,} participants, but {where} has {totals[at]:,}.")
    return Space(is_open, basis.astype(float), floors[arm], pools, totals)
