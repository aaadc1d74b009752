"""A design's fields, checked, and in one normal form. The order of the fields is that of a saved design."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple, Self

import pydantic
from pydantic import ValidationInfo, model_validator

from ..base import limits
from ..base.errors import InputError, listing, one_of, shown, unknown, whole
from ..base.labels import as_list
from ..trials.outcomes import BINARY, CONTINUOUS, ORDINAL, OUTCOMES, TIME_TO_EVENT
from .values import KEYS, Complaint, Name, Number, Positive, Text, explained, number, numbers, size, table

FORMAT = 1
EFFECTS = {
    "time-to-event": "hazard_ratio",
    "binary": "relative_risk",
    "continuous": "difference",
    "ordinal": "odds_ratio",
}
_IN_A_STRATUM = {"time-to-event": "hazard", "binary": "risk", "continuous": "mean and sd", "ordinal": "probabilities"}
_NUMBERS_ON_TOP = ("format", "cut", "target_events", "delay")
_MOST_BREAKS = 100
_CHOICES = {"outcome": OUTCOMES, "allocation": ("fixed", "randomized"), "clock": ("enrollment", "calendar")}


class _Setting(NamedTuple):
    """What a part of a design must know of the whole."""

    outcome: str
    sampler: str  # the name of the user's function, if there is one
    arms: list[str]
    strata: list[str]
    windows: int

    @property
    def timed(self) -> bool:
        return OUTCOMES[self.outcome].has_times

    @property
    def why_no_hazard(self) -> str:
        return (
            f" With {self.sampler}, that function sets the {'event hazard' if self.timed else 'outcome'}."
            if self.sampler
            else ""
        )


class _Fields(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Dropout(_Fields):
    uniform: Positive | None = None
    rate: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_kind(cls, given: Any) -> Any:
        if len(given := table(given, ["uniform", "rate"])) > 1:
            raise Complaint(lambda at: f"{at} takes either uniform or rate, not both.")
        return given


class Arm(_Fields):
    by_window: tuple[float, ...] | None = None
    breaks: tuple[float, ...] | None = None
    hazard_ratio: float | tuple[float, ...] | None = None  # with `breaks`, one for each piece
    relative_risk: float | None = None
    difference: float | None = None
    odds_ratio: float | None = None
    competing_hazard_ratio: Number | None = None
    eligible: tuple[str, ...] | None = None

    @property
    def waning(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The breaks and levels of the part of the ratio that changes with time since enrollment."""
        return (self.breaks, self.hazard_ratio) if self.breaks else ((), (1.0,))  # type: ignore[return-value]

    @property
    def constant_ratio(self) -> float:
        """The rest of the ratio, or the difference, where it is the same in every window."""
        ratio = next(
            (x for x in (self.hazard_ratio, self.relative_risk, self.difference, self.odds_ratio) if x is not None),
            None,
        )
        return 1.0 if ratio is None or self.breaks else ratio[0] if isinstance(ratio, tuple) else ratio

    @model_validator(mode="before")
    @classmethod
    def _one_effect(cls, given: Any, info: ValidationInfo) -> Any:
        setting = _setting(info)
        ratio, signed = EFFECTS[setting.outcome], setting.outcome == CONTINUOUS.name
        effects = [] if setting.sampler else [ratio, "by_window"]
        keys = effects + (["breaks"] * bool(effects) + ["competing_hazard_ratio"]) * setting.timed + ["eligible"]
        arm = table({ratio: given} if isinstance(given, Real) else given, keys, why=setting.why_no_hazard)
        if effects and sum(key in arm for key in effects) != 1:
            raise Complaint(lambda at: f"{at} needs either {ratio} or by_window.")
        if "eligible" in arm:
            listed = arm["eligible"] = as_list(arm["eligible"])
            if strangers := [name for name in listed if name not in setting.strata] or [None] * (not listed):
                raise Complaint(lambda at: f"In {at}.eligible: {unknown('stratum', strangers[0], setting.strata)}")
        if "by_window" in arm:
            if "breaks" in arm:
                raise Complaint(lambda at: f"{at}: breaks go with a list in hazard_ratio, not with by_window.")
            arm["by_window"] = numbers(
                arm["by_window"], "by_window", count=setting.windows, why="one for each window", signed=signed
            )
        elif "breaks" in arm:
            arm |= _pieces(arm, ratio)
        elif ratio in arm:
            hint = " For a list, give breaks (waning) or use by_window." if isinstance(arm[ratio], list) else ""
            arm[ratio] = number(arm[ratio], ratio, hint=hint, signed=signed, positive=ratio == "odds_ratio")
        return arm


