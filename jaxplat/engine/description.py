"""Sentences that say how an estimate was made, and nothing else. A report's methods are made of them."""

from __future__ import annotations

from ..base.errors import joined
from ..estimates.estimation import BY_DIFFERENTIATION
from ..measures import uses
from .question import Estimand, Question

PAPER = 'Huang and Luedtke, "Improved Efficiency for Cross-Arm Comparisons via Platform Designs"'


def described(question: Question, estimand: Estimand, used: uses.Uses) -> tuple[str, ...]:
    trial, grouping, protocol = question.trial, question.grouping, question.trial.protocol
    sentences = [f"Each active arm was compared with the controls ({trial.control})"]
    if len(trial.windows) > 1:
        source = "as stated" if protocol.stated else "as read from the data"
        sentences[0] += f" enrolled in the windows in which that arm was open, {source}"
    if protocol.eligible is not None:
        sentences.append("Only the controls who could have been randomized to an arm were its comparators")
    if protocol.weighting is not None:
        source = "as given" if protocol.weighting == "known" else "estimated by the arms' shares of each window"
        sentences.append(f"Participants were weighted by the inverse probability of their arm, {source}")
    name = estimand.quantity.name if estimand.known_as is not None else "analyst's own function of each comparison"
    when = f" at time{'s' * (len(question.times) > 1)} {joined(question.times.tolist())}" if question.timed else ""
    sentences.append(
        f"The measure of effect is the {name}{when}" + (f", for each level of {grouping.by}" if grouping.by else "")
    )
    sentences += [estimand.method] * bool(estimand.method)
    strata = [name for name in grouping.adjusted if name != grouping.by]
    if strata and used.standardizes:
        sentences.append(
            f"The {name} was standardized: each side was estimated within strata of {joined(strata)}, and "
            "averaged over "
            "those strata's shares among all participants in the arm's windows"
        )
    elif strata and used.stratifies:
        sentences.append(f"The {name} was stratified by {joined(strata)}")
    elif not question.baseline and not estimand.modelled:
        sentences.append(f"There was no adjustment for covariates in the {name}")
    if question.baseline:
        sentences.append(
            f"The {name} was adjusted for {joined(question.baseline)} by regressing its influence function on their "
            "chance imbalance between the arms, which leaves the estimand unchanged"
        )
    clustered = "" if trial.clusters is None else ", summed within clusters"
    sentences.append(f"{BY_DIFFERENTIATION}{clustered}, and so allows for shared controls ({PAPER})")
    given = "the working models' covariates" if estimand.modelled else "arm and stratum" if strata else "the arm"
    censoring = f" censoring that is independent of the event given {given}," * protocol.outcome.has_times
    sentences.append(
        f"The analysis assumes randomization within windows,{censoring} and, for comparisons between arms, that an "
        "arm's effect is the same in each of its windows"
    )
    return tuple(f"{sentence}." for sentence in sentences)
