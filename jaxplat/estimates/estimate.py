"""`Estimate`: labelled values with their joint covariance."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..base import limits
from ..base.arrays import Array, float64, is_traced, namespace, normal_quantile, normal_tail, pytree, to_host
from ..base.compilation import Keyed, keyed
from ..base.display import Displayed
from ..base.errors import InputError, between, one_of, shown, warn
from ..base.labels import Label, Rows, as_list, position
from . import few_events
from .contrasts import Theta, as_contrast
from .differentiation import flatten_output
from .flags import MEANING, Flag, Note, flags_where, general_notes, has, inherit, inherit_notes
from .influence import Influence, MappedInfluence
from .intervals import Intervals
from .moments import checked_moments

if TYPE_CHECKING:
    from jaxtyping import Float, Int
    from matplotlib.axes import Axes

_FROM_DERIVATIVES = Flag.UNDEFINED | Flag.ZERO_STD_ERROR | Flag.NOT_SMOOTH | Flag.FEW_CLUSTERS | Flag.TRUNCATED


@pytree("rows", "name", "scale", "null", "kind", "presumed_ratio", host_only=("remarks",))
class Estimate(Displayed):
    """Estimates with their joint covariance, in the row order of `to_frame()`.

    >>> rr = Estimate.from_moments([0.4, 0.5], [[0.01, 0.005], [0.005, 0.01]], arms=["A", "B"])
    >>> rr.contrast("difference", "A")
    Difference, with 95% confidence intervals
    arm  versus  estimate  std_error   lower   upper  p_value
    A    B         -0.100      0.100  -0.296  0.0960   0.3173
    """

    value: Float[Array, " row"]
    std_error: Float[Array, " row"]
    covariance: Float[Array, "row row"]
    flags: Int[Array, " row"]  # a `Flag` per row
    rows: Rows
    name: str = "estimate"
    scale: str = "linear"
    null: float | None = None  # the value that means no effect
    kind: str = ""  # how to read `counts`; see few_events
    counts: Float[Array, "row count"] | None = None
    source: Influence | None = None
    remarks: tuple[Note, ...] | None = None
    presumed_ratio: bool = False  # tests take the values for relative risks, though their intervals are linear

    @classmethod
    @float64
    def from_moments(
        cls, value: Any, covariance: Any, *, arms: Sequence[Label] | None = None, scale: str | None = None
    ) -> Estimate:
        """An estimate from published or made-up numbers.

        Args:
            value: One estimate per arm.
            covariance: Their covariance matrix.
            arms: A label for each; 1, 2, ... by default.
            scale: The default scale of intervals and threshold tests: "log" for ratios, "linear" for differences.
                Without it intervals are linear, and `noninferiority` takes the values for relative risks.
        """
        value, covariance, labels = checked_moments(value, covariance, arms)
        rows = Rows(("arm",), tuple((label,) for label in labels))
        flags = np.zeros(len(rows), np.int32)
        return finished(value, covariance, rows, flags, scale=scale or "linear", presumed_ratio=scale is None)

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of every warning about this result."""
        return note_texts(self.remarks, self.flags, self.rows)

    @property
    @float64
    def influence(self) -> Float[Array, "input row"]:
        """The influence function at each input row. The covariance is `influence.T @ influence / n**2`.

        With `counts=`, weight each input row by its count; with `cluster=`, first sum within clusters.
        """
        if self.source is None:
            raise InputError("This estimate was not computed from rows of data, so it has no influence function.")
        matrix = self.source.matrix()
        xp = namespace(matrix, self.std_error)
        return xp.where(xp.isnan(self.std_error), xp.nan, matrix)

    @float64
    def to_frame(
        self,
        level: float = 0.95,
        scale: str | None = None,
        *,
        interval: str | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """One row per estimate: its labels, `estimate`, `std_error`, `lower` and `upper`.

        Args:
            level: The confidence level.
            scale: "linear" or "log". Relative risks and ratios default to "log". `std_error` is always linear.
            interval: "mover" gives few-event intervals at any count. By default ("wald") only an arm
                with no events gets one.
            simultaneous: Make the intervals hold for all rows at once (max-t), and adjust `p_value` to match.
        """
        require_concrete(self, "to_frame()")
        lower, upper, p_value = self.limits(level, scale, interval, simultaneous)
        figures = {"estimate": self.value, "std_error": self.std_error, "lower": lower, "upper": upper}
        if p_value is not None:
            figures["p_value"] = p_value
        return self.rows.to_frame(self.value.shape[:-1]).assign(**{k: np.ravel(v) for k, v in figures.items()})

    @float64
    def sel(self, **labels: Any) -> Estimate:
        """The rows with these labels, such as `sel(arm=["V1", "V2"], time=6)`, in their present order."""
        self.require_single()
        chosen = self.rows.find(labels)
        depends = chosen[:, None] == np.arange(len(self.rows))
        return dataclasses.replace(
            self,
            value=self.value[chosen],
            std_error=self.std_error[chosen],
            covariance=self.covariance[chosen][:, chosen],
            flags=self.flags[chosen],
            rows=self.rows.take(chosen),
            counts=None if self.counts is None else self.counts[chosen],
            source=None if self.source is None else MappedInfluence(self.source, chosen),
            remarks=None if self.remarks is None else inherit_notes(self.remarks, depends),
        )

    @float64
    def contrast(self, theta: Theta, arm: Any, versus: Any = None) -> Estimate:
        """Theta(`arm`'s estimate, another arm's), per time and `by` level, with variance g' Sigma g.

        Args:
            theta: "difference", "ratio", "log-ratio", or a JAX function of two scalars.
            arm: The arm, or arms, that give Theta's first argument.
            versus: The arm or arms that give the second; by default every other arm.
        """
        self.rows.by_arm()
        arms = self.rows.levels("arm")
        firsts, seconds = (
            dict.fromkeys(arms[position("arm", label, arms)] for label in as_list(labels))
            for labels in (arm, arms if versus is None else versus)
        )
        if versus is not None and (both := [label for label in firsts if label in seconds]):
            raise InputError(f"Arm {shown(both[0])} cannot be contrasted with itself.")
        return self._contrast_pairs(theta, [(a, b) for a in firsts for b in seconds if a != b])

    @float64
    def pairwise(self, theta: Theta) -> Estimate:
        """The contrast of every pair of arms, each pair once."""
        self.rows.by_arm()
        arms = self.rows.levels("arm")
        return self._contrast_pairs(theta, [(a, b) for i, a in enumerate(arms) for b in arms[i + 1 :]])

    @float64
    def transform(self, f: Callable[[Array], Any], *, scale: str = "linear") -> Estimate:
        """The delta method for any JAX function of `.value`.

        A result as long as `.value` keeps the labels; any other is labelled by `term`.
        """
        self.require_single()
        with keyed(f, "The transform") as function:
            value, slopes, terms = to_host(_linearize(function, self.value))
        depends = (slopes != 0) & (abs(slopes) < np.inf)
        if terms.labels == tuple((i,) for i in range(len(self.rows))):
            terms, depends = self.rows, depends | np.eye(len(self.rows), dtype=bool)
        return self._mapped(value, slopes, depends, terms, scale=scale)

    @float64
    def efficacy(self) -> Estimate:
        """One minus the relative risk. Its intervals are those of the relative risk, mirrored."""
        if self.kind not in ("", "relative-risk") or self.null == 0 or {"versus", "side"} & set(self.rows.names):
            raise InputError(f"Efficacy is 1 - relative risk, but this estimate is the {self.name}.")
        result = self.transform(lambda rr: 1 - rr)
        return dataclasses.replace(
            result, name="efficacy", scale=self.scale, null=0.0, kind="efficacy", counts=self.counts
        )

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """A forest plot. `options` go to `to_frame`."""
        from ..report.estimate_plots import forest

        return forest(self, ax, **options)

    def _contrast_pairs(self, theta: Theta, pairs: list[tuple[Label, Label]]) -> Estimate:
        self.require_single()
        contrast = as_contrast(theta)
        groups, members = self.rows.by_arm()
        found = [
            ((a, b, *labels), row[a], row[b])
            for labels, row in zip(groups.labels, members, strict=True)
            for a, b in pairs
            if a in row and b in row
        ]
        if not found:
            raise InputError("A contrast needs two arms at the same time and level.")
        limits.check(len(found), limits.ESTIMATES, "contrasts", "Select fewer times or arms with .sel().")
        rows = Rows(("arm", "versus", *groups.names), tuple(labels for labels, _, _ in found))
        first, second = np.array([indices for _, *indices in found]).T
        value, slope1, slope2 = contrast.differentiate(self.value[first], self.value[second])
        xp = namespace(value, self.covariance)
        is_first, is_second = (indices[:, None] == np.arange(len(self.rows)) for indices in (first, second))
        slopes = xp.where(is_first, slope1[:, None], xp.where(is_second, slope2[:, None], 0.0))
        fields: dict[str, Any] = {"name": contrast.name, "scale": contrast.scale, "null": contrast.neutral}
        if contrast.built_in and self.kind == "relative-risk":
            fields |= {"kind": contrast.name, "counts": few_events.pair(self.counts, self.covariance, first, second)}
        return self._mapped(value, slopes, is_first | is_second, rows, **fields)

    def _mapped(self, value: Array, slopes: Array, depends: Array, rows: Rows, **fields: Any) -> Estimate:
        """The delta method. An undefined row spoils only the new rows that depend on it."""
        xp = namespace(value, slopes, self.covariance)
        spoilt = (depends & xp.isnan(self.std_error)).any(axis=1) | ~xp.isfinite(slopes).all(axis=1)
        slopes = xp.where(xp.isfinite(slopes), slopes, 0.0)
        covariance = slopes @ xp.where(xp.isfinite(self.covariance), self.covariance, 0.0) @ slopes.T
        # What is left of a variance after its terms cancel is rounding error.
        rounding = 1e-14 * (xp.abs(slopes) @ xp.nan_to_num(self.std_error)) ** 2
        cancelled = xp.diagonal(covariance) <= rounding
        covariance = xp.where(cancelled[:, None] | cancelled, 0.0, covariance)
        inherited = inherit(self.flags, depends)
        old_notes: Sequence[Note] = ()
        if not is_traced(depends, self.flags):
            old_notes = inherit_notes(self.all_remarks(), depends)
        return finished(
            value,
            xp.where(spoilt[:, None] | spoilt, xp.nan, covariance),
            rows,
            inherited,
            old_notes=old_notes,
            explained=inherited,
            source=None if self.source is None else MappedInfluence(self.source, slopes),
            **fields,
        )

    @float64
    def limits(
        self, level: float = 0.95, scale: str | None = None, interval: str | None = None, simultaneous: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        level = between("level", level, 0, 1)
        intervals = Intervals(self, scale, interval)
        null = self.null if "versus" in self.rows.names or simultaneous else None
        distance = None if null is None else intervals.distance(null)
        if simultaneous:
            from .simultaneous import max_t

            critical, p_value = max_t(self, level, distance)
        else:
            critical = np.asarray(normal_quantile((1 + level) / 2))
            p_value = None if distance is None else 2 * normal_tail(distance)
        return *intervals.limits(critical), p_value

    def all_remarks(self) -> tuple[Note, ...]:
        return general_notes(np.asarray(self.flags), self.rows) if self.remarks is None else self.remarks

    def require_single(self) -> None:
        if self.value.ndim != 1:
            raise InputError("This Estimate holds a batch of replicates. Do this step inside the batched function.")

    def _display(self) -> tuple[str, pd.DataFrame]:
        on_scale = " on the log scale" if self.scale == "log" else ""
        return f"{self.name[:1].upper()}{self.name[1:]}, with 95% confidence intervals{on_scale}", self.to_frame()


def finished(
    value: Array,
    covariance: Array,
    rows: Rows,
    flags: Array,
    *,
    old_notes: Iterable[Note] = (),
    new_notes: Iterable[Note] = (),
    explained: Array = 0,
    scale: str = "linear",
    **fields: Any,
) -> Estimate:
    """Every Estimate is made here, so that none has an infinity, or a zero standard error without a warning.

    `old_notes` have been warned of already, as have the `explained` flags.
    """
    one_of("scale", scale, ("linear", "log"))
    xp = namespace(value, covariance, flags)
    value = xp.where(xp.isfinite(value) & ~has(flags, Flag.IGNORES_WEIGHTS), value, xp.nan)
    variance = xp.diagonal(covariance)
    undefined = xp.isnan(value) | ~xp.isfinite(variance)
    zero = ~undefined & (variance <= (1e-14 * value) ** 2)
    covariance = xp.where(zero[:, None] | zero, 0.0, (covariance + covariance.T) / 2)
    covariance = xp.where(undefined[:, None] | undefined, xp.nan, covariance)
    flags = (flags | flags_where({Flag.UNDEFINED: undefined, Flag.ZERO_STD_ERROR: zero})).astype(np.int32)
    # The inner `where` keeps the gradient of a plan finite when some other row has no variance.
    std_error = xp.where(zero, 0.0, xp.sqrt(xp.where(zero, 1.0, xp.diagonal(covariance))))

    remarks = None
    if xp is np:
        if has(flags, Flag.IGNORES_WEIGHTS).any():
            raise InputError(MEANING[Flag.IGNORES_WEIGHTS] + ".")
        fresh = (*new_notes, *general_notes(flags & ~(explained & int(_FROM_DERIVATIVES)), rows, _FROM_DERIVATIVES))
        for note in fresh:
            warn(note.text)
        remarks = (*old_notes, *fresh)
    return Estimate(value, std_error, covariance, flags, rows, scale=scale, remarks=remarks, **fields)


def note_texts(remarks: tuple[Note, ...] | None, flags: Array, rows: Rows) -> tuple[str, ...]:
    """A result's notes. One that has come through `jit` or `vmap` has only its flags to go by."""
    if remarks is None:
        remarks = () if is_traced(flags) else general_notes(np.asarray(flags), rows)
    return tuple(dict.fromkeys(note.text for note in remarks))


def require_concrete(result: Any, action: str) -> None:
    if is_traced(result):
        raise InputError(
            f"{action} needs actual numbers, so it cannot run while an analysis is being traced. Return the "
            f"{type(result).__name__} itself from the function, and call {action} on what comes back."
        )


@functools.partial(jax.jit, static_argnums=0)
def _linearize(f: Keyed, value: Array) -> tuple[Array, Array, Rows]:
    terms: list[Any] = []

    def flat(x: Array) -> tuple[Array, Array]:
        result, names = flatten_output(f.function(x), "The transform")
        limits.check(result.size, limits.ESTIMATES, "estimates")
        terms.append(names)
        return result, result

    # Forward mode, because it keeps one row's NaN out of the other rows' derivatives.
    slopes, result = jax.jacfwd(flat, has_aux=True)(jnp.asarray(value))
    return result, slopes, Rows.of_terms(terms[0])
