"""Spending functions. Each gives the error that may have been spent by a fraction of the information."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, between, listing
from ..compute.arrays import Array, Float, namespace, pytree
from ..compute.normal.basics import normal_quantile, normal_tail, upper_quantile
from ..compute.staging import can_take

Spending: TypeAlias = Callable[..., float]


def obrien_fleming(fraction: float, alpha: float) -> float:
    """Lan and DeMets's O'Brien-Fleming type, 2 - 2 Phi(z(alpha / 2) / sqrt(t)). It spends little early."""
    if _maths_for(fraction) is jnp:
        return 2 * normal_tail(upper_quantile(alpha / 2) / jnp.sqrt(fraction))  # type: ignore[return-value]
    return math.erfc(-normal_quantile(alpha / 2) / math.sqrt(fraction) / math.sqrt(2)) if fraction else 0.0


def pocock(fraction: float, alpha: float) -> float:
    """Lan and DeMets's Pocock type, alpha log(1 + (e - 1) t). Its boundaries are nearly level."""
    return alpha * _maths_for(fraction).log1p((math.e - 1) * fraction)


@dataclasses.dataclass(frozen=True)
class HwangShihDeCani:
    gamma: float

    def __call__(self, fraction: float, alpha: float) -> float:
        return alpha * (
            _maths_for(fraction).expm1(-self.gamma * fraction) / math.expm1(-self.gamma) if self.gamma else fraction
        )


def _maths_for(fraction: Any) -> Any:
    return jnp if isinstance(fraction, jax.Array) else math


def hwang_shih_decani(gamma: float) -> Spending:
    """The family alpha (1 - exp(-gamma t)) / (1 - exp(-gamma)).

    Args:
        gamma: -4 is like O'Brien and Fleming's, and 1 like Pocock's.

    Returns:
        A spending function.
    """
    return HwangShihDeCani(between("gamma", gamma, -40, 40))


def spent_by(spending: Spending, fractions: Iterable[float], error: float) -> np.ndarray:
    """The cumulative error at each fraction. A function of the fraction alone may give a share of the error."""
    points = [*(min(float(t), 1.0) for t in fractions), 1.0]
    takes_error = can_take(spending, 2)
    given = (
        [spending(t, error) if takes_error else spending(t) for t in points]
        if takes_error or can_take(spending, 1)
        else []
    )
    if not given or any(map(callable, given)):
        raise InputError(
            "A spending function takes (fraction, alpha) and returns a number. A family must be called with its "
            "parameter first, as in jp.spending.hwang_shih_decani(-4)."
        )
    spent = np.array([float(x) for x in given])
    spent *= error if not takes_error and math.isclose(spent[-1], 1) else 1
    if not (np.diff(spent, prepend=0.0) >= -1e-15).all() or not math.isclose(spent[-1], error, rel_tol=1e-5):
        raise InputError(
            f"A spending function takes (fraction, alpha), and must rise from 0 to alpha. With alpha {error:g}, this "
            f"one gives {listing(spent.round(6).tolist())} at the fractions {listing(np.round(points, 4).tolist())}."
        )
    return np.minimum(spent[:-1], error)


@pytree()
class SpendingTable:
    """A spending function's values, taken once. Compiled code can read them, and nothing can change them later."""

    fractions: Float[Array, " knot"]
    spent: Float[Array, " knot"]

    @classmethod
    def of(cls, spending: Spending, error: float, planned: np.ndarray, others: np.ndarray) -> SpendingTable:
        """At the `planned` fractions and at `others`. Any may repeat, so that tables can have one shape."""
        knots = np.sort(np.concatenate([planned, others]).clip(0, 1))
        try:
            known = np.unique(knots[knots > 0])
            spent = spent_by(spending, known, error)
        except (ArithmeticError, LookupError, ValueError):  # It may be written for the planned fractions alone.
            known, spent = planned, spent_by(spending, planned, error)
        return cls(knots, np.interp(knots, [0, *known], [0, *spent]))

    @property
    def total(self) -> Array:
        return self.spent[-1]

    def at(self, fraction: Any) -> Array:
        """Between knots the logarithm is interpolated, since early spending changes by orders of magnitude."""
        xp = namespace(self, fraction)
        spent = xp.exp(xp.interp(fraction, self.fractions, xp.log(xp.maximum(self.spent, 1e-300))))
        return xp.where(spent > 1e-250, spent, 0.0)


@pytree("function")
class SpendingFormula:
    """A spending function that JAX can trace. Unlike a table, it is smooth in the fraction and in the error."""

    function: Spending
    total: Array

    @classmethod
    def of(cls, function: Spending, total: Any) -> SpendingFormula | None:
        """None if the function cannot be traced."""
        try:
            jax.eval_shape(cls(function, total).at, np.ones(1))
        except (TypeError, ValueError):
            return None
        return cls(function, total)

    def at(self, fraction: Any) -> Array:
        def spent(t: Array) -> Array:
            if can_take(self.function, 2):
                return jnp.asarray(self.function(t, self.total), float)
            return self.function(t) * self.total / self.function(1.0)

        return jnp.vectorize(spent)(jnp.clip(fraction, 1e-6, 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class Recorded:
    """Stands in for a user's spending function that has since changed, or that a saved report does not hold."""

    table: SpendingTable
    __name__: str

    def __call__(self, fraction: float, alpha: float) -> float:
        return alpha * float(np.interp(fraction, self.table.fractions, self.table.spent) / self.table.spent[-1])


def is_built_in(spending: Any) -> bool:
    return spending is obrien_fleming or spending is pocock or isinstance(spending, HwangShihDeCani)


def name_of(spending: Spending) -> str:
    if isinstance(spending, HwangShihDeCani):
        return f"Hwang-Shih-DeCani spending with gamma {spending.gamma:g}"
    if spending is obrien_fleming or spending is pocock:
        return "Pocock-type spending" if spending is pocock else "O'Brien-Fleming-type spending"
    return "the analyst's own spending function"
