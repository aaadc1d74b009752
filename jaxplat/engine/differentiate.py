"""Step 3, differentiate: each comparison's value, its derivatives in the masses, and the covariance that those give."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compute.arrays import Array, namespace, to_host
from ..results.flags import Flag, flags_where
from ..trials.shortcut import shortcut_for
from .checks import check_flags
from .comparison import Caution, Output
from .diagnostics import Diagnostics
from .pack import Packed
from .packed_arms import PackedArms
from .packed_slopes import PackedInfluence, Slopes, differentiate_arms
from .plain_rows import RowInfluence, differentiate_rows


class Moments(NamedTuple):
    """Each array has an entry for each of the result's rows."""

    value: Array
    covariance: Array  # as if no participants were clustered
    flags: Array
    influence: Any  # an `Influence`, with `of_atoms` and `atom_of_row`
    unadjusted: Moments | None = None  # once baseline columns have been adjusted for


class Derivatives(NamedTuple):
    packed: Packed
    moments: Moments
    own_share: Array  # of each variance, the part that comes from the arm's own outcomes
    cautions: list[Caution]  # with an entry for each row
    diagnostics: Diagnostics


def differentiate(packed: Packed) -> Derivatives:
    route, census, rows, comparisons, enlarged, _ = packed
    request, used = route.request, route.uses
    # A kept column, or a weight, may be NaN or infinite at an atom of no mass; see `jacobian`.
    unknown = used.raw_values if route.by_rows else used.columns & set(request.scope.trial.kept)
    guard = request.check and (used.reweights or bool(unknown))
    is_packed = isinstance(comparisons, PackedArms)
    pending = (differentiate_arms if is_packed else differentiate_rows)(comparisons, guard=guard)  # type: ignore[arg-type]

    # The host works these out while the compiled code, which was only dispatched, runs.
    diagnostics = Diagnostics(census, used.standardizes, used.stratifies and request.scope.trial.clusters is None)
    flags = diagnostics.flags[rows.level, rows.time, rows.arm] | flags_where(
        {Flag.OUT_OF_ROOM: census.atoms.fits ^ True}
    )
    output, covariance, own_variance, slopes = jax.tree.map(to_host, pending)
    value, cautions, covariance, own_variance, influence = (_of_slots if is_packed else _of_rows)(
        packed, output, covariance, own_variance, slopes
    )
    if request.check and (checked := check_flags(comparisons, enlarged, used, request.late_after)) is not None:
        flags |= (
            checked.reshape(len(census.grouping.levels), -1)[rows.level, rows.within_level] if is_packed else checked
        )
    for caution in cautions:
        flags |= flags_where({caution.flag: caution.holds})
    own_share = own_variance / namespace(covariance).diagonal(covariance)
    return Derivatives(packed, Moments(value, covariance, flags, influence), own_share, cautions, diagnostics)


def _of_slots(
    packed: Packed, output: Output, covariance: Array, own_variance: Array, slopes: Slopes
) -> tuple[Any, ...]:
    """In the order of the result's rows. Levels of `by` share nobody, so they are uncorrelated."""
    rows, atoms, arms = packed.rows, packed.census.atoms, packed.comparisons
    assert isinstance(arms, PackedArms)
    level, within, terms = rows.level, rows.within_level, output.value.shape[-1]
    if covariance.shape == (1, len(level), len(level)):
        covariance = covariance[0]
    else:
        covariance = covariance[level[:, None], within[:, None], within]
        covariance = namespace(covariance).where(level[:, None] == level, covariance, 0.0)
    influence = PackedInfluence(
        slopes=slopes,
        slot_of_atom=packed.slot_of_atom,
        atom_of_row=atoms.of_row,
        atom_arm=atoms.arm,
        atom_cell=atoms.cell,
        participants=atoms.mass.sum(),
        level_of_cell=arms.grouping.level_of_cell,
        level=level,
        within_level=within,
        layout=arms.layout,
    )
    cautions = jax.tree.map(lambda x: x[rows.time, rows.arm, level], output.cautions)
    value = output.value[rows.time, rows.arm, level, within % terms]
    return value, cautions, covariance, own_variance[level, within], influence


def _of_rows(packed: Packed, output: Output, covariance: Array, own_variance: Array, slopes: Array) -> tuple[Any, ...]:
    atoms, cautions = packed.census.atoms, jax.tree.map(lambda x: x.repeat(output.value.shape[1]), output.cautions)
    value = output.value.ravel()
    if packed.route.one_arm:  # The other arms' rows repeat this one's, but for their value, which is NaN.
        rows, terms = packed.rows, output.value.shape[1]
        same = rows.time * terms + rows.within_level % terms
        value = jnp.where(rows.arm == shortcut_for(packed.route.request.scope.trial).arm, value[same], np.nan)
        cautions, own_variance, slopes = jax.tree.map(lambda x: x[same], (cautions, own_variance, slopes))
        covariance = covariance[same][:, same]
    return value, cautions, covariance, own_variance, RowInfluence(slopes, atoms.of_row, atoms.mass.sum())
