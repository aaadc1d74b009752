"""Checking a design's fields, and writing them in one normal form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError, listing, one_of, shown, unknown, whole
from ..base.labels import plain

FORMAT = 1
KEYS = (
    "format",
    "name",
    "time_unit",
    "control",
    "outcome",
    "allocation",
    "cut",
    "target_events",
    "clock",
    "dropout",
    "arms",
    "strata",
    "windows",
)
_MOST_BREAKS = 100
_LARGEST_CELL = 10**9


def normalized(given: Mapping[str, Any], *, has_sampler: bool) -> dict[str, Any]:
    """The fields with defaults filled in, as plain data that TOML and JSON can hold."""
    given = _table(given, "the design", KEYS, required=("arms", "windows"))
    if whole("format", given.get("format", FORMAT), 1, 10**6) != FORMAT:
        raise InputError(f"This design has format {shown(given['format'])}; this jaxplat reads format {FORMAT}.")
    fields: dict[str, Any] = {"format": FORMAT}
    for key, default in (("name", ""), ("time_unit", ""), ("control", "control")):
        fields[key] = _text(given.get(key, default), key, may_be_empty=key != "control")
    for key, choices in (
        ("outcome", ("time-to-event", "binary")),
        ("allocation", ("fixed", "randomized")),
        ("clock", ("enrollment", "calendar")),
    ):
        fields[key] = given.get(key, choices[0])
        one_of(key, fields[key], choices)
    binary = fields["outcome"] == "binary"
    if binary and (
        timed := [k for k in ("cut", "target_events", "dropout") if k in given] + ["event_times"] * has_sampler
    ):
        raise InputError(f"A binary outcome has no follow-up, so leave out {listing(timed)}.")
    if not binary and not {"cut", "target_events"} & set(given):
        raise InputError("The design needs cut (the calendar time of the analysis), target_events, or both.")
    if "cut" in given:
        fields["cut"] = _number(given["cut"], "cut", positive=True)
    if "dropout" in given:
        fields["dropout"] = _dropout(given["dropout"], "dropout")

    arms = _named(given["arms"], "arms", limits.ARMS)
    if fields["control"] in arms:
        raise InputError(f"The control, {shown(fields['control'])}, must not be listed among the arms.")
    if "strata" not in given and not has_sampler:
        raise InputError(
            "The design needs strata, with the control's " + ("risk" if binary else "hazard") + " in each."
        )
    strata = _named(given.get("strata", {"all": {}}), "strata", limits.COVARIATE_LEVELS)
    windows = _windows(given["windows"], list(arms), list(strata), binary)
    limits.check((len(arms) + 1) * len(strata) * len(windows), limits.CELLS // 100, "arm-by-window-by-stratum cells")
    fields["arms"] = {name: _arm(arm, f"arms.{name}", len(windows), binary, has_sampler) for name, arm in arms.items()}
    fields["strata"] = {name: _stratum(z, f"strata.{name}", binary, has_sampler) for name, z in strata.items()}
    fields["windows"] = windows
    if "target_events" in given:
        size = sum(w["control_size"] + sum(sizes_in(w).values()) for w in windows)
        fields["target_events"] = whole("target_events", given["target_events"], 1, size)
    _check_together(fields, "clock" in given)
    return fields


def sizes_in(window: Mapping[str, Any]) -> dict[str, int]:
    """Each open arm's size in a normalized window."""
    sizes = window["per_arm"]
    return dict(sizes) if isinstance(sizes, dict) else dict.fromkeys(window["arms"], sizes)


def _check_together(fields: dict[str, Any], clock_given: bool) -> None:
    if not clock_given and any(stratum.get("breaks") for stratum in fields["strata"].values()):
        raise InputError(
            'The hazards have breaks, so say what they are measured on: clock = "calendar" or "enrollment".'
        )
    for name, arm in fields["arms"].items():
        opens = [window["start"] for window in fields["windows"] if name in window["arms"]]
        if not opens:
            raise InputError(f"Arm {shown(name)} is open in no window.")
        if min(opens) >= fields.get("cut", math.inf):
            raise InputError(f"cut is {fields['cut']:g}, before arm {shown(name)} opens at {min(opens):g}.")
        if fields["outcome"] == "binary":
            highest = max(arm.get("by_window") or [arm["relative_risk"]]) * max(
                z["risk"] for z in fields["strata"].values()
            )
            if highest > 1:
                raise InputError(f"The relative risk of arms.{name} gives a risk of {highest:g}, which is above 1.")
        if "competing_hazard_ratio" in arm and not any(z.get("competing_rate") for z in fields["strata"].values()):
            raise InputError(f"arms.{name} has a competing_hazard_ratio, but no stratum has a competing_rate.")


