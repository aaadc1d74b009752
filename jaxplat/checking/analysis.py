"""`check_analysis`: one analysis reaches its numbers by several routes, and each is a check on the others."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, muted, warn, whole
from ..design.analysis import Analysis, require_analysis
from ..design.design import Design, require_design
from ..inference.hypothesis import Test
from ..inference.subgroups import Subgroups
from ..monitoring.record import MONITORING
from ..monitoring.rule import Monitoring, require_rule
from ..planning.expected import Plan, expected
from ..results.estimate import Estimate
from ..results.named import named_results
from ..results.result import Result
from ..simulation.simulate import simulate
from ..simulation.study import Study
from ..trials.trial import Trial
from .rates import check_coverage, check_plan, check_size, check_spread
from .replicates import check_looks, check_replicates
from .verdicts import AnalysisCheck, Verdict, skipped

_FEWEST_REPLICATES = 100  # With fewer, Monte Carlo error would let almost anything pass.


def check_analysis(
    design: Design,
    analysis: Analysis | None,
    monitoring: Monitoring | None = None,
    replicates: int = 2000,
    seed: int = 1,
    *,
    truth: Any = None,
    population_size: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> AnalysisCheck:
    """Check an analysis against itself, on trials simulated from a design.

    A few replicates must give the same numbers when they are read back as real data. Standard errors must match the
    estimates' spread, intervals must cover, tests must hold their size where the null is true, and `expected` must
    agree with the simulation. Those are checked without the rule, since an estimate after a stop is biased.

    Args:
        design: The trial to simulate. Give some arm no effect, or the size of tests cannot be checked.
        analysis: A function of a `Trial`, as for `simulate`. With a rule it may be None.
        monitoring: A rule. Its looks must match those of `monitor`, and it must have its size and its planned power.
        replicates, seed, truth, population_size, client, progress: As for `simulate`.

    Returns:
        A result with `.passed`. Its frame has a row for each `check` and `result`: the discrepancy `found` and that
        `allowed`, in the result's worst row; whether it `passed`, which is missing if it was skipped; and a `note`. A
        failure is warned of, with its likeliest cause.

    >>> import jaxplat as jp
    >>> design = Design(outcome="binary", arms={"A": 0.5}, strata={"all": {"risk": 0.2}}, windows=[{"per_arm": 500}])
    >>> check_analysis(design, jp.relative_risk).passed
    True
    """
    require_design(design)
    if monitoring is None or analysis is not None:
        require_analysis(analysis)
    rule = None if monitoring is None else require_rule(monitoring)
    replicates = whole("replicates", replicates, _FEWEST_REPLICATES, limits.REPLICATES)
    design = design.with_population_size(population_size)
    options = {"truth": truth, "client": client, "progress": progress}
    verdicts, notes = list[Verdict](), list[str]()
    with muted(), np.errstate(all="ignore"):
        if analysis is not None:
            study = simulate(design, analysis, replicates, seed, **options)
            verdicts += [*check_replicates(design, analysis, study, None), *_of_rates(design, analysis, study)]
            notes += study.notes
        if rule is not None:
            study = simulate(design, analysis, replicates, seed, monitoring=rule, **options)
            verdicts += check_replicates(design, analysis, study, rule) if analysis is not None else []
            verdicts += [check_looks(design, rule, study), *check_size(study, MONITORING, rule)]
            verdicts += _of_plans(study, [MONITORING], lambda: expected(design, None, monitoring=rule))
            notes += [f"With the rule: {note}" for note in study.notes]
    checks = AnalysisCheck.of(verdicts, replicates, notes)
    warn(*checks.notes[: sum(verdict.passed is False for verdict in verdicts)])
    return checks


def _of_rates(design: Design, analysis: Analysis, study: Study) -> Iterator[Verdict]:
    for check in (check_spread, check_coverage, check_size):
        for name in study.names:
            yield from check(study, name)
    names = [name for name in study.names if isinstance(study.result(name), Estimate | Subgroups | Test)]
    for name in study.names:
        if name not in names:
            yield skipped("plan", name, "It has no standard error or power for expected to plan.")

    def plannable(trial: Trial) -> dict[str, Result]:
        return {name: result for name, result in named_results(analysis(trial)).items() if name in names}

    yield from _of_plans(study, names, lambda: expected(design, plannable)) if names else ()


def _of_plans(study: Study, names: list[str], plan_of: Callable[[], Plan]) -> list[Verdict]:
    try:
        plan = plan_of()
    except InputError as error:
        return [skipped("plan", name, f"expected refuses it. {error}") for name in names]
    return [check_plan(study, name, plan[name]) for name in names]
