"""Selecting and sorting under `jit`, in the forms that XLA runs quickly on a CPU."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


def true_positions(mask: Bool[Array, " row"], room: int) -> tuple[Int[Array, " room"], Array]:
    """The first `room` positions where `mask` holds (any valid position after that), and how many hold.

    `jnp.nonzero` takes a running sum and a scatter over every row. Packing the mask into words
    leaves a thirty-second of that work.
    """
    if room == 0:
        return jnp.zeros(0, np.int32), mask.sum()
    bits = jnp.pad(mask, (0, -mask.size % 32)).reshape(-1, 32).astype(np.uint32)
    words = (bits << np.arange(32, dtype=np.uint32)).sum(axis=1, dtype=np.uint32)
    per_word = jax.lax.population_count(words).astype(np.int32)
    before = jnp.cumsum(per_word, dtype=np.int32) - per_word
    word_index = jnp.cumsum(jnp.zeros(room, np.int32).at[before].add(1, mode="drop"), dtype=np.int32) - 1
    word, wanted = words[word_index], jnp.arange(room, dtype=np.int32) - before[word_index]
    bit = jnp.zeros(room, np.uint32)
    for step in (16, 8, 4, 2, 1):
        lower_bits = word & ((np.uint32(1) << (bit + step)) - 1)
        bit = jnp.where(jax.lax.population_count(lower_bits).astype(np.int32) <= wanted, bit + step, bit)
    return jnp.minimum(word_index * 32 + bit.astype(np.int32), mask.size - 1), per_word.sum()


def order_by_block_and_time(
    block: Int[Array, " atom"], blocks: int, time: Float[Array, " atom"], censored: Bool[Array, " atom"]
) -> Int[Array, " atom"]:
    """The exact order by block, then time, then events before censorings. The last block's is arbitrary.

    XLA sorts one integer array four times faster than it sorts by several keys, so the keys and the
    index are packed into one, with time rounded to the bits that remain. In the rare case that the
    rounding misorders two atoms, the slow sort runs instead.
    """
    index_bits = max(block.size - 1, 1).bit_length()
    time_bits = min(62 - index_bits - blocks.bit_length(), 52)
    time = jax.lax.stop_gradient(time)
    ticks = (time / jnp.maximum(time.max(), 1e-300) * (2.0**time_bits - 1)).astype(np.int64)
    key = (((block.astype(np.int64) << time_bits | ticks) << 1 | censored) << index_bits) | jnp.arange(block.size)
    order = (jax.lax.sort(key, is_stable=False) & (2**index_bits - 1)).astype(np.int32)

    b, t = block[order], time[order]
    misordered = ((b[1:] == b[:-1]) & (b[1:] < blocks - 1) & (t[1:] < t[:-1])).any()

    def exact(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rough = state[0]  # A sort that ignored the loop's state would be hoisted out of it, and always run.
        return rough[jnp.lexsort((censored[rough], time[rough], block[rough]))], jnp.zeros((), bool)

    # Under vmap a `cond` would always run both branches; a loop runs only if some replicate needs it.
    return jax.lax.while_loop(lambda state: state[1], exact, (order, misordered))[0]
