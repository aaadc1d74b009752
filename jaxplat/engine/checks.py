"""The checks of `estimates.checks`, for an estimand given to `compare`."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array
from ..base.compilation import compiled
from ..base.staging import Staged
from ..estimates import checks
from ..estimates.flags import Flag, flags_where
from .arms import Arms, Masses, Values, by_level
from .differentiate import with_slopes
from .packing import Merged

if TYPE_CHECKING:
    from jaxtyping import Float, Int


@compiled
def check_arms(
    arms: Arms,
    on_split_atoms: list[Staged] | None,
    times: Float[Array, " time"],
    late_after: Float[Array, " 1"],
    covariance: Float[Array, "level row row"],
    *,
    raw_values: bool,
    kinks: bool,
) -> Int[Array, "level row"]:
    """Flags for each row.

    Args:
        arms: The estimand and the data.
        on_split_atoms: The estimand traced on the doubled layout, if it reads the weights.
        times: Those of the rows.
        late_after: The estimand must not depend on how far follow-up runs past this time.
        covariance: That of the rows.
        raw_values: Whether the estimand reads a column.
        kinks: Whether it may have a kink in the weights.
    """
    std_error, packed = jnp.sqrt(jnp.diagonal(covariance, axis1=1, axis2=2)), arms.packed
    steps = checks.nudges(packed.mass)
    moved, predicted = jax.lax.map(
        lambda case: jax.jvp(lambda mass: _values(arms.with_slots(mass=mass), times), (case[0],), (case[1],)),
        (jnp.vstack([packed.mass + steps, packed.mass - steps, *[packed.mass] * len(steps)]), jnp.vstack([steps] * 3)),
    )
    up, down, _ = jnp.split(moved, 3)
    rough = checks.strays(up, down, predicted[-len(steps) :], std_error)
    if kinks:
        rough |= checks.turns_suddenly(_along_own_influence(arms, times), std_error)
    conditions = {Flag.NOT_SMOOTH: rough}

    if raw_values:
        irregular = arms.with_slots(mass=checks.slightly_irregular(packed.mass))
        unchanged, later, *padded = _with_other_idle_values(irregular, times, late_after[0])
        conditions[Flag.IGNORES_WEIGHTS] = checks.differs(unchanged, jnp.stack(padded), std_error)
        conditions[Flag.TRUNCATED] = checks.differs(unchanged, later[None], std_error)
        if on_split_atoms is not None:
            split = _values(_with_split_atoms(irregular, on_split_atoms), times)
            conditions[Flag.COUNTS_ATOMS] = checks.differs(unchanged, split[None], std_error) & ~rough
    return flags_where(conditions)


def _values(arms: Arms, times: Array) -> Float[Array, "level row"]:
    def at_time(t: Array) -> Array:
        return arms.in_arm_order(arms.per_group(lambda values, masses: values(masses), t))

    return by_level(arms.over_times(at_time, times))


def _with_other_idle_values(arms: Arms, times: Array, late_after: Array) -> Float[Array, "case level row"]:
    """The values as they are, with the late times moved later, and with each of the `idle_fills` in the padding."""
    columns, packed, layout = arms.columns, arms.packed, arms.layout
    fills = jax.tree.map(lambda x: jnp.append(jnp.zeros(2, x.dtype), checks.idle_fills(x)), columns)

    def of_case(case: Array) -> Array:
        kept = (case < 2) | packed.filled
        changed = {name: jnp.where(kept, x, fills[name][case]) for name, x in columns.items()}
        late = (case == 1) & (columns["time"] > late_after)
        changed["time"] = jnp.where(late, 2 * changed["time"] + 1, changed["time"])
        spare = layout.starts[1] - 1  # The last slot of a block is never filled.
        merged = packed.merged and [
            Merged(jnp.where((case < 2) | each.filled, each.slot, spare), each.filled) for each in packed.merged
        ]
        return _values(arms.with_slots(columns=changed, merged=merged), times)

    return jax.lax.map(of_case, jnp.arange(len(fills["time"])))


def _with_split_atoms(arms: Arms, estimand: list[Staged]) -> Arms:
    """Slot i becomes slots 2i and 2i + 1."""
    packed = jax.tree.map(lambda x: jnp.repeat(x, 2, axis=-1), arms.packed)
    merged = packed.merged and [
        Merged(2 * each.slot + np.arange(each.slot.shape[1], dtype=np.int32) % 2, each.filled) for each in packed.merged
    ]
    packed = packed._replace(mass=checks.halves(arms.packed.mass).ravel(), merged=merged)
    return dataclasses.replace(arms, estimand=estimand, packed=packed, layout=arms.layout.doubled())


def _along_own_influence(arms: Arms, times: Array) -> Float[Array, "direction point level row"]:
    """The values as each arm's masses are tilted along the influence of its own estimates."""

    def of_arm(values: Values, masses: Masses) -> Float[Array, "level term direction point"]:
        mass = jnp.concatenate(masses)
        slopes = jnp.concatenate(with_slopes(values, masses, guard=True)[1], axis=1)
        # The levels share one direction, which must be that much longer to move each by a standard error.
        tilts = checks.tilts(slopes, mass)[:, None] * checks.PATH[:, None] * len(arms.grouping.levels) ** 0.5

        def at(tilt: Array) -> Array:
            return values(Masses(*jnp.split(mass * jnp.exp(tilt), np.cumsum([len(x) for x in masses[:2]]))))

        path = jax.lax.map(at, tilts.reshape(-1, mass.size))
        return jnp.moveaxis(path, 0, -1).reshape(*path.shape[1:], *tilts.shape[:2])

    paths = arms.over_times(lambda t: arms.in_arm_order(arms.per_group(of_arm, t)), times)
    return jax.vmap(jax.vmap(by_level, -1), -2)(paths)
