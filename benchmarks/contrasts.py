"""What a profile test adds to a replicate, and what a family of contrasts adds to a plan."""

import warnings
from typing import Any

import jaxplat as jp

from .timing import in_fresh_process, medians, show

DESIGN = jp.designs.ten_vaccines()
REPLICATES, RANKED_REPLICATES = 1000, 100


def with_test(**options: Any) -> Any:
    def analysis(trial: jp.Trial) -> dict[str, Any]:
        rr = jp.relative_risk(trial, times=[3, 6])
        test = jp.noninferiority(rr, "V7", tolerance=[(0.5, 0.3), (0.6, 0.3)], threshold=0.7, **options)
        return {"rr": rr, "ratio": rr.contrast("ratio", "V7"), "test": test}

    return lambda: jp.simulate(DESIGN, analysis, REPLICATES, 1, progress=False)


def plan_family(members: int) -> None:
    family = [jp.contrasts.box_cox(-1 + 3 * i / members) for i in range(members)]
    jp.compare_contrasts(DESIGN, family, times=6, candidate="V7", tolerance=(0.55, 0.3))


def rank_fifty_arms() -> None:
    arms = {f"A{number}": 0.5 + number / 100 for number in range(50)}
    design = jp.Design(outcome="binary", arms=arms, strata={"all": {"risk": 0.2}}, windows=[{"per_arm": 200}])
    jp.simulate(design, lambda trial: jp.ranks(jp.relative_risk(trial)), RANKED_REPLICATES, 1, progress=False)


def run() -> None:
    cases = {
        "a Wald test of the difference": with_test(),
        "a profile test of the difference": with_test(interval="profile"),
        "a profile test of the efficacy ratio": with_test(contrast=jp.contrasts.efficacy_ratio),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jp.AnalysisWarning)
        times = medians(*cases.values(), rounds=6)
        (ranking,) = medians(rank_fifty_arms, rounds=4)
    for name, seconds in zip(cases, times, strict=True):
        show(
            f"a replicate with {name}", f"{1e3 * seconds / REPLICATES:.2f} ms, {seconds / times[0]:.2f} times the first"
        )
    show("a replicate of 50 binary arms, with ranks", f"{1e3 * ranking / RANKED_REPLICATES:.0f} ms")
    code = (
        "from benchmarks.contrasts import *\nfrom benchmarks.timing import once\nprint(once(lambda: plan_family({})))"
    )
    one, fifty = (float(in_fresh_process(code.format(members))[0][0]) for members in (1, 50))
    show(
        "planning 1 and 50 members of a family, with compilation",
        f"{one:.1f} s and {fifty:.1f} s, {fifty / one:.2f} times",
    )
