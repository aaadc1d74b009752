"""The options that say what to estimate and test, which `analyze`, `simulate` and `plan` share."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from ..base.errors import InputError, between
from ..base.labels import as_typed, position
from ..estimands import risks as estimands
from ..estimates.contrasts import BUILT_IN
from ..estimates.estimate import Estimate
from ..estimates.intervals import INTERVALS
from ..inference.constancy import constancy_test
from ..inference.noninferiority.decision import METHODS, noninferiority
from ..inference.ranking import best_arms
from ..measures.curves import CURVES
from ..report import methods
from ..trials.trial import Trial

ESTIMANDS: dict[str, Callable[..., Estimate]] = {
    "relative-risk": estimands.relative_risk,
    "risk-difference": estimands.risk_difference,
    "restricted-mean-difference": estimands.restricted_mean_difference,
    "cumulative-hazard-ratio": estimands.cumulative_hazard_ratio,
}


def add_analysis_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to estimate").add_argument
    add("--times", nargs="+", type=float, metavar="T", help="times since enrollment; leave out for a binary outcome")
    add("--estimand", choices=ESTIMANDS, default="relative-risk", help="default: relative-risk")
    add("--by", metavar="C", help="a covariate, or the window, to report each level of")
    add(
        "--adjust",
        nargs="*",
        metavar="C",
        help="the covariates, or the window, to adjust for (default: every covariate)",
    )
    add("--curve", choices=CURVES, default=CURVES[0], help="default: kaplan-meier")
    add("--contrast", choices=BUILT_IN, help="of two arms, for --reference and for the test")
    add("--reference", metavar="ARM", help="contrast every other arm with this one (default contrast: ratio)")
    add("--pairwise", action="store_true", help="contrast every pair of arms")
    add("--efficacy", action="store_true", help="add efficacy, 1 - relative risk")
    add("--constancy", action="store_true", help="test that relative risks are the same in every window")
    add("--best", action="store_true", help="list the arms that cannot be ruled out as best")

    add = parser.add_argument_group("intervals").add_argument
    add("--level", type=float, default=0.95, help="confidence level (default: 0.95)")
    add("--scale", choices=("linear", "log"), help="of intervals and tests (default: log for ratios)")
    add("--interval", choices=INTERVALS, help="mover holds with few events (default: wald, and mover with none)")
    add("--simultaneous", action="store_true", help="make each table's intervals hold all at once")

    add = parser.add_argument_group("noninferiority").add_argument
    add("--candidate", metavar="ARM", help="test this arm against the best of the others")
    add("--margin", nargs="+", type=float, metavar="E", help="on the contrast's scale (default contrast: difference)")
    add("--threshold", type=float, metavar="D", help="a relative risk that the candidate must also beat")
    add("--alpha", type=float, default=0.025, help="one-sided level (default: 0.025)")
    add("--method", choices=METHODS, default=METHODS[0], help="default: intersection")
    add("--better", choices=("lower", "higher"), help="estimates: higher for a good event's risk (default: lower)")
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table", help="default: table")


@dataclasses.dataclass(frozen=True)
class Analysis:
    """The analysis that the options describe, as a function of a trial."""

    times: Sequence[float] | None
    estimand: str
    by: str | None
    adjust: Sequence[str] | None
    curve: str
    contrast: str | None
    reference: Any
    pairwise: bool
    efficacy: bool
    constancy: bool
    best: bool
    level: float
    scale: str | None
    interval: str | None
    simultaneous: bool
    candidate: Any
    margin: Sequence[float] | None
    threshold: float | None
    alpha: float
    method: str
    better: str

    @classmethod
    def of(cls, args: argparse.Namespace) -> Analysis:
        between("--level", args.level, 0, 1)
        between("--alpha", args.alpha, 0, 0.5)
        if (args.candidate is None) != (args.margin is None) or (args.threshold is not None and args.margin is None):
            raise InputError("A noninferiority test needs both --candidate and --margin.")
        if args.reference is not None and args.pairwise:
            raise InputError("Give --reference or --pairwise, not both.")
        if args.estimand == "restricted-mean-difference" and args.curve != CURVES[0]:
            raise InputError("A restricted mean is the area under the Kaplan-Meier curve; leave --curve out.")
        if args.estimand == "restricted-mean-difference" and args.better is None and (args.margin or args.best):
            raise InputError(
                "A restricted mean runs the other way from a risk, so say which is better: --better higher if "
                "the event is bad, and --better lower if it is good."
            )
        given = {**vars(args), "better": args.better or "lower"}
        return cls(**{field.name: given[field.name] for field in dataclasses.fields(cls)})

    @property
    def key(self) -> str:
        """The name of the main result."""
        return self.estimand.replace("-", "_")

    @property
    def adjustment(self) -> Any:
        return True if self.adjust is None else self.adjust

    def main(self, trial: Trial) -> Estimate:
        curve = {} if self.estimand == "restricted-mean-difference" else {"curve": self.curve}
        return ESTIMANDS[self.estimand](trial, self.times, by=self.by, adjust=self.adjustment, **curve)

    def __call__(self, trial: Trial) -> dict[str, Any]:
        main = self.main(trial)
        results: dict[str, Any] = {self.key: main}
        if self.efficacy:
            if self.estimand != "relative-risk":
                raise InputError("--efficacy is one minus the relative risk, so leave --estimand out.")
            results["efficacy"] = main.efficacy()
        theta = self.contrast or ("ratio" if main.scale == "log" else "difference")
        if self.reference is not None:
            reference = trial.arms[position("active arm", as_typed(self.reference, trial.arms), trial.arms)]
            results["contrast"] = main.contrast(theta, [arm for arm in trial.arms if arm != reference], reference)
        elif self.pairwise or (self.contrast and self.candidate is None):
            results["contrast"] = main.pairwise(theta)
        if self.candidate is not None:
            options = (self.threshold, self.alpha, self.method, self.contrast or "difference", self.better, self.scale)
            interval = self.interval if self.method == "intersection" else None
            candidate = as_typed(self.candidate, trial.arms)
            results["noninferiority"] = noninferiority(main, candidate, self.margin, *options, interval=interval)
        if self.best:
            results["best"] = best_arms(main, self.level, self.better)
        if self.constancy:
            results["constancy"] = constancy_test(trial, self.times, adjust=self.adjustment, curve=self.curve)
        return results

    def intervals(self, estimate: Estimate) -> dict[str, Any]:
        """The options of `to_frame`. A difference has no log scale, whatever was asked for ratios."""
        scale = "linear" if estimate.scale == "linear" else self.scale or estimate.scale
        return {"level": self.level, "scale": scale, "interval": self.interval, "simultaneous": self.simultaneous}

    def heading(self, estimate: Estimate) -> str:
        name = estimate.name[:1].upper() + estimate.name[1:]
        if "versus" in estimate.rows.names:
            formula = {"ratio": "arm / versus", "difference": "arm - versus", "log-ratio": "log of arm / versus"}
            name = f"{name} between arms ({formula[estimate.name]})"
        kind = "MOVER" if self.interval == "mover" else f"{self.intervals(estimate)['scale']}-scale"
        return f"{name}, with {'simultaneous ' * self.simultaneous}{100 * self.level:g}% {kind} intervals"

    def methods(self, trial: Trial, results: dict[str, Any]) -> list[str]:
        main = results[self.key]
        adjusted = trial.covariates if self.adjust is None else self.adjust
        scale = self.intervals(main)["scale"]
        text = [
            methods.of_estimation(trial, main.name, self.times, adjusted, self.by, self.curve),
            methods.of_intervals(self.level, scale, self.interval, self.simultaneous, main.ratio_counts is not None),
        ]
        if "contrast" in results:
            text.append(methods.of_contrast(results["contrast"].name, self.intervals(results["contrast"])["scale"]))
        if "noninferiority" in results:
            text.append(methods.of_noninferiority(results["noninferiority"], main, self.scale, self.interval))
        if self.best:
            text.append("An arm was ruled out as best where another beat it in a one-sided max-t test.")
        if self.constancy:
            text.append("Constancy was tested by chi-squared tests of the log relative risks across windows.")
        return text