class Stratum(_Fields):
    risk: float | None = None
    breaks: tuple[float, ...] | None = None
    rates: tuple[float, ...] | None = None
    dropout: Dropout | None = None
    competing_rate: Number | None = None
    mean: float | None = None
    sd: float | None = None
    probabilities: tuple[float, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_hazard(cls, given: Any, info: ValidationInfo) -> Any:
        setting = _setting(info)
        if setting.sampler and not setting.timed:
            return table(given, [], why=setting.why_no_hazard)
        if setting.outcome == CONTINUOUS.name:
            given = table(given, ["mean", "sd"], ["mean", "sd"])
            return {"mean": number(given["mean"], "mean", signed=True), "sd": number(given["sd"], "sd", positive=True)}
        if setting.outcome == ORDINAL.name:
            shares = numbers(table(given, ["probabilities"], ["probabilities"])["probabilities"], "probabilities")
            if abs(sum(shares) - 1) > 1e-5 or not 2 <= len(shares) <= limits.LEVELS:
                raise Complaint(
                    lambda at: (
                        f"{at}.probabilities must be 2 to {limits.LEVELS} that sum to 1, not {len(shares)} that "
                        f"sum to {sum(shares):g}."
                    )
                )
            return {"probabilities": shares}
        if setting.outcome == BINARY.name:
            if (risk := number(table(given, ["risk"], ["risk"])["risk"], "risk")) > 1:
                raise Complaint(lambda at: f"{at}.risk is {risk:g}, but a risk is at most 1.")
            return {"risk": risk}
        hazard = [] if setting.sampler else ["breaks", "rates", "rate"]
        stratum = table(given, [*hazard, "dropout", "competing_rate"], why=setting.why_no_hazard)
        if hazard and (("rate" in stratum) == ("rates" in stratum) or {"rate", "breaks"} <= set(stratum)):
            raise Complaint(lambda at: f"{at} needs either rate, or breaks and rates.")
        if "rate" in stratum:
            stratum |= {"breaks": (), "rates": (number(stratum.pop("rate"), "rate"),)}
        return stratum | (_pieces(stratum, "rates") if hazard else {})


class Window(_Fields):
    name: Name | None = None
    start: float
    end: float
    per_arm: int | dict[str, int]
    control_size: int
    arms: tuple[str, ...]
    strata: dict[str, float]

    @property
    def sizes(self) -> dict[str, int]:
        """Each open arm's size."""
        return self.per_arm if isinstance(self.per_arm, dict) else dict.fromkeys(self.arms, self.per_arm)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, given: Any, info: ValidationInfo) -> Any:
        setting = _setting(info)
        keys = ["name", "start", "end", "per_arm", "control_size", "arms", "strata"]
        window = table(given, keys, ["per_arm"] + ["end"] * setting.timed)
        start = number(window["start"], "start")
        if (end := number(window.get("end", start + 1), "end")) <= start:
            raise Complaint(lambda at: f"The end of {at}, {end:g}, must come after its start, {start:g}.")
        sizes = _sizes(window, setting.arms)
        return window | {"start": start, "end": end, **sizes, "strata": _mix(window.get("strata"), setting.strata)}


