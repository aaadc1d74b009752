"""`Program`: an analysis traced for the trials of one structure, and the compiled function that runs it in batches."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array, own_settings
from ..base.compilation import program_of
from ..base.errors import muted
from ..base.footprint import Footprint
from ..base.staging import Staged, stage
from ..design.analysis import Analysis, named_results, times_in
from ..design.design import Design
from ..design.model import Numbers, Places, Structure
from ..design.population import forecast
from ..design.sampling import simulated_trial, trace_sampler
from ..design.streams import Keys
from ..engine.compress_traced import READS_ROWS
from ..estimates import checks
from ..estimates.flags import Flag, has
from ..trials.capacity import Capacity
from ..trials.trial import Trial
from .records import Arrays, Descriptions, record

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

_ADVICE = (
    "Inside an analysis the data are tracers: leave out pandas, float() and printing of results, and return the "
    "Estimates and tests themselves. "
)


class Page(NamedTuple):
    """The numbers of the scenarios that one call can mix, stacked."""

    numbers: Numbers
    places: Places


class Program:
    descriptions: Descriptions
    times: tuple[float, ...]

    def __init__(
        self,
        structure: Structure,
        designs: Sequence[Design],
        analysis: Analysis,
        keep_covariance: bool | None,
        *,
        slack: float,
        exact: bool = False,
    ) -> None:
        """The `designs` share any `event_times`, and the structure covers each. See `Capacity` for the rest."""
        forecasts = functools.cache(lambda design: forecast(design.model, design.event_times))
        # The first few are kept, since an analysis may ask several times, but a large grid's would fill the memory.
        capacity = Capacity(
            lambda: (forecasts(d) if i < 100 else forecast(d.model, d.event_times) for i, d in enumerate(designs)),
            slack,
            exact,
        )

        def recorded(trial: Trial) -> tuple[Arrays, Array]:
            results = named_results(analysis(dataclasses.replace(trial, capacity=capacity)))
            arrays, self.descriptions = record(results, keep_covariance)
            self.times = times_in(results)
            overflows = [has(jnp.asarray(x), Flag.OUT_OF_ROOM).any() for n, x in arrays.items() if n.endswith("/flags")]
            return arrays, capacity.held(trial) & ~jnp.array([False, *overflows]).any()

        self.structure = structure
        with own_settings(), muted(), checks.deferred() as deferred:
            self.sampler = trace_sampler(designs[0].event_times, structure)
            self.analysis = stage(recorded, _shapes_of_a_trial(structure), what="The analysis", advice=_ADVICE)
        self.has_checks = deferred.wanted
        self.footprint = Footprint.of(self.analysis)

    @property
    def record_shapes(self) -> dict[str, tuple[tuple[int, ...], np.dtype[Any]]]:
        shapes = {name: (x.shape, np.dtype(x.dtype)) for name, x in self.analysis.output_shapes[0].items()}
        return shapes | {"participants": ((), np.dtype(float))}

    @property
    def ignores_empty_places(self) -> bool:
        """Whether the analysis sees the rows only through `compare`, which gives a row with no count no part."""
        return self.analysis.readers() <= {READS_ROWS}

    @property
    def code(self) -> Hashable:
        """Equal for programs that share their compiled code."""
        return self.structure, self.analysis.code, self.sampler and self.sampler.code

    @property
    def identity(self) -> Hashable:
        """Equal for programs that must give the same results."""
        return self.structure, self.analysis.identity, self.sampler and self.sampler.identity

    @functools.cached_property
    def digest(self) -> str:
        """Like `identity`, but the same in another process. Unequal digests prove nothing."""
        texts = [staged.as_text() for staged in (self.analysis, self.sampler) if staged is not None]
        return hashlib.sha256("".join(texts).encode()).hexdigest()

    def batched(self, page: Page, scenario: np.ndarray, keys: Keys, count: int) -> tuple[Any, list[Any]]:
        """The jitted `_in_batches`, and its flat arguments."""
        arguments = (self.analysis, self.sampler, page, scenario, keys, np.int32(count))
        return program_of(_in_batches, arguments, {"structure": self.structure})


def _shapes_of_a_trial(structure: Structure) -> Trial:
    def column(dtype: Any) -> Any:
        return jax.ShapeDtypeStruct((structure.extent.places,), dtype)

    return Trial(
        time=column(np.float64),
        event=column(np.int8),
        arm=column(np.int32),
        cell=column(np.int32),
        protocol=structure.protocol,
        counts=column(np.float64) if structure.extent.empty_places else None,
        entry=column(np.float64) if structure.protocol.outcome.has_times else None,
    )


def _in_batches(
    analysis: Staged,
    sampler: Staged | None,
    page: Page,
    scenario: Int[Array, "batch replicate"],
    keys: Keys,
    count: Array,
    *,
    structure: Structure,
) -> tuple[Arrays, Bool[Array, " replicate"]]:
    """The records of the first `count` batches, and whether each trial fitted the room that it had."""

    def replicate(scenario: Array, keys: Keys) -> tuple[Arrays, Array]:
        numbers, places = jax.tree.map(lambda x: x[0] if len(x) == 1 else x[scenario], page)
        trial = simulated_trial(structure, numbers, places, keys, sampler)
        arrays, fits = analysis(trial)
        participants = jnp.asarray(float(len(trial.time)) if trial.counts is None else trial.counts.sum())
        return arrays | {"participants": participants}, fits

    def batch(i: Any) -> Any:
        return jax.vmap(replicate)(*jax.tree.map(lambda x: x[i], (scenario, keys)))

    if len(scenario) == 1:
        return batch(0)
    arrays, fits = analysis.output_shapes
    shapes = (arrays | {"participants": jax.ShapeDtypeStruct((), np.float64)}, fits)
    empty = jax.tree.map(lambda x: jnp.zeros((*scenario.shape, *x.shape), x.dtype), shapes)

    def add(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda every, new: jax.lax.dynamic_update_index_in_dim(every, new, i, 0), results, batch(i))

    return jax.tree.map(lambda x: x.reshape(scenario.size, *x.shape[2:]), jax.lax.fori_loop(0, count, add, empty))
