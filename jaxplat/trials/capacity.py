"""`Capacity`: how much room to set aside for a trial whose rows are not known yet.

Compiled code needs fixed shapes. Without a forecast, every block of a traced trial would need room for every row.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.extend
import jax.numpy as jnp
import numpy as np

from ..compute.arrays import Array

if TYPE_CHECKING:
    from .shortcut import Shortcut
    from .trial import Trial

_WANTED_DEVIATIONS = 4.5  # A count passes its mean by this many standard deviations in a few trials per million.
_NEEDED_DEVIATIONS = 3.5  # With less than this, compiled code is not reused.
_SMALL_TRIAL = 1000  # rows


class _Packing(NamedTuple):
    trace: Any
    fits: Array
    fits_of: Callable[[Trial], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Capacity:
    """A forecast for simulated trials. It is static data of a `Trial`, so it passes into `jit` and `scan`.

    A trial can outgrow any forecast. Whoever supplies one must ask `held`, and redo such a trial with more `slack`.
    """

    forecasts: Callable[[], Iterable[Trial]]  # for each scenario, a trial whose counts are the expected ones
    slack: float = 1.0
    exact: bool = False  # Pay for a second sort wherever the quick one cannot tell two times apart.
    shortcut: Shortcut | None = None
    _packings: list[_Packing] = dataclasses.field(default_factory=list)

    def needed(self, expected: np.ndarray) -> np.ndarray:
        """The least room that will do for a count with this mean."""
        return expected + self.slack * (_NEEDED_DEVIATIONS * np.sqrt(expected) + 3)

    def wanted(self, expected: np.ndarray, rows: int) -> np.ndarray:
        """The room to give it. For a small trial, room is so much cheaper than compiling that it gets plenty."""
        expected = expected * (1 + self.slack * min(1.0, _SMALL_TRIAL / rows))
        return expected + self.slack * (_WANTED_DEVIATIONS * np.sqrt(expected) + 6)

    def note_packing(self, fits: Array, fits_of: Callable[[Trial], Array]) -> None:
        self._packings.append(_Packing(jax.extend.core.get_opaque_trace_state(), fits, fits_of))

    def held(self, trial: Trial) -> Array:
        """Whether `trial` fits every layout that was made for it, though the analysis may have dropped that answer.

        An answer from inside the analysis's own `jit` or `scan` cannot be used out here, so it is worked out again.
        """
        here = jax.extend.core.get_opaque_trace_state()
        return jnp.array([True, *(p.fits if p.trace == here else p.fits_of(trial) for p in self._packings)]).all()
