"""A design in words and tables: who enrolls when, and what is assumed to happen to them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import capitalized, joined
from ..design.design import Design, expected_sizes
from ..design.model import could_get
from ..design.scenarios import ByScenario
from ..results import in_print
from .draft import Draft

Path = tuple[Any, ...]
_LABELS = ("format", "name", "time_unit", "control")
_IN_THE_PROSE = ("allocation", "cut", "target_events", "outcome")
_IN_THE_TIMELINE = ("name", "start", "end", "per_arm", "control_size", "arms")
_RESTRICTED = (
    "Some strata are not eligible for every arm, as the assumptions say, and are randomized among the others. So the "
    "numbers are expected ones, and an arm is compared only with controls who were eligible for it."
)
_WORDS = {
    "rate": "hazard",
    "rates": "hazard",
    "risk": "risk",
    "sd": "standard deviation",
    "breaks": "times at which the hazard or its ratio changes",
    "shape": "Weibull shape",
    "competing_rate": "hazard of the competing event",
    "probabilities": "probability of each level",
    "eligible": "eligible strata",
    "by_window": "effect in each window",
    "per_arm": "participants per arm",
    "control_size": "controls",
    "strata": "share of stratum",
    "cut": "time of the analysis",
    "clock": "time scale of the hazards",
    "delay": "time until the outcome is known",
    "correlation": "correlation of the endpoints, in a normal copula",
    "first_of": "the first of",
    "uniform": "uniform, up to",
    "baseline": "baseline columns",
}


def add_design(draft: Draft, designs: ByScenario[Design]) -> None:
    """The first scenario's. The assumptions say how the others differ."""
    design = next(iter(designs.values()))
    sizes, unit = expected_sizes(design), f" {design.time_unit}".rstrip()
    arms, windows = list(design.arms), sizes.shape[1]
    measured = (
        joined([f"{x.name} ({x.outcome.name})" for x in design.model.protocol.endpoints]) if design.endpoints else ""
    )
    ends = [f"when there have been {design.target_events} events"] if design.target_events else []
    ends += [f"{design.cut:g}{unit} after the start" if unit else f"at time {design.cut:g}"] if design.cut else []
    is_restricted = not could_get(design.model.protocol).all()
    is_named = design.control.lower() != "control"
    text = [
        f"The trial compares {len(arms)} active arm{'s' * (len(arms) > 1)}, {joined(arms)}, with "
        f"{'a shared control' if len(arms) > 1 else 'a control'}{f', {design.control}' * is_named}.",
        f"It enrolls up to {design.participants:,} participants{f' in {windows} windows' * (windows > 1)}, "
        + (
            "in the numbers below."
            if design.allocation == "fixed"
            else "randomized in proportion to the numbers below."
        ),
        _RESTRICTED * is_restricted,
        "Each arm is compared only with the controls who enroll while it is open." * (windows > 1),
        f"The endpoints are {measured}." if measured else f"It has {design.model.protocol.outcome.described}.",
        f"Follow-up ends {' or '.join(ends)}{', whichever comes first' * (len(ends) > 1)}." * bool(ends),
        "This is the first scenario, and the assumptions say how the others differ." * (len(designs) > 1),
    ]
    starts, stops = window_dates(design).T
    timeline = pd.DataFrame(
        {"Window": sizes.columns, "From": [f"{x:g}" for x in starts], "To": [f"{x:g}" for x in stops]}
    )
    counts = sizes.T.reset_index(drop=True).rename(columns=str)
    timeline = pd.concat([timeline, counts, counts.sum(axis="columns").rename("Total")], axis="columns")
    draft.add("Design", " ".join(filter(None, text)), timeline)
    draft.add_figure("Design", design.plot, "The planned participants in each arm and window.")
    every = json.dumps([each.to_dict() for each in designs.values()], sort_keys=True, default=str)
    draft.record.facts["SHA-256 of the designs"] = hashlib.sha256(every.encode()).hexdigest()


def window_dates(design: Design) -> np.ndarray:
    """Each window's start and end."""
    return np.column_stack([design.model.numbers.start, design.model.numbers.end])


def add_assumptions(draft: Draft, designs: ByScenario[Design]) -> None:
    values = [dict(_flattened(design.to_dict())) for design in designs.values()]
    paths = [path for path in dict.fromkeys(path for own in values for path in own) if path[0] not in _LABELS]
    differ = [path for path in paths if len({own.get(path) for own in values}) > 1]
    first = next(iter(designs.values()))
    common = [(_in_words(path), values[0][path]) for path in paths if path not in differ and not _is_told(path, first)]
    per = f"Times are in {first.time_unit}, and any hazards are on that scale. " * bool(first.time_unit)
    own = " The outcomes are drawn by the analyst's own function." * (first.sampler is not None)
    draft.add("Assumptions", f"{per}Enrollment is uniform within each window.{own}")
    if common:
        draft.add("Assumptions", pd.DataFrame(common, columns=["Assumption", "Value"]))
    if differ:
        labels = in_print.in_words(pd.DataFrame([designs.labels_of(key) for key in designs]), len(designs.columns))
        table = pd.DataFrame(
            [[own.get(path, "") for path in differ] for own in values], columns=list(map(_in_words, differ))
        )
        draft.add("Assumptions", "The scenarios differ as follows.", pd.concat([labels, table], axis="columns"))


def _is_told(path: Path, design: Design) -> bool:
    """Whether the section on the design says it already, or it has no bearing."""
    if path[0] == "windows":
        return path[2] in _IN_THE_TIMELINE or (path[2] == "strata" and len(design.strata) == 1)
    has_breaks = any(each[-1] == "breaks" and "strata" in each for each, _ in _flattened(design.to_dict()))
    return path[0] in _IN_THE_PROSE or path[::2] == ("endpoints", "outcome") or (path[0] == "clock" and not has_breaks)


def _flattened(value: Any, path: Path = ()) -> Iterator[tuple[Path, str]]:
    if path == ("windows",):
        value = {window.get("name", number): window for number, window in enumerate(value, 1)}
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flattened(inner, (*path, key))
    elif value is not None and value != []:
        yield path, _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ("; " if isinstance(value[0], list) else ", ").join(map(_text, value))
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _in_words(path: Path) -> str:
    """Such as "Arm A: hazard ratio". After a table's name comes a label of the user's, which stays as it is."""
    head, *rest = path
    if head == "endpoints":
        return f"{rest[0]}. {_in_words(tuple(rest[1:]))}"
    whose = {"arms": "Arm {}", "strata": "Control in stratum {}", "windows": "Window {}"}.get(head)
    if whose is None:
        return capitalized(" ".join(map(_word, path)))
    label, field, *inner = rest
    return f"{whose.format(label)}: {' '.join([_word(field), *map(_word if field == 'dropout' else str, inner)])}"


def _word(field: str) -> str:
    return _WORDS.get(field, field.replace("_", " "))
