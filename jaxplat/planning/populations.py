"""An analysis of a design's population, in the forms that planning needs."""

from __future__ import annotations

from typing import Any

from ..design.analysis import Analysis, analyzed, require_analysis, times_in
from ..design.design import Design, require_design
from ..design.model import Model
from ..design.population import most_atoms, population
from ..trials.trial import Trial
from .moving import with_moving_errors

STEPS = 100
_ROUGH_STEPS = 10


def planned_analysis(
    design: Design, analysis: Analysis, times: tuple[float, ...], *, censored: bool, steps: int = STEPS
) -> tuple[Trial, dict[str, Any]]:
    """The population and its analysis, with room that lets all the populations of a plan share one compilation."""
    trial = population(design.model, design.sampler, times, censored, steps)
    return trial, analyzed(trial, analysis, _room(design))


def planned_tests(
    design: Design, analysis: Analysis, times: tuple[float, ...], model: Model | None = None
) -> tuple[Trial, dict[str, Any]]:
    """The censored population and its analysis, whose tests are ready to give their power.

    A `model` with other numbers, such as sizes that are not whole, may stand in for the design's.
    """
    trial, rough = (
        population(model or design.model, design.sampler, times, True, steps) for steps in (STEPS, _ROUGH_STEPS)
    )
    return trial, with_moving_errors(analyzed(trial, analysis, _room(design)), rough, analysis, _room(design))


def _room(design: Design) -> int:
    return 0 if design.sampler else most_atoms(design.model, STEPS, censored=True)


def first_look(design: Design, analysis: Analysis) -> tuple[tuple[float, ...], Trial, dict[str, Any]]:
    """The times that the analysis reports, which the quadrature must hit, found on a coarse population."""
    require_design(design)
    require_analysis(analysis)
    trial, results = planned_analysis(design, analysis, (), censored=True, steps=_ROUGH_STEPS)
    return times_in(results), trial, results
