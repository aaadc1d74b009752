"""Which rows a comparison's result has, and where their numbers lie."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..base.labels import Rows
from ..results.estimate import FIGURES
from .census import Census


class ResultRows(NamedTuple):
    """A result's rows, and the level, time and arm that each belongs to."""

    labels: Rows
    level: np.ndarray
    time: np.ndarray
    arm: np.ndarray
    within_level: np.ndarray  # its place among that level's times, arms and terms


def lay_out_rows(census: Census, terms: tuple[Any, ...] | None, term_column: str = "term") -> ResultRows:
    """Rows run by level, time, arm and term. By window, an arm has rows only where it was open."""
    protocol, grouping = census.protocol, census.grouping
    shape = (len(grouping.levels), len(census.times), len(protocol.arms), len(terms or [None]))
    limits.check(math.prod(shape), limits.ESTIMATES, "estimates", "Ask for fewer times.")
    level, time, arm, term = np.indices(shape).reshape(4, -1)
    exists = np.zeros((shape[0], shape[2]), bool)
    np.logical_or.at(exists, grouping.level_of_cell, protocol.open_cells.T)
    keep = np.flatnonzero((exists | ~exists.any(axis=0))[level, arm])

    columns = {"arm": [protocol.arms[a] for a in arm[keep]]}
    if census.timed:
        columns["time"] = census.times[time[keep]].tolist()
    if grouping.by is not None:
        columns[grouping.by] = [grouping.levels[v] for v in level[keep]]
    if terms is not None:
        if not isinstance(term_column, str) or term_column in (*columns, *FIGURES):
            raise InputError(f"terms must be a free name for a label column, not {term_column!r:.60}.")
        columns[term_column] = [terms[k] for k in term[keep]]
    rows = Rows(tuple(columns), tuple(zip(*columns.values(), strict=True)))
    return ResultRows(rows, level[keep], time[keep], arm[keep], keep % math.prod(shape[1:]))