def _arm(arm: Any, where: str, windows: int, binary: bool, has_sampler: bool) -> dict[str, Any]:
    ratio = "relative_risk" if binary else "hazard_ratio"
    effects = [] if has_sampler else [ratio, "by_window"]
    keys = effects + ([] if binary or has_sampler else ["breaks"]) + ([] if binary else ["competing_hazard_ratio"])
    arm = _table({ratio: arm} if isinstance(arm, Real) else arm, where, keys, has_sampler=has_sampler)
    if effects and sum(key in arm for key in effects) != 1:
        raise InputError(f"{where} needs either {ratio} or by_window.")
    result: dict[str, Any] = {}
    if "by_window" in arm:
        if "breaks" in arm:
            raise InputError(f"{where}: breaks go with a list in hazard_ratio, not with by_window.")
        result["by_window"] = _numbers(arm["by_window"], f"{where}.by_window", windows, "one for each window")
    elif "breaks" in arm:
        result = _pieces(arm, where, ratio)
    elif ratio in arm:
        hint = " For a list, give breaks (waning) or use by_window." if isinstance(arm[ratio], list) else ""
        result[ratio] = _number(arm[ratio], f"{where}.{ratio}", hint=hint)
    if "competing_hazard_ratio" in arm:
        result["competing_hazard_ratio"] = _number(arm["competing_hazard_ratio"], f"{where}.competing_hazard_ratio")
    return result


def _stratum(stratum: Any, where: str, binary: bool, has_sampler: bool) -> dict[str, Any]:
    if binary:
        risk = _number(_table(stratum, where, ["risk"], required=["risk"])["risk"], f"{where}.risk")
        if risk > 1:
            raise InputError(f"{where}.risk is {risk:g}, but a risk is at most 1.")
        return {"risk": risk}
    hazard = [] if has_sampler else ["breaks", "rates", "rate"]
    stratum = _table(stratum, where, [*hazard, "dropout", "competing_rate"], has_sampler=has_sampler)
    if hazard and (("rate" in stratum) == ("rates" in stratum) or {"rate", "breaks"} <= set(stratum)):
        raise InputError(f"{where} needs either rate, or breaks and rates.")
    result: dict[str, Any] = {}
    if "rate" in stratum:
        result = {"breaks": [], "rates": [_number(stratum["rate"], f"{where}.rate")]}
    elif hazard:
        result = _pieces(stratum, where, "rates")
    if "dropout" in stratum:
        result["dropout"] = _dropout(stratum["dropout"], f"{where}.dropout")
    if "competing_rate" in stratum:
        result["competing_rate"] = _number(stratum["competing_rate"], f"{where}.competing_rate")
    return result


def _pieces(table: Mapping[str, Any], where: str, key: str) -> dict[str, Any]:
    breaks = _numbers(table.get("breaks", []), f"{where}.breaks")
    limits.check(len(breaks), _MOST_BREAKS, f"breaks in {where}")
    if any(b <= a for a, b in itertools.pairwise([0.0, *breaks])):
        raise InputError(f"{where}.breaks must be positive and increasing, not {breaks}.")
    return {"breaks": breaks, key: _numbers(table[key], f"{where}.{key}", len(breaks) + 1, "one more than its breaks")}


def _dropout(dropout: Any, where: str) -> dict[str, float]:
    dropout = _table(dropout, where, ["uniform", "rate"])
    if len(dropout) > 1:
        raise InputError(f"{where} takes either uniform or rate, not both.")
    return {key: _number(value, f"{where}.{key}", positive=key == "uniform") for key, value in dropout.items()}


