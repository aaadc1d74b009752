"""Who could get which arm, and with what probability: `eligible=` and `probabilities=`, read from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.columns import numbers, refuse, rows_named
from ..base.errors import InputError, listing
from ..base.labels import Label, encode, folded, position
from ..compute.arrays import Bool, Float
from ..compute.segments import segment_sum

ESTIMATED = "estimated"
_ROUNDING = 0.005  # for each arm: probabilities are often written to two places


class Assignment(NamedTuple):
    could_get: Bool[np.ndarray, "row arm"] | None  # of the active arms
    probability: Float[np.ndarray, " row"] | None  # of the arm that each got
    weighting: str | None
    by_probabilities: bool  # whether `could_get` also shows when each arm was open
    notes: list[str]


def columns_named(eligible: Any, probabilities: Any) -> tuple[list[str], list[str]]:
    """The columns of eligibility, and those of probabilities."""
    if not isinstance(eligible, Mapping | None):
        raise InputError('eligible maps an arm to a column that says who could get it, such as {"B": "could_get_B"}.')
    if not isinstance(probabilities, Mapping | str | None):
        raise InputError(
            'probabilities maps each arm and the control to a column, such as {"placebo": "p0", "A": "pA"}, or '
            'is "estimated".'
        )
    named: Any = probabilities.values() if isinstance(probabilities, Mapping) else {probabilities} - {None, ESTIMATED}
    return list((eligible or {}).values()), list(named)


def read_assignment(
    frame: pd.DataFrame,
    arm_column: str,
    arm: np.ndarray,
    arms: Sequence[Label],
    controls: Sequence[Label],
    eligible: Any,
    probabilities: Any,
) -> Assignment:
    could_get = np.ones((len(frame) if eligible or isinstance(probabilities, Mapping) else 0, len(arms) + 1), bool)
    for label, name in (eligible or {}).items():
        if label in controls:
            raise InputError("Everyone is taken to be eligible for the control. To say otherwise, give probabilities=.")
        could_get[:, 1 + position("arm", label, arms)] = _yes_or_no(frame[name])
    probability = None
    if isinstance(probabilities, Mapping):
        table = _table_of(frame, probabilities, arms, controls)
        could_get &= table > 0
        probability = table[np.arange(len(arm)), arm]
    elif probabilities not in (None, ESTIMATED):
        probability = numbers(frame[probabilities])
        refuse(
            frame[probabilities],
            ~((probability > 0) & (probability <= 1)),
            "is not a probability above 0",
            "It is that of the arm that each got.",
        )
    weighting = None if probabilities is None else "known" if probability is not None else ESTIMATED
    if not len(could_get):
        return Assignment(None, probability, weighting, False, [])
    advice = "Correct the arm, the eligibility or the probabilities."
    refuse(
        frame[arm_column], ~could_get[np.arange(len(arm)), arm], "has someone in an arm that they could not get", advice
    )
    notes = outside_notes((~could_get[:, 0]).sum(), "had no chance of being a control")
    return Assignment(
        could_get[:, 1:] & could_get[:, :1], probability, weighting, isinstance(probabilities, Mapping), notes
    )


def outside_notes(count: Any, why: str) -> list[str]:
    who = "1 row" if count == 1 else f"{count:,} rows"
    return [f"{who} {why}, and {'is' if count == 1 else 'are'} outside every comparison."] if count else []


def unlike_arms(
    could_get: np.ndarray, window: np.ndarray, arms: Sequence[Label], *, within_windows: bool
) -> frozenset[frozenset[Label]]:
    """Pairs of arms of which someone could get only one; if `within_windows`, while both were open."""
    kinds = np.unique(np.column_stack([window * within_windows, could_get]), axis=0)
    place, could = kinds[:, 0], kinds[:, 1:] > 0
    is_open = segment_sum(could.astype(float), place, int(place.max()) + 1)[place] > 0
    only_first = could.T.astype(int) @ (is_open & ~could)
    return frozenset(frozenset((arms[a], arms[b])) for a, b in np.argwhere(only_first))


def _yes_or_no(column: pd.Series[Any]) -> np.ndarray:
    codes, labels = encode(column)
    meanings = (
        {1.0: True, 0.0: False}
        | dict.fromkeys(("true", "t", "yes", "y"), True)
        | dict.fromkeys(("false", "f", "no", "n"), False)
    )
    known = np.array([folded(label) in meanings for label in labels])
    refuse(column, ~known[codes], "is neither yes nor no", "Eligibility is 0/1, true/false or yes/no.")
    return np.array([meanings[folded(label)] for label in labels])[codes]


def _table_of(
    frame: pd.DataFrame, columns: Mapping[Any, str], arms: Sequence[Label], controls: Sequence[Label]
) -> np.ndarray:
    """The control first, with matched placebos added up. An empty cell is an arm that was not open."""
    table, labels = np.zeros((len(frame), len(arms) + 1)), [*controls, *arms]
    for label, name in columns.items():
        values = np.nan_to_num(numbers(frame[name]), nan=0.0, posinf=np.inf, neginf=-np.inf)
        refuse(frame[name], (values < 0) | (values > 1), "is not a probability", "Write 25% as 0.25.")
        table[:, max(position("arm", label, labels) - len(controls) + 1, 0)] += values
    if absent := [label for label in labels if label not in columns]:
        raise InputError(
            f"probabilities gives no column for {listing(absent)}; it must list every arm and the control."
        )
    total = pd.Series(table.sum(axis=1), frame.index)
    if (wrong := (np.abs(total - 1) > _ROUNDING * len(labels) + 1e-9).to_numpy()).any():
        raise InputError(
            f"The probabilities do not sum to one in {rows_named(total, wrong)} "
            f"({listing(total[wrong].round(6).unique().tolist(), 4)}). "
            f"Check the columns {listing(columns.values())}."
        )
    return table
