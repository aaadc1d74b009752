"""`Design`: a platform trial before it is run."""

from __future__ import annotations

import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base.arrays import Array, static_numbers
from ..base.display import Displayed
from ..base.errors import InputError, between, warn, whole
from ..base.files import PathLike, decoded, read_bytes, write_text
from ..trials.trial import Trial, enrollment_table
from .draw import EventTimes, draw_on_host
from .model import Model, model_of
from .population import expected_cut, population
from .spec import KEYS, normalized, sizes_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LARGEST_SEED = 2**62
_LARGEST_FILE = 10_000_000


class Design(Displayed):
    """Windows, arms, sizes, hazards, dropout and the analysis cut. It takes the fields of a design file.

    Every field can be read as an attribute. A design never changes; `replace` makes a new one.

    Args:
        arms: Each active arm's effect, such as `{"A": {"hazard_ratio": 0.5}}`.
        windows: The enrollment windows, such as `[{"end": 2, "per_arm": 500, "arms": ["A"]}]`.
        event_times: A JAX function `(key, arm, window, stratum, entry)` of one array each, in place of
            hazards. Codes count from 0 in the design's order, and arm 0 is the control.
        fields: `strata`, `cut`, `control`, `clock`, `dropout` and the other fields of the file format.

    >>> design = Design(arms={"A": 0.5}, strata={"all": {"rate": 0.1}}, windows=[{"end": 1, "per_arm": 50}], cut=6)
    >>> design.participants, design.sample(seed=1).to_frame().shape
    (100, (100, 6))
    """

    spec: str  # the normalized fields, as JSON
    event_times: EventTimes | None

    def __init__(
        self,
        *,
        arms: Mapping[str, Any] | None = None,
        windows: Sequence[Mapping[str, Any]] | None = None,
        event_times: EventTimes | None = None,
        **fields: Any,
    ) -> None:
        if event_times is not None and not callable(event_times):
            raise InputError("event_times must be a Python function; a design file cannot hold one.")
        checked = normalized({"arms": arms, "windows": windows, **fields}, has_sampler=event_times is not None)
        vars(self).update(spec=json.dumps(checked), event_times=event_times)

    @classmethod
    def from_toml(cls, path: PathLike) -> Design:
        """Read a design file."""
        try:
            text = decoded(read_bytes(path, _LARGEST_FILE))[0]
            fields = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "))
            return cls(**{key: value for key, value in fields.items() if key != "self"})
        except tomllib.TOMLDecodeError as error:
            curly = " It has curly quotes; TOML needs straight ones." if {"\u201c", "\u201d"} & set(text) else ""
            raise InputError(f"{path} is not valid TOML: {error}.{curly}") from None
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be a design.") from None
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        """The fields, with defaults filled in."""
        return json.loads(self.spec)

    def to_toml(self, path: PathLike | None = None) -> str:
        """The text of the design file, also written to `path` if one is given."""
        import tomli_w

        if self.event_times is not None:
            raise InputError("A design with its own event_times function cannot be written as TOML.")
        text = tomli_w.dumps(self.to_dict())
        if path is not None:
            write_text(path, text)
        return text

    def replace(self, **changes: Any) -> Design:
        """The same design with some fields changed. None removes a field."""
        return Design(**{**self.to_dict(), "event_times": self.event_times, **changes})

    def resized(self, sizes: Any) -> Design:
        """The same design with other sizes: a table like `enrollment()`, with the control first."""
        sizes, fields = np.asarray(sizes), self.to_dict()
        if sizes.shape != self.model.sizes.shape or sizes[1:][self.model.sizes[1:] == 0].any():
            raise InputError(f"sizes must be arms by windows, {self.model.sizes.shape}, with 0 where an arm is closed.")
        for window, (control, *active) in zip(fields["windows"], sizes.T.tolist(), strict=True):
            per_arm = {arm: size for arm, size in zip(fields["arms"], active, strict=True) if arm in window["arms"]}
            equal = len(set(per_arm.values())) == 1
            window.update(control_size=control, per_arm=next(iter(per_arm.values())) if equal else per_arm)
        return self.replace(**fields)

    def scaled(self, factor: float) -> Design:
        """Every size, and any target number of events, multiplied by `factor` and rounded up."""
        factor = between("factor", factor, 0, math.inf)
        sizes = np.ceil(self.model.sizes * factor * (1 - 1e-12)).astype(np.int64)
        if self.target_events is None:
            return self.resized(sizes)
        untargeted = self.replace(target_events=1).resized(sizes)
        return untargeted.replace(target_events=math.ceil(self.target_events * factor * (1 - 1e-12)))

    def separate_trials(self) -> Design:
        """One trial per arm, each with a control of its own as large as the platform's in those windows."""
        fields, labels = self.to_dict(), self.model.protocol.cells.windows
        sources = [
            (arm, w) for arm in fields["arms"] for w, window in enumerate(fields["windows"]) if arm in window["arms"]
        ]
        windows = [
            {
                **fields["windows"][w],
                "name": f"{arm}/{labels[w]}",
                "arms": [arm],
                "per_arm": sizes_in(fields["windows"][w])[arm],
            }
            for arm, w in sources
        ]
        original = np.array([w for _, w in sources])
        for arm in fields["arms"].values():
            if "by_window" in arm:
                arm["by_window"] = [arm["by_window"][w] for w in original]
        sampler = self.event_times

        def in_original_windows(key: Array, arm: Array, window: Array, stratum: Array, entry: Array) -> Array:
            return sampler(key, arm, jnp.asarray(original)[window], stratum, entry)  # type: ignore[misc]

        name = f"{fields['name']}, as separate trials" if fields["name"] else "separate trials"
        changes = {
            "name": name,
            "arms": fields["arms"],
            "windows": windows,
            "event_times": sampler and in_original_windows,
        }
        separate = self.replace(**changes)
        if self.target_events is None:
            return separate
        # The extra controls would reach the same target sooner, so the trials are cut at the platform's usual date.
        if sampler is None:
            return separate.replace(target_events=None, cut=expected_cut(self.model))
        dates = [(trial.entry + trial.time).max() for trial in (self.sample(0, i) for i in range(101))]
        return separate.replace(target_events=None, cut=float(np.median(dates)))

    def sample(self, seed: int = 0, replicate: int = 0) -> Trial:
        """One simulated trial: the same that `simulate` draws as this replicate of this seed."""
        seed, replicate = whole("seed", seed, 0, LARGEST_SEED), whole("replicate", replicate, 0, 2**32 - 1)
        return draw_on_host(self.model, self.event_times, seed, np.array([replicate]), True)

    def population(self, times: Any = None, *, censored: bool = False) -> Trial:
        """The design's population as a trial with expected counts. An analysis of it gives true values.

        Args:
            times: Times at which risks must be exact. Round numbers are exact anyway.
            censored: Include dropout and the cut, so that standard errors are those of the design.
        """
        exact = () if times is None else static_numbers("times", times)
        trial = population(self.model, self.event_times, tuple(t for t in exact if t > 0), censored, 1000)
        for note in trial.notes:
            warn(note)
        return trial

    def enrollment(self) -> pd.DataFrame:
        """Planned participants by arm (the control first) and window."""
        protocol = self.model.protocol
        arms = pd.Index([*protocol.controls, *protocol.arms], name="arm")
        return pd.DataFrame(self.model.sizes.copy(), arms, pd.Index(protocol.cells.windows, name="window"))

    def plot(self, ax: Axes | None = None) -> Axes:
        """The platform's timeline: arms by windows, with sizes."""
        from ..report.trial_plots import timeline

        return timeline(self, ax)

    @property
    def participants(self) -> int:
        """The planned number of participants."""
        return int(self.model.sizes.sum())

    @property
    def model(self) -> Model:
        return model_of(self.spec)

    @property
    def notes(self) -> tuple[str, ...]:
        return ()

    def __getattr__(self, name: str) -> Any:
        if name not in KEYS:
            raise AttributeError(f"A Design has no attribute {name!r}.")
        return self.to_dict().get(name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Design never changes; use design.replace({name}=...).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and (self.spec, self.event_times) == (other.spec, other.event_times)

    def __hash__(self) -> int:
        return hash(self.spec)

    def _display(self) -> tuple[str, pd.DataFrame]:
        ends = [f"{self.target_events:,} events"] if self.target_events else []
        ends += [f"{self.cut:g} {self.time_unit}".strip()] if self.cut else []
        heading = f"Design{' ' + repr(self.name) if self.name else ''}: {self.participants:,} participants"
        return heading + (f"; cut at {' or '.join(ends)}" if ends else ""), enrollment_table(self.enrollment())


def require_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise InputError(f"Expected a Design, not {type(design).__name__}. Use jp.Design or jp.Design.from_toml.")
