"""`Study`: the results of a simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.display import Displayed
from ..base.errors import InputError
from ..base.files import PathLike
from ..base.labels import Rows
from ..design.analysis import TESTS, chosen_name
from ..design.design import Design
from ..design.population import SAMPLED_NOTE
from ..estimates import summaries
from ..estimates.estimate import Estimate
from ..estimates.flags import MEANING, Flag, has_unexplained
from . import storage
from .records import Arrays, rebuild

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Study(Displayed):
    """Every replicate's results, from `simulate` or `Study.load`. A result's name can be left out if there is one."""

    def __init__(self, manifest: dict[str, Any], arrays: Arrays, truth: Arrays, design: Design | None) -> None:
        self._manifest, self._arrays, self._truth, self._design = manifest, arrays, truth, design
        self._results = rebuild(arrays, manifest["results"])

    @property
    def design(self) -> Design | None:
        """The design; None in a loaded study whose design had its own `event_times`."""
        return self._design

    @property
    def seed(self) -> int:
        """The seed of the trials."""
        return self._manifest["seed"]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the analysis's results."""
        return tuple(self._results)

    @property
    def participants(self) -> float:
        """The mean number of participants enrolled."""
        return float(self._arrays["participants"].mean())

    def __len__(self) -> int:
        return len(self._arrays["participants"])

    def __getitem__(self, name: str | None) -> Any:
        """A result whose arrays have a leading axis of replicates."""
        return self._results[chosen_name(name, self._results)]

    def summary(
        self,
        name: str | None = None,
        level: float = 0.95,
        scale: str | None = None,
        *,
        interval: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Operating characteristics, each with a twin `<name>_mcse`. The options are those of `to_frame`.

        An Estimate gives `truth`, `bias`, `empirical_se`, `mean_se`, `coverage` and `mean_width`, over
        the replicates that have an interval. A test gives `rejection_rate` and `oracle_rate` over all
        replicates. `failed` and `flagged` are numbers of replicates.
        """
        name = chosen_name(name, self._results)
        result = self._results[name]
        with np.errstate(all="ignore"):
            if isinstance(result, Estimate):
                options = {"level": level, "scale": scale, "interval": interval, "simultaneous": simultaneous}
                figures = summaries.of_estimate(result, self._truth[name], **options)
            else:
                figures = summaries.of_test(result) if isinstance(result, TESTS) else summaries.of_array(result)
        return self._rows(name).to_frame().assign(**figures)

    def replicates(self, name: str | None = None, *args: Any, **options: Any) -> pd.DataFrame:
        """A long frame: `replicate`, then the columns of the result's `to_frame`, which gets the options."""
        result = self[name]
        if isinstance(result, np.ndarray):
            return self._rows(name).to_frame((len(self),)).assign(value=result.ravel())
        return result.to_frame(*args, **options)

    def flags(self) -> pd.DataFrame:
        """For each result and flag, the number of replicates in which some row has it for no other reason."""
        rows = [
            (name, flag.name, count, MEANING[flag])
            for name, result in self._results.items()
            if not isinstance(result, np.ndarray)
            for flag in Flag
            if (count := int(has_unexplained(result.flags, flag).any(axis=1).sum()))
        ]
        return pd.DataFrame(rows, columns=["result", "flag", "replicates", "meaning"])

    @property
    def notes(self) -> tuple[str, ...]:
        """What failed or was flagged, and in how many replicates."""
        notes = [SAMPLED_NOTE] if self._manifest["sampled_truth"] and self._truth else []
        for meaning, rows in self.flags().groupby("meaning", sort=False):
            notes.append(
                f"In {rows.replicates.max():,} of {len(self):,} replicates ({', '.join(rows.result)}): {meaning}."
            )
        for name, result in self._results.items():
            if isinstance(result, np.ndarray) and (
                failed := (~np.isfinite(result)).reshape(len(self), -1).any(axis=1).sum()
            ):
                notes.append(f"In {failed:,} of {len(self):,} replicates, {name} is not finite.")
        return tuple(notes)

    def compare(self, other: Study, name: str | None = None, **options: Any) -> pd.DataFrame:
        """This study beside another: `width_ratio` for an Estimate, power for a test, and participants.

        The ratio and the difference are this study's against the other's. `options` are those of `summary`.
        """
        if not isinstance(other, Study):
            raise InputError(f"A study can be compared with another Study, not with a {type(other).__name__}.")
        name = chosen_name(name, self._results)
        ours, theirs = self[name], other[name]
        if type(ours) is not type(theirs) or self._rows(name) != other._rows(name):
            raise InputError(f"The two studies' results {name!r} have different rows; run the same analysis in both.")
        if isinstance(ours, Estimate):
            intervals = [summaries.limits_of(result, **options) for result in (ours, theirs)]
            figure, comparison, pair = "mean_width", "width_ratio", [upper - lower for lower, upper, _ in intervals]
        elif isinstance(ours, TESTS):
            figure, comparison, pair = "power", "power_difference", [ours.reject * 1.0, theirs.reject * 1.0]
        else:
            figure, comparison, pair = "mean", "difference", [x.reshape(len(x), -1) * 1.0 for x in (ours, theirs)]
        with np.errstate(all="ignore"):
            figures = summaries.mean(figure, pair[0], ~np.isnan(pair[0]))
            figures |= summaries.mean(f"other_{figure}", pair[1], ~np.isnan(pair[1]))
            figures |= summaries.contrast_of_means(comparison, *pair, ratio=isinstance(ours, Estimate))
        frame = self._rows(name).to_frame().assign(**figures)
        return frame.assign(participants=self.participants, other_participants=other.participants)

    def plot(self, name: str | None = None, ax: Axes | None = None, **options: Any) -> Axes:
        """Power for a test, or coverage for an Estimate, with Monte Carlo error bars."""
        from ..report.study_plots import study_plot

        return study_plot(self, name, ax, **options)

    def save(self, path: PathLike) -> None:
        """Write the study to one file, atomically."""
        truth = {f"truth/{self.names.index(name)}": value for name, value in self._truth.items()}
        storage.save(path, self._manifest, self._arrays | truth)

    @classmethod
    def load(cls, path: PathLike) -> Study:
        """Read a saved study. Nothing in the file is executed."""
        try:
            manifest, arrays = storage.load(path)
            estimates = [
                (i, name) for i, (name, d) in enumerate(manifest["results"].items()) if d["type"] == "estimate"
            ]
            truth = {name: arrays.pop(f"truth/{i}") for i, name in estimates}
            if len({len(array) for array in arrays.values()}) != 1:
                raise ValueError("its arrays differ in length")
            return cls(manifest, arrays, truth, None if manifest["sampled_truth"] else Design(**manifest["design"]))
        except InputError:
            raise
        except storage.DAMAGED as error:
            raise InputError(f"Cannot read {path} as a jaxplat study: {error}.") from error

    def _rows(self, name: str | None) -> Rows:
        result = self[name]
        if isinstance(result, np.ndarray):
            return Rows.of_terms(range(result[0].size) if result.ndim > 1 else None)
        return result.rows

    def _display(self) -> tuple[str, pd.DataFrame]:
        rows = [(name, d["type"], len(self._rows(name))) for name, d in self._manifest["results"].items()]
        heading = f"Study of {len(self):,} trials of {self.participants:,.0f} participants (seed {self.seed})"
        return f"{heading}; see .summary(name)", pd.DataFrame(rows, columns=["name", "type", "rows"])
