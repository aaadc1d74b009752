"""The types and the checks that the built-in estimands share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jaxplat as jp

Array: TypeAlias = Any  # of NumPy or of JAX
Adjust: TypeAlias = bool | str | Sequence[str]


def outcome_of(trial: Any) -> str:
    if not isinstance(trial, jp.Trial):
        raise jp.InputError(f"Expected a Trial, not {type(trial).__name__}. Use jp.Trial.from_frame or jp.read_trial.")
    return trial.outcome


def require_follow_up(trial: jp.Trial, what: str) -> None:
    if outcome_of(trial) != "time-to-event":
        raise jp.InputError(f"{what} needs follow-up times, and this trial's outcome is {trial.outcome}.")


def names_in(adjust: Any, by_default: Sequence[str]) -> list[str]:
    """The columns that `adjust` asks for. Anything else is left as it is, for `compare` to refuse."""
    if isinstance(adjust, bool):
        return list(by_default) if adjust else []
    return list(adjust) if isinstance(adjust, Iterable) and not isinstance(adjust, str) else [adjust]
