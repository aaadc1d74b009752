"""What a comparison is asked, and what either way of differentiating it finds."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError, between, one_of
from ..base.labels import as_list
from ..estimates.quantity import Quantity
from ..measures import uses
from ..trials.cells import Grouping, group_cells
from ..trials.trial import Trial
from .atoms import Atoms
from .census import Census
from .comparison import Comparison
from .diagnostics import Diagnostics
from .labelling import Places

Adjust = bool | str | Sequence[str]


class Question(NamedTuple):
    """The checked arguments that every comparison shares."""

    trial: Trial
    times: np.ndarray
    grouping: Grouping
    horizon: float
    horizon_was_given: bool
    timed: bool  # whether the results are at the `times`, rather than for the whole of follow-up
    baseline: tuple[str, ...]

    @classmethod
    def of(
        cls, trial: Trial, times: Any, by: str | None, adjust: Adjust, horizon: Any = None, *, may_see_all: bool = False
    ) -> Question:
        require_trial(trial)
        if trial.time.ndim != 1:
            raise InputError("This Trial holds a batch of trials. Analyze it under jax.vmap.")
        outcome = trial.protocol.outcome
        sees_all = may_see_all and times is None and outcome.has_times
        if sees_all:
            last = math.inf if horizon in (None, math.inf) else between("horizon", horizon, 0, math.inf)
            times = (last,)
        else:
            times, last = outcome.checked_times(times, horizon)
        limits.check(len(times), limits.TIMES, "times")
        baseline = tuple(trial.baseline) if isinstance(adjust, bool | np.bool_) and adjust else ()
        if trial.baseline and not isinstance(adjust, bool | np.bool_ | None):
            cells = trial.protocol.cells
            for name in as_list(adjust):
                one_of("covariate", name, [*trial.covariates, *trial.baseline, *{"window", cells.window_name}])
            baseline = tuple(name for name in trial.baseline if name in as_list(adjust))
            adjust = [name for name in as_list(adjust) if name not in baseline]
        grouping = group_cells(trial.protocol.cells, adjust, by)
        estimates = len(times) * len(trial.arms) * len(grouping.levels)
        limits.check(estimates, limits.ESTIMATES, "estimates (arms by times by levels)", "Ask for fewer times.")
        return cls(
            trial, np.array(times), grouping, last, horizon is not None, outcome.has_times and not sees_all, baseline
        )

    def census_of(self, atoms: Atoms) -> Census:
        return Census(atoms, self.trial.protocol, self.grouping, self.times, self.timed, self.trial.schedule)


def require_trial(trial: Any) -> None:
    if not isinstance(trial, Trial):
        raise InputError(f"Expected a Trial, not {type(trial).__name__}. Use jp.Trial.from_frame or jp.read_trial.")


class Estimand(NamedTuple):
    function: Callable[[Comparison, Array], Any]
    quantity: Quantity
    # A built-in estimand can never change, and has been checked. So it is traced once for each key, and not checked
    # again.
    known_as: Hashable = None
    method: str = ""  # a sentence for a report
    term_column: str = "term"
    without_events: str = "distrust its Wald interval"  # the end of the note on an arm that has none
    cost: int = 1  # how many numbers it works on for each row, roughly
    of_risk_sets: bool = False  # It sees a censoring time only through which events of its stratum come before it.
    modelled: bool = False  # It uses the covariates itself, in working models.


class Differentiated(NamedTuple):
    """Each array has an entry for each of the result's rows."""

    value: Array
    covariance: Array
    own_variance: Array  # the part that comes from the arm's own outcomes
    flags: Array
    source: Any  # an `Influence`, with `of_atoms` and `atom_of_row`
    census: Census
    places: Places
    diagnostics: Diagnostics
    uses: uses.Uses
