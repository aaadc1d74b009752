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
    drawn: Float[Array, "purpose place"] | list[Float[Array, " place"]]

    def of(self, purpose: Purpose) -> Float[Array, " place"]:
        return self.drawn[self.purposes.index(purpose)]


def draw(structure: Structure, keys: Keys, always: Array) -> Chances:
    """`always` is as for `backend.Gpu.stored`."""

    def uniforms(key: Array) -> Array:
        return philox.uniforms(key, structure.extent.places, all_words=structure.stream == LEGACY_STREAM)

    if backend.draws_in_one_pass(always):  # Apart, each stream can be worked out by the code that uses it.
        return Chances(tuple(structure.purposes), [uniforms(key) for key in keys.streams])
    return Chances(tuple(structure.purposes), backend.stored(lambda: uniforms(keys.streams), always))