class Spec(_Fields):
    format: int = FORMAT
    name: Text = ""
    time_unit: Text = ""
    control: Name = "control"
    outcome: str = "time-to-event"
    allocation: Literal["fixed", "randomized"] = "fixed"
    clock: Literal["enrollment", "calendar"] = "enrollment"
    cut: Positive | None = None
    dropout: Dropout | None = None
    arms: dict[str, Arm]
    strata: dict[str, Stratum]
    windows: tuple[Window, ...]
    target_events: int | None = None
    delay: Number | None = None
    levels: tuple[str | int | float, ...] | None = None
    baseline: tuple[str, ...] | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any], *, sampler: str) -> Self:
        """From the fields as a user gives them."""
        try:
            fields = _with_top_level_checked(given, sampler)
        except Complaint as complaint:
            raise InputError(complaint.message("the design")) from None
        target, outcome = fields.pop("target_events", None), fields.get("outcome", TIME_TO_EVENT.name)
        setting = _Setting(outcome, sampler, list(fields["arms"]), list(fields["strata"]), len(fields["windows"]))
        try:
            spec = cls.model_validate(fields, context=setting)
        except pydantic.ValidationError as error:
            raise explained(error) from None
        # This comes after the tables' own checks, which find a cut that was typed below one of them.
        if OUTCOMES[outcome].has_times and spec.cut is None and target is None:
            raise InputError("The design needs cut (the calendar time of the analysis), target_events, or both.")
        if target is not None:
            spec = spec.model_copy(update={"target_events": whole("target_events", target, 1, spec.participants)})
        spec._check_together(clock_given="clock" in fields)
        return spec

    @classmethod
    def unchecked(cls, fields: Mapping[str, Any]) -> Self:
        """From the fields of a checked one, in which tracers or fractions have taken the place of some numbers."""

        def part(kind: Any, given: Mapping[str, Any]) -> Any:
            dropout = {"dropout": Dropout.model_construct(**given["dropout"])} if "dropout" in given else {}
            return kind.model_construct(
                **{name: tuple(x) if isinstance(x, list) else x for name, x in given.items()} | dropout
            )

        strata = {name: {"rates": [z["rate"]], **z} if "rate" in z else z for name, z in fields["strata"].items()}
        windows, end = [], 0.0
        for window in fields["windows"]:
            windows.append(part(Window, {"start": end, "control_size": window["per_arm"], **window}))
            end = window["end"]
        parts = {
            "arms": {name: part(Arm, arm) for name, arm in fields["arms"].items()},
            "strata": {name: part(Stratum, stratum) for name, stratum in strata.items()},
            "windows": windows,
        }
        return part(cls, {**fields, **parts})

    def to_dict(self) -> dict[str, Any]:
        """Plain data that TOML and JSON can hold."""
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def participants(self) -> int:
        return sum(window.control_size + sum(window.sizes.values()) for window in self.windows)

    @property
    def dropout_by_stratum(self) -> list[Dropout]:
        return [stratum.dropout or self.dropout or Dropout() for stratum in self.strata.values()]

    def _check_together(self, *, clock_given: bool) -> None:
        names = [window.name for window in self.windows if window.name]
        if names and len(set(names)) != len(self.windows):
            raise InputError("Give every window a different name, or none a name.")
        if not clock_given and any(stratum.breaks for stratum in self.strata.values()):
            raise InputError(
                'The hazards have breaks, so say what they are measured on: clock = "calendar" or "enrollment".'
            )
        counts = {len(x) for x in (self.levels, *(z.probabilities for z in self.strata.values())) if x is not None}
        if len(counts) > 1:
            raise InputError("Every stratum needs one of its probabilities for each of the outcome's levels.")
        for name, arm in self.arms.items():
            opens = [window.start for window in self.windows if name in window.arms]
            if not opens:
                raise InputError(f"Arm {shown(name)} is open in no window.")
            if arm.eligible and not any(w.strata.get(z) for w in self.windows if name in w.arms for z in arm.eligible):
                raise InputError(f"Nobody in the windows of arm {shown(name)} is in a stratum that is eligible for it.")
            if min(opens) + (self.delay or 0) >= (self.cut or math.inf):
                raise InputError(
                    f"cut is {self.cut:g}, before arm {shown(name)} opens at {min(opens):g}"
                    + (" and its delay passes." if self.delay else ".")
                )
            highest = max(arm.by_window or [arm.constant_ratio]) * max(z.risk or 0 for z in self.strata.values())
            if highest > 1:
                raise InputError(f"The relative risk of arms.{name} gives a risk of {highest:g}, which is above 1.")
            if arm.competing_hazard_ratio is not None and not any(z.competing_rate for z in self.strata.values()):
                raise InputError(f"arms.{name} has a competing_hazard_ratio, but no stratum has a competing_rate.")


def _setting(info: ValidationInfo) -> _Setting:
    assert isinstance(info.context, _Setting)
    return info.context


