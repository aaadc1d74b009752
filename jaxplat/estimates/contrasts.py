"""A contrast of two relative risks, by name or as the user's function."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, is_traced, namespace, to_host
from ..base.compilation import compiled, hurried
from ..base.errors import InputError, unknown
from ..base.staging import Staged, require_function, stage
from . import checks
from .quantity import Quantity

Theta: TypeAlias = str | Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Contrast:
    """Theta(r1, r2), with what is known of it beforehand."""

    function: Callable[[Array, Array], Array]
    name: str
    neutral: float | None  # Theta(r, r), where that is the same for every r
    scale: str = "linear"  # the default scale of its intervals and tests
    built_in: bool = False

    def __call__(self, r1: Array, r2: Array) -> Array:
        return self.differentiate(r1, r2)[0]

    @functools.cached_property
    def staged(self) -> Staged:
        """The function, traced. A user's is wrapped in a new `Contrast` for each call, so this is never stale."""

        def scalar(r1: Array, r2: Array) -> Array:
            value = self.function(r1, r2)
            if value is None or jnp.shape(value) != ():
                raise InputError("A contrast must return one number for two relative risks.")
            return jnp.asarray(value, np.float64)

        return stage(scalar, np.float64(0), np.float64(0), what="The contrast")

    def differentiate(self, r1: Array, r2: Array) -> tuple[Array, Array, Array]:
        """Theta and its two partial derivatives, element by element."""
        xp = namespace(r1, r2)
        r1, r2 = xp.broadcast_arrays(xp.asarray(r1, float), xp.asarray(r2, float))
        with hurried():
            value, slope1, slope2 = to_host(_differentiate_contrast(self.staged, r1.ravel(), r2.ravel()))
        return value.reshape(r1.shape), slope1.reshape(r1.shape), slope2.reshape(r1.shape)

    def near_a_kink(self, value: Array, covariance: Array, pairs: np.ndarray, std_error: Array) -> Array:
        """For pairs of rows (on the last axis), whether Theta has a kink within sampling error of their estimates."""
        if not checks.run_now(self.staged.may_have_kinks([True, True])):
            return np.zeros(pairs.shape[:-1], bool)
        errors = checks.plausible_errors(covariance[pairs[..., None], pairs[..., None, :]])
        points = value[pairs][..., None, None, :] + errors[..., None, :] * checks.PATH[:, None]
        path = self(points[..., 0], points[..., 1])
        return checks.turns_suddenly(namespace(path).moveaxis(path, (-2, -1), (0, 1)), std_error)

    def quantity(self, of: Quantity) -> Quantity:
        """What the contrast of two such quantities measures."""
        if self.built_in and self.name == "difference":
            width = of.highest - of.lowest
            return Quantity(self.name, null=0.0, lowest=-width, highest=width, per_time=of.per_time)
        quantity = Quantity.on_scale(self.scale, self.name, self.neutral)
        return dataclasses.replace(quantity, lowest=-np.inf) if of.lowest < 0 and not of.is_ratio else quantity


BUILT_IN = {
    contrast.name: contrast
    for contrast in (
        Contrast(lambda r1, r2: r1 - r2, "difference", 0.0, built_in=True),
        Contrast(lambda r1, r2: r1 / r2, "ratio", 1.0, "log", built_in=True),
        Contrast(lambda r1, r2: jnp.log(r1) - jnp.log(r2), "log-ratio", 0.0, built_in=True),
    )
}


def as_contrast(theta: Theta) -> Contrast:
    if isinstance(theta, str):
        if theta not in BUILT_IN:
            raise unknown("contrast", theta, BUILT_IN)
        return BUILT_IN[theta]
    require_function(theta, "The contrast")
    name = getattr(theta, "__name__", "<lambda>")
    contrast = Contrast(theta, "contrast" if name == "<lambda>" else name, None)
    diagonal = np.geomspace(0.02, 20, 13)
    tied = on_the_host(contrast, diagonal, diagonal)[0]
    if is_traced(tied):
        return contrast
    tied = tied[np.isfinite(tied)]
    constant = tied.size > 1 and np.ptp(tied) <= 1e-12 * max(1.0, abs(tied[0]))
    return dataclasses.replace(contrast, neutral=round(float(tied[0]), 12) + 0.0) if constant else contrast


def on_the_host(contrast: Contrast, r1: np.ndarray, r2: np.ndarray) -> tuple[Array, Array, Array]:
    """Differentiate at fixed points now, even while an enclosing analysis is being traced."""
    if is_traced(contrast.staged):
        return contrast.differentiate(r1, r2)
    with jax.core.eval_context():
        return contrast.differentiate(r1, r2)


@compiled
def _differentiate_contrast(theta: Staged, r1: Array, r2: Array) -> tuple[Array, Array, Array]:
    value, (slope1, slope2) = jax.vmap(jax.value_and_grad(lambda a, b: theta(a, b), (0, 1)))(r1, r2)
    return value, slope1, slope2
