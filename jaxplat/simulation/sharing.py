"""Which scenarios share a program. Padding a smaller design costs run time, and not padding it costs a compilation."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from ..base.errors import InputError
from ..compute import backend
from ..compute.compilation import Recent
from ..design.adaptation import monitored_structure
from ..design.analysis import Analysis
from ..design.design import Design
from ..design.model import Structure
from ..monitoring.rule import Monitoring
from .records import REPLICATES
from .replicate import Program

FIRST_SLACK = 1.0
_CHUNKS_PER_COMPILATION = 10  # One compilation takes at least as long as this many chunks of work.
recent_programs: Recent[tuple[Structure, Hashable]] = Recent(16)


@dataclasses.dataclass(frozen=True)
class Job:
    """Everything that a worker needs to run any part of a study."""

    designs: tuple[Design, ...]
    analysis: Analysis | None
    replicates: int
    seed: int
    keep_covariance: bool | None
    batch_size: int | None
    stream: str
    monitoring: Monitoring | None = None
    truths: tuple[Any, ...] = ()  # for each design, any true values that were given
    keep: str = REPLICATES

    def structure(self, scenario: int) -> Structure:
        structure = monitored_structure(self.designs[scenario].model.structure, self.monitoring)
        return dataclasses.replace(structure, stream=self.stream)

    def program(self, structure: Structure, scenarios: Sequence[int], attempt: int = 0) -> Program:
        """Each further `attempt` has four times the slack, for the trials that did not fit."""
        slack = max(FIRST_SLACK, 0.25) * 4**attempt if attempt else FIRST_SLACK
        designs = [self.designs[scenario] for scenario in scenarios]
        return Program(
            structure, designs, self.analysis, self.keep_covariance, self.monitoring, slack=slack, exact=attempt > 0
        )


class Shared(NamedTuple):
    scenarios: list[int]
    program: Program


def shared_programs(job: Job) -> list[Shared]:
    """As few programs as is quickest, which between them serve every scenario."""
    found = [each for scenarios in _worth_joining(job) for each in _programs_for(job, scenarios)]
    for _, program in found:
        recent_programs.get(program.code, lambda program=program: (program.structure, program.code))  # type: ignore[misc]
    return found


def _worth_joining(job: Job) -> Iterator[list[int]]:
    kinds: dict[Any, dict[int, list[int]]] = {}
    for scenario, design in enumerate(job.designs):
        places = design.participants
        # A user's function may draw other numbers for arrays of another length, so it is never padded.
        kind = (job.structure(scenario).kind, design.sampler and (id(design.sampler), places))
        kinds.setdefault(kind, {}).setdefault(places, []).append(scenario)
    for by_size in kinds.values():
        largest, *smaller = sorted(by_size, reverse=True)
        joined = by_size[largest]
        for places in smaller:
            if not _padding_is_cheap(job, (largest - places) * len(by_size[places])):
                yield sorted(joined)
                largest, joined = places, []
            joined = joined + by_size[places]
        yield sorted(joined)


def _padding_is_cheap(job: Job, empty_places: int) -> bool:
    return empty_places * job.replicates <= _CHUNKS_PER_COMPILATION * backend.current().places_per_chunk


def _programs_for(job: Job, scenarios: list[int]) -> list[Shared]:
    """One program if the analysis cannot tell that it is shared; otherwise one for each number of rows."""
    structure = functools.reduce(Structure.joined, map(job.structure, scenarios))
    for earlier, code in recent_programs.values():
        if earlier == structure:
            break
        covers = earlier.kind == structure.kind and earlier.joined(structure) == earlier
        if covers and _padding_is_cheap(job, (earlier.extent.places - structure.extent.places) * len(scenarios)):
            program = _if_sound(job, earlier, scenarios)
            if program is not None and program.code == code:
                return [Shared(scenarios, program)]
            break
    if (program := _if_sound(job, structure, scenarios)) is not None:
        return [Shared(scenarios, program)]
    by_rows: dict[Any, list[int]] = {}
    for scenario in scenarios:
        by_rows.setdefault(_rows(job.structure(scenario)), []).append(scenario)
    return [shared for alike in by_rows.values() for shared in _programs_for(job, alike)]


def _if_sound(job: Job, structure: Structure, scenarios: list[int]) -> Program | None:
    """The program, unless it would show the analysis other rows than some scenario has on its own."""
    if all(_rows(job.structure(scenario)) == _rows(structure) for scenario in scenarios):
        return job.program(structure, scenarios)
    try:
        program = job.program(structure, scenarios)
    except InputError:  # Perhaps it needs the number of participants. If not, the same error will come again.
        return None
    resized = any(job.designs[scenario].participants != structure.extent.places for scenario in scenarios)
    return program if not resized or (program.ignores_empty_places and program.sampler is None) else None


def _rows(structure: Structure) -> tuple[int, bool]:
    return structure.extent.places, structure.extent.empty_places
