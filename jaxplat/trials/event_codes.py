"""Reading a trial's event column. No coding is guessed."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..base.columns import refuse, rows_named
from ..base.errors import InputError, listing, shown
from ..base.labels import Label, as_list, encode, folded
from ..compute.arrays import recoded

_YES_NO = {1.0: 1, "true": 1, "yes": 1, "t": 1, "y": 1, 0.0: 0, "false": 0, "no": 0, "f": 0, "n": 0}
_MOST_CAUSES = 20


def event_codes(
    column: pd.Series[Any], event_value: Any, censored_value: Any, competing: Any
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Codes (0 censored, 1 the event, 2 and up competing), and the causes' names if any compete."""
    codes, values = encode(column)
    name, competing = shown(column.name), list(dict.fromkeys(as_list(competing)))
    if len(competing) > _MOST_CAUSES:
        raise InputError(f"At most {_MOST_CAUSES} competing events can be declared; merge some.")
    events, censored = as_list(event_value), as_list(censored_value)
    stated = [*events, *censored, *competing]
    if len({_key(value) for value in stated}) < len(stated):
        raise InputError("event_value, censored_value and competing must name different codes.")
    meaning = {_key(v): 1 for v in events} | {_key(v): 0 for v in censored}
    meaning |= {_key(value): 2 + i for i, value in enumerate(competing)}
    present = dict.fromkeys(map(_key, values))
    if events and len(present) > 1 and not any(_key(value) in present for value in events):
        raise InputError(f"event_value is {listing(events)}, but column {name} holds only {listing(values)}.")

    undeclared = [key for key in present if key not in meaning]
    if not events:
        meaning |= {key: int(key) for key in undeclared if key in (0, 1)}
    elif len(undeclared) == 1 and not censored:
        meaning[undeclared[0]] = 0
    if unread := [i for i, value in enumerate(values) if _key(value) not in meaning]:
        advice = (
            "List every code for censoring with censored_value= (--censored-value), and those of competing events "
            "with competing= (--competing)."
        )
        if not events:
            advice = f"Use 0/1, true/false or yes/no, or name the event with event_value= (--event-value). {advice}"
        raise InputError(
            f"Column {name} holds {listing(values)}, and it is not clear what {listing([values[i] for i in unread])} "
            f"means ({rows_named(column, np.isin(codes, unread))}). {advice}"
        )
    recode = np.array([meaning[_key(value)] for value in values], np.int8)
    return recoded(recode, codes), (events[0] if events else 1, *competing) if competing else ()


def censor_codes(column: pd.Series[Any]) -> np.ndarray:
    """Event codes from a censoring flag: 0 is the event, and every positive integer is censored."""
    codes, values = encode(column)
    keys = [_key(value) for value in values]
    valid = np.array([not isinstance(key, str) and key >= 0 and key == int(key) for key in keys])
    refuse(column, ~valid[codes], "is not a censoring flag", "0 is the event and a positive integer is censored.")
    return np.array([key == 0 for key in keys], np.int8)[codes]


def inversion_note(name: Any) -> list[str]:
    if not re.search(r"cnsr|censor|(?<![a-z])cens(?![a-z])", str(name), re.IGNORECASE):
        return []
    return [
        f"Column {shown(name)} was given as the event, but its name suggests a censoring flag, so events may be "
        "inverted. If 0 marks the event, give it as censor= (--censor). If 1 does, say so with event_value=1 "
        "(--event-value 1)."
    ]


def is_yes_and_no(words: Collection[Any]) -> bool:
    return all(isinstance(word, str) for word in words) and sorted(map(str, map(_key, words))) == ["0", "1"]


def _key(value: Any) -> Any:
    key = folded(value)
    return _YES_NO.get(key, key)
