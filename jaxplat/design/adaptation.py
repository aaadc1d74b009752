"""`Adaptation`: a rule, traced for the simulated trials of one structure."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..compute.arrays import Array, pytree
from ..compute.staging import Staged, stage
from ..measures import uses
from ..monitoring.doubts import kept_column_notes
from ..monitoring.evidence import (
    counts_toward,
    influence_of,
    result_and_test,
    statistics_and_flags,
)
from ..monitoring.look import Look, checked_decisions
from ..monitoring.rule import Monitoring
from ..monitoring.step import Stopping
from ..trials.capacity import Capacity
from ..trials.protocol import Protocol
from ..trials.trial import Trial
from .model import Structure
from .sampling import trial_shapes

_NO_FORECAST = Capacity(tuple)  # Plain rows need none. It marks a trial as a simulated one.


class RuleShape(NamedTuple):
    """What of a rule decides how a trial is laid out."""

    counted: str
    per: str
    reassigns: bool
    phases: int
    weighted: bool
    has_test: bool = True


@pytree("shape", host_only=("numbers", "notes"))
class Adaptation:
    shape: RuleShape
    stopping: Stopping
    max_open: Array
    look: Staged  # of a trial: the estimand's result, and each arm's z, flags and influence
    decide: Staged | None
    allocate: Staged | None
    numbers: str = ""  # by which a checkpoint tells one rule from another
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, rule: Monitoring, structure: Structure) -> Adaptation:
        rule.require_no_calendar()
        arms = len(structure.protocol.arms)
        steps = len(rule.targets) * (arms if rule.counts_by_arm else 1)
        weighted = rule.allocate is not None and steps > 1
        shape = RuleShape(rule.counted, rule.per, rule.reassigns, steps if weighted else min(arms, steps), weighted)
        trial, tests = adaptive_shapes(structure, shape), []
        counts_toward(rule.counted, jax.tree.map(lambda x: np.zeros(1, x.dtype), trial))

        def look(trial: Trial) -> tuple[Any, ...]:
            result, test = result_and_test(rule, dataclasses.replace(trial, capacity=_NO_FORECAST))
            tests.append(test is not None)
            statistic, flags = statistics_and_flags(result, test, arms)
            is_estimated = test is not None and rule.spends and rule.correlation == "estimated"
            influence = influence_of(test, trial) if is_estimated else None  # type: ignore[arg-type]
            return result if weighted or rule.decide else None, statistic, jnp.asarray(flags), influence

        with uses.recording() as used:
            staged = stage(look, trial, what="The rule's estimand")
            example = _example_look(trial, staged.output_shapes[0])
            decide = _staged(rule.decide, "decide", checked_decisions, example)
            allocate = _staged(rule.allocate if weighted else None, "allocate", _checked_weights, example)
        shape, most_open = shape._replace(has_test=tests[0]), rule.max_open or arms
        numbers, notes = _numbers(rule, shape, most_open), tuple(kept_column_notes(trial, used.columns))
        return cls(shape, Stopping.of(rule), np.array(most_open), staged, decide, allocate, numbers, notes)


def _example_look(trial: Trial, result: Any) -> Look:
    number, codes, truths = (
        np.zeros(len(trial.arms)),
        np.zeros(len(trial.arms), np.int32),
        np.ones(len(trial.arms), bool),
    )
    by_arm = {
        "statistic": number,
        "count": number,
        "fraction": number,
        "is_last": truths,
        "decision": codes,
        "stage": codes,
    }
    return Look(np.zeros((), np.int32), np.zeros(()), trial, result, truths, **by_arm)


def _staged(function: Any, name: str, checked: Callable[[Any, int], Array], example: Look) -> Staged | None:
    def answer(look: Look) -> Array:
        simulated = dataclasses.replace(look.trial, capacity=_NO_FORECAST)
        return checked(function(dataclasses.replace(look, trial=simulated)), len(look.open))

    return None if function is None else stage(answer, example, what=name)


def _checked_weights(weights: Any, arms: int) -> Array:
    if weights is None or isinstance(weights, Mapping) or (weights := jnp.asarray(weights, float)).shape != (arms + 1,):
        raise InputError(f"allocate must return {arms + 1} weights: the control's, and then each arm's.")
    return weights


def _numbers(rule: Monitoring, shape: RuleShape, most_open: int) -> str:
    """Checkpoints hold this text, so it never changes for a rule that they may have."""
    solves = "estimated" if rule.correlation == "estimated" else "counted" if rule.dates is not None else None
    kind = [rule.counted, rule.counts_by_arm, rule.stop == "trial", rule.reassigns, solves if rule.spends else None]
    planned = (np.round(x, 9).tolist() for x in (rule.targets, rule.boundaries.efficacy, rule.boundaries.futility))
    released = [[*kind, shape.phases, shape.weighted], *planned, most_open]
    if rule.is_as_released and rule.decide is None:
        return json.dumps(released)
    spent = {name: table.at(np.arange(1, 9) / 8).round(9).tolist() for name, table in rule.spending.items()}
    return json.dumps({"looks": released, "spent": spent, "last_look": rule.last_look, "decide": bool(rule.decide)})


def phased(protocol: Protocol, shape: RuleShape) -> Protocol:
    """With a window for each planned one and phase. For adjustment they count as the planned one."""
    cells, phases = protocol.cells, range(shape.phases)
    if shape.phases > 1:
        windows = tuple(f"{window}.{phase + 1}" if phase else window for window in cells.windows for phase in phases)
        cells = dataclasses.replace(
            cells, windows=windows, merged=tuple(window for window in cells.windows for _ in phases)
        )
    schedule = tuple(tuple(is_open for is_open in row for _ in phases) for row in protocol.schedule)
    return dataclasses.replace(protocol, cells=cells, schedule=schedule, weighting="known" if shape.weighted else None)


def adaptive_shapes(structure: Structure, shape: RuleShape) -> Trial:
    trial, protocol = trial_shapes(structure), phased(structure.protocol, shape)
    schedule: Any = jax.ShapeDtypeStruct(np.shape(protocol.schedule), bool)
    probability = trial.time if shape.weighted else None
    return dataclasses.replace(trial, protocol=protocol, counts=trial.time, probability=probability, schedule=schedule)


def monitored_structure(structure: Structure, rule: Monitoring | None) -> Structure:
    return dataclasses.replace(structure, reassigns=structure.reassigns or (rule is not None and rule.reassigns))
