"""Methods paragraphs that say what was done, and nothing else."""

from __future__ import annotations

from collections.abc import Sequence

from ..base.errors import joined
from ..design.design import Design
from ..estimates.estimate import Estimate
from ..inference.noninferiority.decision import threshold_is_on_log_scale
from ..inference.noninferiority.result import NoninferiorityTest
from ..trials.trial import Trial

PAPER = 'Huang and Luedtke, "Improved Efficiency for Cross-Arm Comparisons via Platform Designs"'


def of_estimation(
    trial: Trial, measure: str, times: Sequence[float] | None, adjusted: Sequence[str], by: str | None, curve: str
) -> str:
    protocol = trial.protocol
    sentences = [f"Each active arm was compared with the controls ({trial.control})"]
    if len(trial.windows) > 1:
        source = "as stated" if protocol.stated else "as read from the data"
        sentences[0] += f" enrolled in the windows in which that arm was open, {source}"
    when = "" if times is None else f" at time{'s' * (len(set(times)) > 1)} {joined(sorted(set(times)))}"
    sentences.append(f"The measure of effect is the {measure}{when}" + (f", for each level of {by}" if by else ""))
    if not protocol.outcome.has_times and curve == "kaplan-meier":
        sentences.append("Risks are proportions with the event")
    elif protocol.schema.causes and "risk" in measure:
        rivals = joined(protocol.schema.causes[1:])
        sentences.append(f"Risks are Aalen-Johansen cumulative incidences, with events coded {rivals} as competing")
    else:
        sentences.append(f"Survival was estimated by the {curve.title()} method")
    if adjusted:
        sentences.append(
            f"Curves were fitted within strata of {joined(adjusted)}, and averaged over those strata's shares among "
            "all participants in the arm's windows"
        )
    else:
        sentences.append("There was no adjustment for covariates")
    clustered = "" if trial.clusters is None else ", summed within clusters"
    sentences.append(
        f"The joint covariance comes from influence functions found by automatic differentiation{clustered}, and "
        f"so allows for shared controls ({PAPER})"
    )
    censoring = " censoring that is independent of the event given arm and stratum," * protocol.outcome.has_times
    sentences.append(
        f"The analysis assumes randomization within windows,{censoring} and, for comparisons between arms, that an "
        "arm's effect is the same in each of its windows"
    )
    return ". ".join(sentences) + "."


def of_intervals(level: float, scale: str, interval: str | None, simultaneous: bool, has_counts: bool) -> str:
    kind = (
        "MOVER intervals from effective event counts" if interval == "mover" else f"Wald intervals on the {scale} scale"
    )
    text = f"Intervals are {100 * level:g}% {kind}"
    if has_counts and interval != "mover":
        text += ", except that an arm with no events gets a MOVER interval"
    if simultaneous:
        return f"{text}. They hold for all rows of a table at once (max-t), and p-values are adjusted to match."
    return f"{text}. They are not adjusted for multiplicity."


def of_contrast(name: str, scale: str) -> str:
    return f"Arms were contrasted by the {name} of their estimates, with the delta method on the {scale} scale."


def of_noninferiority(test: NoninferiorityTest, estimate: Estimate, scale: str | None, interval: str | None) -> str:
    margins = test.rows.levels("margin")
    text = (
        f"Noninferiority of {test.candidate} to every other arm was tested by the {test.method} test at one-sided "
        f"level {test.alpha:g}, with {test.better} values better and a {test.contrast} margin of {joined(margins)}"
    )
    text += "" if test.threshold is None else f", together with the threshold {test.threshold:g}"
    if test.method != "intersection":
        return f"{text}; its statistic was referred to chi-squared on {1 + len(test.rivals)} degrees of freedom."
    if interval == "mover":
        return f"{text}; the marginal tests invert MOVER limits."
    log_threshold = test.threshold is not None and threshold_is_on_log_scale(estimate, test.threshold, scale)
    on_log = ["the threshold"] * log_threshold + ["ratios"] * (test.contrast == "ratio")
    on_scale = "the linear scale" if scale == "linear" or not on_log else f"the log scale for {joined(on_log)}"
    return f"{text}; the marginal tests are Wald tests, on {on_scale}."


def of_simulation(design: Design, replicates: int, seed: int) -> str:
    sizes = "fixed" if design.allocation == "fixed" else "randomized within windows"
    return (
        f"{replicates:,} trials were drawn from the design with seed {seed}, with arm sizes {sizes}, and each was "
        "analyzed as real data would be. True values come from the design's population without censoring, by "
        "quadrature. A replicate with no interval is counted as failed and left out of that row's other figures; a "
        "test that failed counts as not rejecting. Columns that end in _mcse are Monte Carlo standard errors."
    )
