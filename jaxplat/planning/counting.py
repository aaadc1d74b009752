"""`Counting`: the participants and events that a design expects by any date, and the dates at which it expects them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..compute.arrays import Array, Float, each, is_traced, namespace
from ..compute.roots import root
from ..design.model import Numbers, could_get, people_of
from ..design.quadrature import ENTRY_BINS, Quadrature, enrolled_share, known_share
from ..monitoring.rule import Monitoring

_LATEST = 50  # times the design's own cut: as far as a cut by events is looked for


@dataclasses.dataclass(frozen=True, eq=False)
class Counting:
    """Each count is a sum over pairs and strata, with `weights` of the shape row by pair by stratum."""

    atoms: Quadrature
    numbers: Numbers

    @functools.cached_property
    def people(self) -> Float[Array, "pair stratum"]:
        return people_of(self.atoms.model.protocol, self.numbers)[self.atoms.pairs]

    @functools.cached_property
    def in_comparison(self) -> np.ndarray:
        """The weights of each arm with its concurrent controls."""
        (arm, window), protocol = self.atoms.pairs, self.atoms.model.protocol
        is_own = (arm == np.arange(1, len(protocol.arms) + 1)[:, None]) | (arm == 0)
        return 1.0 * (is_own & np.array(protocol.schedule)[:, window])[..., None] * could_get(protocol)[1:, None]

    def enrolled(self, weights: np.ndarray) -> Callable[[Any], Array]:
        """A function of a date."""
        planned = self._by_window(weights, self.people)
        return lambda date: planned @ enrolled_share(self.numbers, date)

    def events(self, weights: np.ndarray) -> Callable[[Any], Array]:
        by_bin = self.events_by_bin(weights, ENTRY_BINS if self.atoms.model.structure.calendar else 1)
        return lambda date: by_bin(date).sum(axis=(1, 2))

    def events_by_bin(self, weights: np.ndarray, bins: int) -> Callable[[Any], Float[Array, "row window bin"]]:
        """By when their participants entered. `bins` must divide `ENTRY_BINS`."""
        atoms, numbers = self.atoms, self.numbers
        if not atoms.has_times:
            risks = atoms.shares(numbers)[..., 1] if atoms.model.protocol.outcome.has_events else 0.0
            total, xp = self._by_window(weights, self.people * risks)[..., None], namespace(numbers)
            return lambda date: (
                total * xp.clip(known_share(numbers, date)[:, None] - np.arange(bins) / bins, 0, 1 / bins)
            )
        density = self._by_window(weights, self.people[..., None, None] * in_bins(self._event_chances, bins))
        return lambda date: (density * atoms.followed(numbers, date, bins)[..., 1:-1]).sum(axis=-1) / bins

    def toward(self, rule: Monitoring) -> Callable[[Any], Array]:
        """What the rule counts, for each arm or for all together. For dates, that is the information."""
        weights = self.in_comparison if rule.per == "arm" or rule.dates is not None else self._everyone
        if rule.counted == "control_events":
            weights = weights * (self.atoms.pairs[0] == 0)[:, None]
        if rule.counted.endswith("events") or (rule.dates is not None and self.atoms.has_times):
            return self.events(weights)
        enrolled = self.enrolled(weights)
        return lambda date: enrolled(date - self.numbers.delay)

    @functools.cached_property
    def cut(self) -> Any:
        numbers, xp = self.numbers, namespace(self.numbers)
        if not self.atoms.model.structure.event_driven:
            return numbers.cut
        latest, events = xp.minimum(numbers.cut, _LATEST * self.atoms.cut), self.events(self._everyone)
        return xp.minimum(self.date_of(lambda date: events(date)[0], numbers.target_events, latest), latest)

    def date_of(self, count: Callable[[Any], Array], target: Any, latest: Any) -> Array:
        """Infinite if the count is not reached. It is a root, so its derivatives are implicit ones."""
        traced = is_traced(self.numbers, target, latest)
        return root(lambda date: count(date) / target - 1 + 1e-10, 0.0, latest, 36, traced=traced)

    @property
    def _everyone(self) -> np.ndarray:
        return np.ones((1, *self.people.shape))

    @functools.cached_property
    def _event_chances(self) -> Float[Array, "pair stratum bin interval"]:
        pairs = map(namespace(self.numbers).asarray, self.atoms.pairs)
        return each(lambda arm, window: self.atoms.fates(self.numbers, arm, window).events, *pairs)

    def _by_window(self, weights: np.ndarray, values: Array) -> Float[Array, "row window ..."]:
        in_window = self.atoms.pairs[1] == np.arange(len(self.numbers.start))[:, None]
        return namespace(values).tensordot(weights[:, None] * in_window[..., None], values, 2)


def in_bins(values: Float[Array, "... bin time"], bins: int) -> Array:
    """Means over wider bins of entry. Off the calendar clock, the one bin serves for all."""
    return (
        values
        if values.shape[-2] == 1
        else values.reshape(*values.shape[:-2], bins, -1, values.shape[-1]).mean(axis=-2)
    )
