"""`--vary`, which turns the design of `simulate` or `plan` into a grid."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any

from ..base.errors import InputError, shown
from ..design.design import Design
from ..design.scenarios import Scenarios

_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")


def add_vary_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="append",
        metavar="KEY=V1,V2",
        help="try each value of a key of the design file, such as arms.A.hazard_ratio=0.6,0.8, or of scale; "
        "repeat it for a grid",
    )


def grid_of(design: Design, options: Sequence[str]) -> Scenarios:
    values: dict[str, list[Any]] = {}
    for option in options:
        key, _, listed = (part.strip() for part in option.rpartition("="))
        items = [item.strip() for item in listed.split(",")]
        if not key or not all(items):
            raise InputError(f"--vary takes KEY=V1,V2 such as arms.A.hazard_ratio=0.6,0.8, not {shown(option)}.")
        if key in values:
            raise InputError(f"--vary names {shown(key)} twice; list its values once, with commas between them.")
        values[key] = list(map(_number_or_text, items))
    return design.grid(values)


def _number_or_text(text: str) -> Any:
    try:
        return int(text) if _WHOLE.fullmatch(text) else float(text)
    except ValueError:
        return text
