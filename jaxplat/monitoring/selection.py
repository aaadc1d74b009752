"""`keep_best`: a stopping rule that selects arms. It uses only what a user's own would."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from ..base import limits
from ..base.errors import InputError, whole
from ..base.labels import as_list
from ..compute.arrays import Array
from .look import Decision, Look


@dataclasses.dataclass(frozen=True)
class KeepBest:
    arms: tuple[int, ...]

    def __call__(self, look: Look) -> Array:
        kept = jnp.array(self.arms)[jnp.clip(look.stage, 1, len(self.arms)) - 1]
        competes = look.open & (look.decision == Decision.CONTINUE) & ~jnp.isnan(look.statistic)
        rank = jnp.argsort(jnp.argsort(jnp.where(competes, -look.statistic, jnp.inf), stable=True))
        return jnp.where(competes & (rank >= kept), Decision.FUTILITY, look.decision)

    def require_looks(self, looks: int, *, together: bool) -> None:
        if len(self.arms) != looks - 1:
            raise InputError(
                f"keep_best needs a number of arms for each of the {looks - 1} interim looks, and has {len(self.arms)}."
            )
        if not together:
            raise InputError('keep_best compares the arms at one look, so give the rule per="trial" or dates=.')


def keep_best(arms: Any) -> Callable[[Look], Array]:
    """Keep the arms with the largest z at each interim look, and stop the others for futility.

    The boundaries still apply, and the arms are chosen among those that they let continue. An arm that has no statistic
    yet goes on, and takes no place. Of two that tie, the earlier in the trial's order is kept.

    Args:
        arms: How many to keep after each interim look.

    Returns:
        A function for `decide=`, in a rule whose arms share their looks.
    """
    if not (counts := tuple(whole("Each number of arms to keep", n, 1, limits.ARMS) for n in as_list(arms))):
        raise InputError("keep_best needs a number of arms for each interim look, as in keep_best([2, 1]).")
    return KeepBest(counts)