def _windows(given: Any, arms: list[str], strata: list[str], binary: bool) -> list[dict[str, Any]]:
    if not isinstance(given, list | tuple) or not given:
        raise InputError("windows must be a list of one or more tables; in TOML, each starts with [[windows]].")
    limits.check(len(given), limits.WINDOWS, "windows")
    windows: list[dict[str, Any]] = []
    for number, window in enumerate(given, start=1):
        where = f"window {number}"
        keys = ["name", "start", "end", "per_arm", "control_size", "arms", "strata"]
        window = _table(window, where, keys, required=["per_arm"] + ["end"] * (not binary))
        start = _number(window.get("start", windows[-1]["end"] if windows else 0), f"start of {where}")
        end = _number(window.get("end", start + 1), f"end of {where}")
        if end <= start:
            raise InputError(f"The end of {where}, {end:g}, must come after its start, {start:g}.")
        name = {"name": _text(window["name"], f"name of {where}")} if "name" in window else {}
        sizes = _sizes(window, where, arms)
        windows.append(
            {**name, "start": start, "end": end, **sizes, "strata": _mix(window.get("strata"), where, strata)}
        )
    names = [window["name"] for window in windows if "name" in window]
    if names and len(set(names)) != len(windows):
        raise InputError("Give every window a different name, or none a name.")
    return windows


def _sizes(window: Mapping[str, Any], where: str, arms: list[str]) -> dict[str, Any]:
    per_arm = window["per_arm"]
    listed = window.get("arms", list(per_arm) if isinstance(per_arm, Mapping) else arms)
    if not isinstance(listed, list | tuple) or not listed:
        raise InputError(f"arms of {where} must be a list of one or more arms.")
    for arm in listed:
        if arm not in arms:
            raise InputError(f"In {where}: {unknown('arm', arm, arms)}")
        if listed.count(arm) > 1:
            raise InputError(f"Arm {shown(arm)} is listed twice in {where}.")
    if isinstance(per_arm, Mapping):
        if "control_size" not in window:
            raise InputError(f"In {where}, per_arm is a table, so give control_size too.")
        per_arm = _table(per_arm, f"per_arm of {where}", listed, required=listed)
        per_arm = {arm: whole(f"per_arm.{arm} of {where}", per_arm[arm], 1, _LARGEST_CELL) for arm in listed}
    else:
        per_arm = whole(f"per_arm of {where}", per_arm, 1, _LARGEST_CELL)
    control = whole(f"control_size of {where}", window.get("control_size", per_arm), 0, _LARGEST_CELL)
    return {"per_arm": per_arm, "control_size": control, "arms": list(listed)}


def _mix(mix: Any, where: str, strata: list[str]) -> dict[str, float]:
    if mix is None and len(strata) > 1:
        raise InputError(f"With several strata, {where} needs strata: the share of each.")
    mix = _table({strata[0]: 1} if mix is None else mix, f"strata of {where}", strata)
    shares = {name: _number(share, f"strata.{name} of {where}") for name, share in mix.items()}
    if abs(sum(shares.values()) - 1) > 1e-5:
        raise InputError(f"The strata shares of {where} sum to {sum(shares.values()):g}, not to 1.")
    return shares


def _table(
    value: Any, where: str, keys: Sequence[str], required: Sequence[str] = (), has_sampler: bool = False
) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"Expected a table with {listing(keys, quote=False)} for {where}, not {value!r:.60}.")
    for key in value:
        if key not in keys:
            why = " With event_times, that function sets the event hazard." if has_sampler else ""
            raise InputError(f"In {where}: {unknown('key', key, keys)}{why}")
    present = {key: item.tolist() if isinstance(item, np.ndarray) else plain(item) for key, item in value.items()}
    if absent := [key for key in required if present.get(key) is None]:
        raise InputError(f"In {where}: {listing(absent)} must be given.")
    return {key: item for key, item in present.items() if item is not None}


def _named(value: Any, where: str, most: int) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"{where} must be a table with one or more named entries.")
    limits.check(len(value), most, where)
    return {_text(name, f"Each name in {where}"): entry for name, entry in value.items()}


def _text(value: Any, where: str, *, may_be_empty: bool = False) -> str:
    if not isinstance(value, str) or not (value.strip() or may_be_empty):
        raise InputError(f"{where} must be text, not {value!r:.60}.")
    return str(value)


def _number(value: Any, where: str, *, positive: bool = False, hint: str = "") -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not 0 <= float(value) < 1e300
        or (positive and not value)
    ):
        bound = "above 0" if positive else "of 0 or more"
        raise InputError(f"{where} must be a finite number {bound}, not {value!r:.60}.{hint}")
    return float(value)


def _numbers(values: Any, where: str, count: int | None = None, why: str = "") -> list[float]:
    if not isinstance(values, list | tuple) or count not in (None, len(values)):
        wanted = "numbers" if count is None else f"{count} numbers, {why}"
        raise InputError(f"{where} must be a list of {wanted}, not {values!r:.80}.")
    return [_number(value, where) for value in values]
