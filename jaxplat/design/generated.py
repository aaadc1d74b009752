"""A user's data-generating function: what it returns, and that function traced for one trial's places."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, listing, one_of, shown
from ..compute import philox
from ..compute.arrays import Array, own_settings
from ..compute.staging import Staged, require_function, stage
from ..measures.measure import few_values
from ..trials.outcomes import BINARY, CONTINUOUS, ORDINAL, OUTCOMES, TIME_TO_EVENT, Outcome
from .spec import Spec
from .streams import Keys

if TYPE_CHECKING:
    from .model import Structure

Sampler: TypeAlias = Callable[..., Any]  # `event_times` or `generate`

_SIGNATURE = "(key, arm, window, stratum, entry)"
_PROBED = 20_000
_RESERVED = ("event", "arm", "active", "window", "stratum", "entry", "count", "delay", "probability")


class Generated(NamedTuple):
    """What `generate` returns."""

    types: tuple[tuple[str, str], ...]  # each key's

    @classmethod
    def by(cls, generate: Any) -> Generated:
        require_function(generate, "generate")
        codes = np.zeros(7, np.int64)
        with own_settings():
            found = stage(
                lambda *x: _checked(generate(philox.jax_key(np.int64(0)), *x), 7),
                codes,
                codes,
                codes,
                np.zeros(7),
                what="generate",
            )
        return cls(tuple((name, str(x.dtype)) for name, x in found.output_shapes.items()))

    @property
    def outcome(self) -> Outcome:
        """The kind that it suggests, for a design that does not say."""
        kind = dict(self.types).get("outcome")
        return TIME_TO_EVENT if kind is None else BINARY if kind == "bool" else CONTINUOUS

    def columns(self, spec: Spec) -> tuple[tuple[str, str], ...]:
        """The further ones, once it is known to suit the design."""
        wanted, types = "time" if OUTCOMES[spec.outcome].has_times else "outcome", dict(self.types)
        if wanted not in types or (wanted == "outcome" and "dropout" in types):
            raise InputError(
                f"The design has {OUTCOMES[spec.outcome].described}, so generate must return "
                f'"{wanted}"{", and no dropout" * (wanted == "outcome")}. It returns {listing(types)}.'
            )
        columns = {name: kind for name, kind in self.types if name not in (wanted, "dropout")}
        for name in spec.baseline or ():
            one_of("column from generate", name, columns)
        return tuple(columns.items())

    def values(self, generate: Sampler, spec: Spec) -> tuple[float, ...]:
        """Those that the outcome takes, if they are a few whole numbers."""
        if spec.outcome != ORDINAL.name and not dict(self.types).get("outcome", "").startswith("int"):
            return ()
        place = np.arange(_PROBED)
        codes = (
            place // math.prod(sizes[:i]) % size
            for sizes in [(len(spec.arms) + 1, len(spec.windows), len(spec.strata))]
            for i, size in enumerate(sizes)
        )
        with own_settings():
            found = generate(
                philox.jax_key(np.int64(0)), *map(jnp.asarray, codes), jnp.linspace(0, spec.windows[-1].end, _PROBED)
            )
        values = few_values(np.asarray(found["outcome"], float))
        if spec.outcome == ORDINAL.name and (
            not values or not set(values) <= set(range(len(spec.levels)) if spec.levels else values)
        ):
            raise InputError(
                'For an ordinal outcome, generate must return a few whole numbers as "outcome"; with levels, '
                "their places from 0."
            )
        return values  # type: ignore[return-value]


def trace_sampler(sampler: Sampler | None, structure: Structure) -> Staged | None:
    """As a function of `Keys` and of each place's arm, window, stratum and entry, which returns a dict of columns."""
    if sampler is None:
        return None
    codes, entry = np.zeros(structure.extent.places, np.int32), np.zeros(structure.extent.places)

    def checked(keys: Keys, arm: Array, window: Array, stratum: Array, entry: Array) -> dict[str, Array]:
        wide = (x.astype(np.int64) for x in (arm, window, stratum))
        found = sampler(keys.for_a_users_function(), *wide, entry)  # type: ignore[call-arg]
        if structure.columns is not None:
            columns = _checked(found, len(entry))
        elif found is None or isinstance(found, Mapping) or jnp.shape(found) != entry.shape:
            is_a_dict = isinstance(found, Mapping)
            got = "a dict, which is for generate=" if is_a_dict else "None" if found is None else jnp.shape(found)
            raise InputError(
                f"event_times{_SIGNATURE} gets one array entry per participant, and must return one time for each: "
                f"shape {entry.shape}, not {got}."
            )
        else:
            columns = {"time": found}
        times = {
            name: jnp.where(x >= 0, x, jnp.nan).astype(np.float64)
            for name, x in columns.items()
            if name in ("time", "dropout")
        }
        return columns | times

    with jax.threefry_partitionable(True):  # The caller's setting must not change the data.
        keys = Keys.of(0, np.array(0), structure.purposes)
        return stage(
            checked, keys, codes, codes, codes, entry, what="event_times" if structure.columns is None else "generate"
        )


def _checked(found: Any, count: int) -> dict[str, Array]:
    if not isinstance(found, Mapping) or ("time" in found) == ("outcome" in found):
        raise InputError(
            f'generate{_SIGNATURE} must return a dict with either "time" or "outcome", and any further columns.'
        )
    columns: dict[str, Array] = {}
    for name, values in found.items():
        if not isinstance(name, str) or name in _RESERVED:
            raise InputError(f"generate returns {shown(name)}, which is not free as a column's name. Choose another.")
        if not hasattr(values, "shape") or values.shape != (count,):
            raise InputError(
                f"generate gets one array entry per participant, and must return one {shown(name)} for each."
            )
        columns[name] = jnp.asarray(values, {"b": bool, "f": np.float64}.get(values.dtype.kind, np.int64))
    return columns
