"""Step 1 of a simulated trial: draw each place's random numbers, before anything is decided."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

from ..base import backend, philox
from ..base.arrays import Array
from .model import Structure
from .streams import LEGACY_STREAM, Keys, Purpose

if TYPE_CHECKING:
    from jaxtyping import Float

Chances: TypeAlias = "dict[Purpose, Float[Array, ' place']]"  # uniform on [0, 1)


def draw(structure: Structure, keys: Keys, always: Array) -> Chances:
    """`always` is as for `backend.Gpu.stored`."""

    def uniforms() -> Array:
        return philox.uniforms(keys.streams, structure.extent.places, all_words=structure.stream == LEGACY_STREAM)

    drawn = backend.stored(uniforms, always)
    return dict(zip(structure.purposes, drawn, strict=True))
