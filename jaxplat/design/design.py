"""`Design`: a platform trial before it is run."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base import limits, plotting
from ..base.errors import InputError, between, listing, warn, whole
from ..base.files import PathLike, write_text
from ..base.labels import Label
from ..base.plotting import Axes
from ..base.toml import from_toml
from ..compute.arrays import Array, static_numbers
from ..monitoring.rule import Monitoring, require_rule
from ..results.display import Displayed
from ..trials.outcomes import REPEATS
from ..trials.trial import Trial, enrollment_table
from .adaptive import sample_adaptive
from .generated import Generated, Sampler
from .model import Model, people_of
from .population import expected_cut, population, unreachable_target
from .sampling import sample
from .scenarios import Scenarios, grid_of
from .spec import Spec
from .streams import LARGEST_SEED
from .structure import model_of
from .tables import EFFECTS


def _field(name: str) -> Any:
    """An attribute that gives a fresh copy of a field as plain data, or None where the design has none."""
    return property(lambda design: design.to_dict().get(name), doc=f"The design's `{name}`.")


class Design(Displayed):
    """Windows, arms, sizes, hazards, dropout and the analysis cut. It takes the fields of a design file.

    Every field can be read as an attribute. A design never changes; `replace` makes a new one.

    Args:
        arms: Each active arm's effect, such as `{"A": {"hazard_ratio": 0.5}}`.
        windows: The enrollment windows, such as `[{"end": 2, "per_arm": 500, "arms": ["A"]}]`.
        event_times: A JAX function `(key, arm, window, stratum, entry)` of one array each, in place of
            hazards. Codes count from 0 in the design's order, and arm 0 is the control.
        generate: A function of the same arguments for any data at all. It returns a dict with "time" (and perhaps
            "dropout") or with "outcome". Any other key is a kept column, or a baseline one if `baseline` names it.
            For several endpoints it returns a dict for each, which may also hold "repeats" or "observed".
        fields: `strata`, `cut`, `control`, `clock`, `dropout`, `endpoints` and the other fields of the file format.

    >>> design = Design(arms={"A": 0.5}, strata={"all": {"rate": 0.1}}, windows=[{"end": 1, "per_arm": 50}], cut=6)
    >>> design.participants, design.sample(seed=1).to_frame().shape
    (100, (100, 6))
    """

    spec: Spec
    event_times: Sampler | None
    generate: Sampler | None
    _generated: Generated | None
    _population_size: int | None = None

    format: int = _field("format")
    name: str = _field("name")
    time_unit: str = _field("time_unit")
    control: str = _field("control")
    outcome: str = _field("outcome")
    allocation: str = _field("allocation")
    cut: float | None = _field("cut")
    target_events: int | None = _field("target_events")
    clock: str = _field("clock")
    dropout: dict[str, float] | None = _field("dropout")
    delay: float | None = _field("delay")
    levels: list[Label] | None = _field("levels")
    baseline: list[str] | None = _field("baseline")
    arms: dict[str, dict[str, Any]] = _field("arms")
    strata: dict[str, dict[str, Any]] = _field("strata")
    windows: list[dict[str, Any]] = _field("windows")
    correlation: float | list[list[float]] | None = _field("correlation")
    endpoints: dict[str, dict[str, Any]] | None = _field("endpoints")

    def __init__(
        self,
        *,
        arms: Mapping[str, Any] | None = None,
        windows: Sequence[Mapping[str, Any]] | None = None,
        event_times: Sampler | None = None,
        generate: Sampler | None = None,
        **fields: Any,
    ) -> None:
        for name, function in (("event_times", event_times), ("generate", generate)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a Python function; a design file cannot hold one.")
        if event_times is not None and generate is not None:
            raise InputError('Give event_times or generate, not both. generate returns the times as "time".')
        generated = None if generate is None else Generated.by(generate)
        fields = fields if generated is None else generated.with_defaults(fields)
        sampler = "generate" if generate is not None else "event_times" * (event_times is not None)
        spec = Spec.checked({"arms": arms, "windows": windows, **fields}, sampler=sampler)
        if generated is not None:
            generated.columns(spec)
        vars(self).update(spec=spec, event_times=event_times, generate=generate, _generated=generated)
        if REPEATS.name in (spec.outcome, *(each.outcome for each in spec.drawn.values())):
            self.model  # noqa: B018  # Whether they fit their limit is found here.

    @classmethod
    def from_toml(cls, path: PathLike) -> Design:
        """Read a design file.

        Args:
            path: A TOML file with the fields of a design.

        Returns:
            The design.
        """
        # A rule for monitoring may share the file.
        return from_toml(
            path, lambda fields: cls(**{key: x for key, x in fields.items() if key not in ("self", "monitoring")})
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields, with defaults filled in."""
        return self.spec.to_dict()

    def to_toml(self, path: PathLike | None = None) -> str:
        """The design as a file.

        Args:
            path: Where to write it, if anywhere.

        Returns:
            The file's text.
        """
        import tomli_w

        if self.sampler is not None:
            raise InputError("A design with its own event_times or generate function cannot be written as TOML.")
        text = tomli_w.dumps(self.to_dict())
        if path is not None:
            write_text(path, text)
        return text

    def replace(self, **changes: Any) -> Design:
        """The same design with some fields changed.

        Args:
            changes: Whole fields, such as `cut=9`. None removes a field.

        Returns:
            A new design.
        """
        changed = Design(**{**self.to_dict(), "event_times": self.event_times, "generate": self.generate, **changes})
        vars(changed)["_population_size"] = self._population_size
        return changed

    def resized(self, sizes: Any) -> Design:
        """The same design with other sizes.

        Args:
            sizes: A table like `enrollment()`, with the control first.

        Returns:
            A new design.
        """
        sizes, fields = np.asarray(sizes), self.to_dict()
        if sizes.shape != self.model.sizes.shape or sizes[1:][self.model.sizes[1:] == 0].any():
            raise InputError(f"sizes must be arms by windows, {self.model.sizes.shape}, with 0 where an arm is closed.")
        for window, (control, *active) in zip(fields["windows"], sizes.T.tolist(), strict=True):
            per_arm = {arm: size for arm, size in zip(fields["arms"], active, strict=True) if arm in window["arms"]}
            equal = len(set(per_arm.values())) == 1
            window.update(control_size=control, per_arm=next(iter(per_arm.values())) if equal else per_arm)
        return self.replace(**fields)

    def scaled(self, factor: float) -> Design:
        """The same design, larger or smaller.

        Args:
            factor: Multiplies every size, and any target number of events. The results are rounded up.

        Returns:
            A new design.
        """
        factor = between("factor", factor, 0, math.inf)
        sizes = np.ceil(self.model.sizes * factor * (1 - 1e-12)).astype(np.int64)
        if self.target_events is None:
            return self.resized(sizes)
        untargeted = self.replace(target_events=1).resized(sizes)
        return untargeted.replace(target_events=math.ceil(self.target_events * factor * (1 - 1e-12)))

    def with_shifted_effect(self, arm: str, shift: float) -> Design:
        """The same design, with one arm's log ratio to control, or its difference in standard deviations, moved."""
        fields = self.to_dict()
        for own in outcome_tables(fields):
            effects, spread = own["arms"][arm], np.mean([stratum.get("sd", 0.0) for stratum in own["strata"].values()])
            for key in effects.keys() & {*EFFECTS.values(), "by_window"}:
                effect = np.array(effects[key])
                effects[key] = (effect + shift * spread if spread else effect * math.exp(shift)).tolist()
        return self.replace(**fields)

    def grid(self, values: Mapping[str, Any]) -> Scenarios:
        """This design with every combination of some values, for `simulate` and `expected`.

        Args:
            values: For each key, its values. A key is a dotted path into the design file, such as "cut",
                "arms.A.hazard_ratio" or "windows.1.per_arm" (windows count from 1), or "scale", as for `scaled`.

        Returns:
            A mapping from tuples of values, in the keys' order, to designs. The last key varies fastest.

        >>> design = Design(arms={"A": 0.5}, strata={"all": {"rate": 0.1}}, windows=[{"end": 1, "per_arm": 50}], cut=6)
        >>> scenarios = design.grid({"arms.A.hazard_ratio": [0.6, 0.8, 1.0], "scale": [1, 2]})
        >>> len(scenarios), scenarios[0.8, 2].participants
        (6, 200)
        """
        return grid_of(self, values)

    def separate_trials(self) -> Design:
        """One trial per arm, each with a control of its own as large as the platform's in those windows.

        Returns:
            A design in which no two arms share a window.
        """
        fields, labels = self.to_dict(), self.model.protocol.cells.windows
        sources = [
            (arm, w) for arm in fields["arms"] for w, window in enumerate(fields["windows"]) if arm in window["arms"]
        ]
        windows = [
            {
                **fields["windows"][w],
                "name": f"{arm}/{labels[w]}",
                "arms": [arm],
                "per_arm": self.spec.windows[w].sizes[arm],
            }
            for arm, w in sources
        ]
        original = np.array([w for _, w in sources])
        for arm in (arm for own in outcome_tables(fields) for arm in own["arms"].values()):
            if "by_window" in arm:
                arm["by_window"] = [arm["by_window"][w] for w in original]
        sampler = self.sampler

        def in_original_windows(key: Array, arm: Array, window: Array, stratum: Array, entry: Array) -> Array:
            return sampler(key, arm, jnp.asarray(original)[window], stratum, entry)  # type: ignore[misc]

        name = f"{fields['name']}, as separate trials" if fields["name"] else "separate trials"
        changes = {
            "name": name,
            "arms": fields["arms"],
            "endpoints": fields.get("endpoints"),
            "windows": windows,
            "event_times" if self.generate is None else "generate": sampler and in_original_windows,
        }
        separate = self.replace(**changes)
        if self.target_events is None:
            return separate
        # The extra controls would reach the same target sooner, so the trials are cut at the platform's usual date.
        if sampler is None:
            return separate.replace(target_events=None, cut=expected_cut(self.model))
        dates = [(np.asarray(trial.entry) + trial.time).max() for trial in (self.sample(0, i) for i in range(101))]
        return separate.replace(target_events=None, cut=float(np.median(dates)))

    def sample(self, seed: int = 0, replicate: int = 0, *, monitoring: Monitoring | None = None) -> Trial:
        """One simulated trial: the same that `simulate` draws as this replicate of this seed.

        Args:
            seed: As for `simulate`.
            replicate: The trial's number in that study, from 0.
            monitoring: A rule. The trial is then as it stood at the last decision, with a new window from each change.

        Returns:
            The trial, without anyone who was not enrolled by the cut.
        """
        seed, replicate = whole("seed", seed, 0, LARGEST_SEED), whole("replicate", replicate, 0, 2**32 - 1)
        warn(*self.notes)
        if monitoring is not None:
            return sample_adaptive(self.with_dates().model, self.sampler, require_rule(monitoring), seed, replicate)[0]
        return sample(self.model, self.sampler, seed, np.array([replicate]), censored=True)

    def population(self, times: Any = None, *, censored: bool = False) -> Trial:
        """The design's population as a trial with expected counts. An analysis of it gives true values.

        Args:
            times: Times at which risks must be exact. Round numbers are exact anyway.
            censored: Include dropout and the cut, so that standard errors are those of the design.

        Returns:
            A trial whose rows are points of a quadrature.
        """
        exact = () if times is None else static_numbers("times", times)
        trial = population(self.model, self.sampler, tuple(t for t in exact if t > 0), censored, 1000)
        warn(*trial.notes)
        return trial

    def enrollment(self) -> pd.DataFrame:
        """Planned participants by arm (the control first) and window."""
        protocol = self.model.protocol
        arms = pd.Index([*protocol.controls, *protocol.arms], name="arm")
        return pd.DataFrame(self.model.sizes.copy(), arms, pd.Index(protocol.cells.windows, name="window"))

    def plot(self, ax: Axes | None = None) -> Axes:
        """The platform's timeline: arms by windows, with sizes, on `ax` or a new figure.

        Where some strata are not eligible for an arm, the sizes are the expected ones.
        """
        return plotting.draw("trial_plots.timeline", self, ax)

    @property
    def participants(self) -> int:
        """The planned number of participants."""
        return int(self.model.sizes.sum())

    @property
    def sampler(self) -> Sampler | None:
        return self.generate or self.event_times

    @property
    def is_sampled(self) -> bool:
        """Whether its population is a large sample, and not a quadrature."""
        return self.model.population_size is not None

    def with_dates(self) -> Design:
        """The same trials, with the dates of enrollment that looks need."""
        return self if self.model.structure.dated else self.replace(delay=0)

    def with_population_size(self, size: int | None) -> Design:
        """The same trials, with true values from a sample of this size."""
        if size is None:
            return self
        if not self.is_sampled:
            raise InputError(
                "population_size is for a design whose population is a sample: one with endpoints, repeats, generate= "
                "or event_times=. This one's is exact, so leave it out."
            )
        changed = self.replace()
        vars(changed)["_population_size"] = whole("population_size", size, self.participants, limits.ROWS)
        return changed

    @functools.cached_property
    def model(self) -> Model:
        return model_of(self.spec, self.sampler, self._generated, self._population_size)

    @functools.cached_property
    def _text(self) -> str:
        """Unlike the fields as dicts, this tells apart two orders of the arms, which give different trials."""
        return json.dumps(self.to_dict())

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        """Warnings about the design itself."""
        most = unreachable_target(self.model, self.sampler)
        if most is None:
            return tuple(self._generated.notes(self.generate, self.spec) if self._generated and self.generate else ())
        return (
            f"The design aims at {self.model.numbers.target_events:,.0f} events, but only {most:,.1f} can be expected "
            "however long it runs. A trial that falls short is analyzed once all follow-up has ended. Lower "
            "target_events, enroll more, or set a cut.",
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Design never changes; use design.replace({name}=...).")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and (self._text, self.sampler) == (other._text, other.sampler)

    def __hash__(self) -> int:
        return hash(self._text)

    def _display(self) -> tuple[str, pd.DataFrame]:
        ends = [f"{self.target_events:,} events"] if self.target_events else []
        ends += [f"{self.cut:g} {self.time_unit}".strip()] if self.cut else []
        heading = f"Design{' ' + repr(self.name) if self.name else ''}: {self.participants:,} participants"
        heading += f"; endpoints {listing(self.spec.endpoints, 25)}" if self.spec.endpoints else ""
        return heading + (f"; cut at {' or '.join(ends)}" if ends else ""), enrollment_table(self.enrollment())


def outcome_tables(fields: dict[str, Any]) -> list[dict[str, Any]]:
    """The parts of a design's fields whose arms and strata say what happens: its endpoints, or else the whole."""
    return [own for own in fields.get("endpoints", {"": fields}).values() if "arms" in own]


def require_design(design: Any) -> None:
    if not isinstance(design, Design):
        raise InputError(f"Expected a Design, not {type(design).__name__}. Use jp.Design or jp.Design.from_toml.")


def as_scenarios(designs: Any) -> Scenarios:
    """A grid, or a mapping of names to designs."""
    if isinstance(designs, Scenarios):
        return designs
    if not isinstance(designs, Mapping):
        require_design(designs)
    for name, design in designs.items():
        if not isinstance(design, Design):
            raise InputError(f"Scenario {name!r:.60} is a {type(design).__name__}, not a Design.")
    return Scenarios(designs)


def expected_sizes(design: Design) -> pd.DataFrame:
    """As `Design.enrollment`, but after the places that a stratum is not eligible for have gone to the other arms."""
    places, model = design.enrollment(), design.model
    people = np.asarray(people_of(model.protocol, model.numbers)).sum(axis=2)
    return pd.DataFrame(people.round().astype(int), places.index, places.columns)