def _with_top_level_checked(given: Mapping[str, Any], sampler: str) -> dict[str, Any]:
    """Everything that the parts' own checks rely on."""
    fields = table(given, KEYS, ("arms", "windows"))
    if whole("format", fields.get("format", FORMAT), 1, 10**6) != FORMAT:
        raise InputError(f"This design has format {shown(fields['format'])}; this jaxplat reads format {FORMAT}.")
    for key in _CHOICES.keys() & fields.keys():
        one_of(key, fields[key], _CHOICES[key])
    outcome = OUTCOMES[fields.get("outcome", TIME_TO_EVENT.name)]
    timed: list[str] = [
        key for key in ("cut", "target_events", "dropout") if key in fields and not (key == "cut" and "delay" in fields)
    ]
    if not outcome.has_times and (timed := timed + ["event_times"] * (sampler == "event_times")):
        raise InputError(f"{outcome.described.capitalize()} has no follow-up, so leave out {listing(timed)}.")
    if outcome.has_times and "delay" in fields:
        raise InputError(
            "delay is the time until an outcome without follow-up is known. With event times, leave it out."
        )
    if "levels" in fields:
        levels = fields["levels"] = as_list(fields["levels"])
        if outcome != ORDINAL or not 2 <= len(set(map(str, levels))) == len(levels) <= limits.LEVELS:
            raise InputError(
                f'levels are the 2 to {limits.LEVELS} different labels of an outcome that is "ordinal", lowest first.'
            )
    if "baseline" in fields:
        fields["baseline"] = as_list(fields["baseline"])
        if sampler != "generate":
            raise InputError("baseline names columns that generate= returns, so give that function too.")

    arms = _named(fields["arms"], "arms", limits.ARMS)
    if (control := fields.get("control", "control")) in list(arms):
        raise InputError(f"The control, {shown(control)}, must not be listed among the arms.")
    if "strata" not in fields and not sampler:
        raise InputError(f"The design needs strata, with the control's {_IN_A_STRATUM[outcome.name]} in each.")
    strata = _named(fields.get("strata", {"all": {}}), "strata", limits.COVARIATE_LEVELS)
    windows = _in_sequence(fields["windows"])
    limits.check((len(arms) + 1) * len(strata) * len(windows), limits.CELLS // 100, "arm-by-window-by-stratum cells")
    return fields | {"arms": arms, "strata": strata, "windows": windows}


def _named(value: Any, where: str, most: int) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{where} must be a table with one or more named entries.")
    limits.check(len(value), most, where)
    for name in KEYS:  # An arm may be given by its effect alone, so only a stratum is sure to be a table.
        if name in value and not isinstance(value[name], Mapping) and (where == "strata" or name in _NUMBERS_ON_TOP):
            raise InputError(
                f"{where} has an entry {shown(name)}, which is a key of the whole design. In a file it belongs above "
                f"the first table. If you do mean one of the {where}, give it as a table."
            )
    if bad := [name for name in value if not (isinstance(name, str) and name.strip())]:
        raise InputError(f"Each name in {where} must be text, not {bad[0]!r:.60}.")
    return {str(name): entry for name, entry in value.items()}


def _in_sequence(given: Any) -> list[Any]:
    """A window starts where the last one ended, unless it says otherwise."""
    if not isinstance(given, list | tuple) or not given:
        raise InputError("windows must be a list of one or more tables; in TOML, each starts with [[windows]].")
    limits.check(len(given), limits.WINDOWS, "windows")
    windows, end = [], 0
    for window in given:
        if isinstance(window, Mapping):
            start = end if window.get("start") is None else window["start"]
            end = window.get("end") or (start + 1 if isinstance(start, Real) else 0)  # type: ignore[assignment]
            window = {**window, "start": start}
        windows.append(window)
    return windows


def _pieces(given: Mapping[str, Any], key: str) -> dict[str, Any]:
    breaks = numbers(given.get("breaks", []), "breaks")
    if len(breaks) > _MOST_BREAKS:
        raise Complaint(lambda at: f"There are {len(breaks):,} breaks in {at}; the limit is {_MOST_BREAKS}.")
    if any(b <= a for a, b in itertools.pairwise([0.0, *breaks])):
        raise Complaint(lambda at: f"{at}.breaks must be positive and increasing, not {list(breaks)}.")
    return {"breaks": breaks, key: numbers(given[key], key, count=len(breaks) + 1, why="one more than its breaks")}


def _sizes(window: Mapping[str, Any], arms: list[str]) -> dict[str, Any]:
    per_arm = window["per_arm"]
    listed = window.get("arms", list(per_arm) if isinstance(per_arm, Mapping) else arms)
    if not isinstance(listed, list | tuple) or not listed:
        raise Complaint(lambda at: f"arms of {at} must be a list of one or more arms.")
    if strangers := [arm for arm in listed if arm not in arms]:
        raise Complaint(lambda at: f"In {at}: {unknown('arm', strangers[0], arms)}")
    if twice := [arm for arm in listed if listed.count(arm) > 1]:
        raise Complaint(lambda at: f"Arm {shown(twice[0])} is listed twice in {at}.")
    if isinstance(per_arm, Mapping):
        if "control_size" not in window:
            raise Complaint(lambda at: f"In {at}, per_arm is a table, so give control_size too.")
        per_arm = table(per_arm, listed, listed, "per_arm")
        per_arm = {arm: size(per_arm[arm], "per_arm", arm) for arm in listed}
    else:
        per_arm = size(per_arm, "per_arm")
    control = size(window.get("control_size", per_arm), "control_size", least=0)
    return {"per_arm": per_arm, "control_size": control, "arms": listed}


def _mix(mix: Any, strata: list[str]) -> dict[str, float]:
    if mix is None and len(strata) > 1:
        raise Complaint(lambda at: f"With several strata, {at} needs strata: the share of each.")
    given = table({strata[0]: 1} if mix is None else mix, strata, (), "strata")
    shares = {name: number(share, "strata", name) for name, share in given.items()}
    if abs(sum(shares.values()) - 1) > 1e-5:
        raise Complaint(lambda at: f"The strata shares of {at} sum to {sum(shares.values()):g}, not to 1.")
    return shares
