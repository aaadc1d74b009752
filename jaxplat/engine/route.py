"""`choose_route`: how much can be left out of the data, given what an estimand looks at.

The estimand is traced once on stand-in data, which shows the columns and curves that it reads. Packing is the usual
route. Plain rows do more arithmetic, but need nothing to be known beforehand.

That trace also shows whether the estimand has changed since an earlier call. If not, its other traces are reused.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..base.labels import Label
from ..compute.arrays import is_traced
from ..compute.pure import traced_once
from ..compute.staging import Staged, require_function, stage
from ..measures import uses
from ..measures.measure import Measure, Schema
from ..trials.cells import too_many_levels
from ..trials.shortcut import shortcut_for
from .comparison import WHAT, Comparison, output_of
from .request import Request, Scope

_FEW_COMPARISONS = 4  # arms times strata: up to here, rows that cannot be compressed are not worth packing either
_STAND_IN_ATOMS = 1024


class Route(NamedTuple):
    request: Request
    uses: uses.Uses
    terms: tuple[Label, ...] | None  # the names of the numbers that the estimand returns
    by_rows: bool
    merges_runs: bool  # It takes only curves within strata, so a simulated trial's censored neighbors can merge.
    moves_censoring: bool  # It takes only risk sets at events within strata, so censored times can move back to those.
    one_arm: bool  # A look wants only one arm's result, and that depends only on the arm and its controls.


def choose_route(request: Request) -> Route:
    trial, _, grouping, horizon, timed, _ = request.scope
    schema, types = columns_seen(request.scope)
    shapes = (request.check, schema, tuple(types.items()))
    staged, used = traced_once(request.promise, shapes, lambda: _survey(request, schema, types))
    uses.pass_on(used)
    # One that holds a value per atom could act on their number, which is not the stand-in's.
    if request.promise is None and not used.raw_values and not is_traced(staged):
        request = request._replace(promise=staged.identity)
    for name in set(grouping.adjusted) & set(trial.protocol.crowded) if used.standardizes else ():
        advice = "hazard_ratio and log_rank can be stratified by it; for other estimands, leave it out of adjust."
        raise InputError(f"{too_many_levels(name, len(grouping.cells.variable(name)[1]))} {advice}")

    weighs_rows = trial.protocol.weighting is not None or trial.schedule is not None
    sees_more = used.population or bool(used.columns & set(trial.baseline))
    lists_everyone = bool(trial.kept) or (trial.protocol.outcome.has_times and math.isinf(horizon))
    is_small = len(trial.arms) * grouping.blocks <= _FEW_COMPARISONS
    gains_nothing = (
        lists_everyone and is_small and is_traced(trial.time, trial.event, trial.arm, trial.cell, trial.kept)
    )
    across_strata = used.pooled_risk_sets and grouping.blocks > len(grouping.levels)
    needs_times = "time" in used.columns or timed or request.quantity.ratio_of_risks
    sees_other_arms = sees_more or bool(request.scope.baseline) or (used.standardizes and grouping.blocks > 1)
    # Another arm's closing splits a window in two.
    sees_windows = bool(used.columns & {"window", grouping.cells.window_name}) or grouping.by is not None
    return Route(
        request,
        used,
        staged.output_shapes.terms,
        by_rows=trial.by_rows or weighs_rows or sees_more or gains_nothing,
        merges_runs=not (used.raw_values or used.both_sides),
        moves_censoring=trial.protocol.outcome.has_times
        and not (needs_times or across_strata or trial.protocol.population),
        one_arm=shortcut_for(trial).arm is not None and not (sees_other_arms or sees_windows),
    )


def columns_seen(scope: Scope) -> tuple[Schema, dict[str, Any]]:
    """The schema of a comparison's measures, and the type of each column."""
    trial = scope.trial
    untied = is_traced(trial.time) and trial.protocol.outcome.has_times and not trial.has_ties
    schema = dataclasses.replace(trial.protocol.schema, horizon=scope.horizon, in_time_order=True, untied=untied)
    derived, schema = scope.grouping.cells.columns(np.zeros(0, np.int32), schema)
    types = {name: x.dtype for name, x in (derived | trial.baseline | trial.kept).items()}
    return schema, types | {"time": np.float64, "event": np.int32, "active": bool}


def _survey(request: Request, schema: Schema, types: dict[str, Any]) -> tuple[Staged, uses.Uses]:
    columns: Any = {name: jax.ShapeDtypeStruct((_STAND_IN_ATOMS,), dtype) for name, dtype in types.items()}
    P = Measure(columns, columns["time"], schema)
    with uses.recording() as used:
        staged = stage(lambda P, t: output_of(request.estimand, _StandIn(P), t), P, np.float64(0), what=WHAT)
    used.kinks |= request.check and staged.may_have_kinks([*P.which_leaves_vary(), False])
    return staged, used


class _StandIn(Comparison):
    """It notes what is asked of it. Each answer has a factor of its own, so that a trace shows which was used."""

    def __init__(self, P: Measure) -> None:
        super().__init__(P.schema)
        self._whole = P

    @property
    def measure(self) -> Measure:
        uses.current().both_sides = True
        return dataclasses.replace(self._whole, mass=_marked(self._whole.mass, 2))

    @property
    def population(self) -> Measure:
        uses.current().population = True
        return self._whole

    def standardize(self, functional: Callable[[Measure], Any]) -> tuple[Any, Any]:
        uses.current().standardizes = True
        value = self._in_a_stratum(functional, "standardize")
        return _marked(value, 3), _marked(value, 4)

    def over_strata(self, functional: Callable[[Measure], Any]) -> Any:
        uses.current().stratifies = uses.current().both_sides = True
        return _marked(self._in_a_stratum(functional, "over_strata"), 5)

    def _in_a_stratum(self, functional: Callable[[Measure], Any], caller: str) -> Any:
        require_function(functional, f"The function given to {caller}")
        warned, schema = len(self._cautions), dataclasses.replace(self._schema, one_stratum=True)
        value = functional(dataclasses.replace(self._whole, mass=_marked(self._whole.mass, 6), schema=schema))
        if len(self._cautions) > warned:
            raise InputError(f"Call arm.warn in the estimand itself, not in the function given to {caller}.")
        return value


def _marked(tree: Any, factor: int) -> Any:
    return jax.tree.map(lambda x: jax.lax.mul(jnp.asarray(x, np.float64), np.float64(factor)), tree)
