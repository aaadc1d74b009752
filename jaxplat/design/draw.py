"""Step 1 of a simulated trial: draw each place's random numbers, before anything is decided."""

from __future__ import annotations

from typing import NamedTuple

from ..compute import backend, philox
from ..compute.arrays import Array, Float
from .model import Structure
from .streams import LEGACY_STREAM, Keys, Purpose


class Chances(NamedTuple):
    """Uniform on [0, 1). A purpose's row is taken only where it is used, which spares the compiled code a copy."""

    purposes: tuple[Purpose, ...]
    drawn: Float[Array, "purpose place"]

    def of(self, purpose: Purpose) -> Float[Array, " place"]:
        return self.drawn[self.purposes.index(purpose)]


def draw(structure: Structure, keys: Keys, always: Array) -> Chances:
    """`always` is as for `backend.Gpu.stored`."""

    def uniforms() -> Array:
        return philox.uniforms(keys.streams, structure.extent.places, all_words=structure.stream == LEGACY_STREAM)

    return Chances(tuple(structure.purposes), backend.stored(uniforms, always))
