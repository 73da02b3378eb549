"""A field: its data, the user's choices about it, and the spline that both make."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpumap.fields import fitting, gaps
from gpumap.fields.conversion import Conversion
from gpumap.fields.data import Coordinate, Data, living
from gpumap.fields.periods import has_rough_seam
from gpumap.fields.sources import values_of
from gpumap.fields.survey import survey
from gpumap.formula.functions import Function
from gpumap.formula.spline import Axis, Gaps, Spline, Stride, Table
from gpumap.formula.spline_calls import spline_node

STRIDE_NEAR_GAPS = 2.0
"""With steps of more cells than this, an orbit in a channel could pass over an island unseen."""
EVER = 1e300
"""It stands for a time without end, which a run file cannot hold."""


class Window(NamedTuple):
    """The times for which a field of many files is read, in the units of its argument."""

    axis: int
    low: float
    high: float
    start: float


class Choices(NamedTuple):
    order: int
    periods: tuple[float | None, ...]
    missing: float | None
    seconds_per_unit: float
    is_boundless: bool
    conversion: Conversion = Conversion()
    turning: tuple[int, ...] = ()
    """The axes of longitudes that cover only a region, in which an argument counts in any turn."""
    window: Window | None = None

    def factor(self, coordinate: Coordinate, axis: int) -> float:
        if coordinate.first_date is not None:
            return 1 / self.seconds_per_unit
        return self.conversion.axes[axis] if self.conversion.axes else 1.0

    def converted(self, coordinate: Coordinate, axis: int) -> np.ndarray:
        """Return its points in the units of the field's argument."""
        if coordinate.first_date is None:
            return coordinate.points * self.factor(coordinate, axis)
        return (coordinate.points + self.conversion.shift) / self.seconds_per_unit

    @property
    def survey_key(self) -> str:
        """Stored runs have their surveys under the choices that there were then."""
        is_plain = self.conversion == Conversion() and self.window is None
        return repr(tuple(self[:5]) if is_plain else tuple(self))


def _is_even(points: np.ndarray) -> bool:
    """Files often hold even axes in float32, whose rounding is no unevenness."""
    even, largest = np.linspace(points[0], points[-1], len(points)), float(abs(points).max())
    is_single = largest < 1e38 and (points[:-1].astype(np.float32) == points[:-1]).all()
    rounding = largest * (2e-7 if is_single else 1e-15)
    return bool(abs(points - even).max() <= min(rounding, 5e-3 * (even[1] - even[0])))


def small_table(make: Callable[[], np.ndarray], *content: Any) -> Table:
    parts = (x.tobytes() if isinstance(x, np.ndarray) else repr(x).encode() for x in content)
    return Table(hashlib.sha256(b" ".join(parts)).hexdigest(), cache(make))


def _axis_through(points: np.ndarray, order: int, is_periodic: bool, turns: bool) -> Axis:
    own = points, order, is_periodic
    uneven = None if _is_even(points) else small_table(partial(fitting.cell_rows, *own), *own)
    ends, narrowest = (float(points[0]), float(points[-1])), float(np.diff(points).min())
    return Axis(*ends, len(points) - 1, order, is_periodic, narrowest, uneven, turns)


def cell_number(points: np.ndarray, is_periodic: bool, turns: bool) -> Spline | None:
    if _is_even(points):
        return None
    numbers = small_table(partial(np.arange, float(len(points))), len(points))
    return Spline((_axis_through(points, 1, is_periodic, turns),), numbers)


def _made_from(kind: type["Field"], digest: str, choices: Choices, what: str) -> np.ndarray:
    """Graphs stay in caches for long, so they find their numbers by the digest only."""
    data = living(digest)
    return np.asarray(data.remembered((choices, what), getattr(kind(data, choices), what)))


@dataclass(frozen=True)
class Field:
    data: Data
    choices: Choices

    @cached_property
    def points(self) -> list[np.ndarray]:
        """The axes in the model's units. A periodic one ends one period after its first point."""
        return list(map(self._points_of, range(len(self.data.coordinates))))

    def _points_of(self, axis: int) -> np.ndarray:
        points = self.choices.converted(self.data.coordinates[axis], axis)
        if (period := self.choices.periods[axis]) is not None:
            end = points[0] + period
            points = np.append(points[points < end - 0.01 * np.diff(points).min()], end)
        # Only in the file's own unit can the rounding of float32 be told.
        is_scaled = bool(self.choices.conversion.axes) and period is None
        is_even = _is_even(points) or (is_scaled and _is_even(self.data.coordinates[axis].points))
        return np.linspace(points[0], points[-1], len(points)) if is_even else points

    def extent(self, axis: int) -> tuple[float, float]:
        """Return the first and the last point of the source, in the argument's units."""
        points = self.choices.converted(self.data.coordinates[axis], axis)
        return float(points[0]), float(points[-1])

    @property
    def _periodic(self) -> list[bool]:
        return [period is not None for period in self.choices.periods]

    def _one_period(self) -> np.ndarray:
        own = (slice(len(x) - wraps) for x, wraps in zip(self.points, self._periodic))
        return values_of(self.data)[tuple(own)]

    def _without_gaps(self, values: np.ndarray) -> np.ndarray:
        """Return the values in the model's units, with numbers for those that are missing."""
        values = np.multiply(values, self.choices.conversion.values, dtype=float)
        if not (is_missing := np.isnan(values)).any():
            return values
        if self.choices.missing is not None or is_missing.all():
            return np.where(is_missing, self.choices.missing or 0.0, values)
        return gaps.filled(values, gaps.varying_axes(is_missing))

    def _filled(self) -> np.ndarray:
        return self._without_gaps(self._one_period())

    def coefficients(self) -> np.ndarray:
        return fitting.coefficients(self._filled(), self.points, self.choices.order, self._periodic)

    def clearances(self) -> np.ndarray:
        axes = self.facts["gap_axes"]
        cells = gaps.clearance(np.isnan(self._one_period()), axes, self._periodic)
        return np.pad(cells, [(0, int(self._periodic[i])) for i in axes], "wrap").ravel()

    def _surveyed(self) -> dict[str, Any]:
        values = self._filled()
        points = [x[:length] for x, length in zip(self.points, values.shape)]
        wrapping = [i for i, wraps in enumerate(self._periodic) if wraps]
        return survey(values, points, self.choices.order)._asdict() | {
            "gap_axes": gaps.varying_axes(np.isnan(self._one_period())),
            "rough_seams": [i for i in wrapping if has_rough_seam(np.moveaxis(values, i, 0))],
        }

    @property
    def facts(self) -> dict[str, Any]:
        key = self.choices.survey_key
        known = self.data.surveys.get(key)
        # An older result's survey has no "largest". It must open without its data all the same.
        if not known or ("largest" not in known and self.data.held is not None):
            self.data.surveys[key] = self._surveyed()
        return dict(self.data.surveys[key])

    def _table(self, what: str) -> Table:
        own = self.data.digest, self.choices, what
        return Table(
            hashlib.sha256(repr(own).encode()).hexdigest(), partial(_made_from, type(self), *own)
        )

    def _strides(self) -> tuple[Stride, ...]:
        facts, strides = self.facts, []
        for i, (cells, points) in enumerate(zip(facts["strides"], self.points)):
            if i in facts["gap_axes"] and self.choices.missing is None:
                cells = STRIDE_NEAR_GAPS
            if cells < len(points):
                counter = cell_number(points, self._periodic[i], i in self.choices.turning)
                strides.append(Stride(i, float(f"{cells:.2g}"), counter))
        return tuple(strides)

    def _plain_axis(self, axis: int, order: int) -> Axis:
        turns = axis in self.choices.turning
        return _axis_through(self.points[axis], order, self._periodic[axis], turns)

    def _axis(self, axis: int) -> Axis:
        return self._plain_axis(axis, self.choices.order)

    @cached_property
    def _axes(self) -> tuple[Axis, ...]:
        return tuple(map(self._axis, range(len(self.points))))

    @cached_property
    def spline(self) -> Spline:
        facts, is_boundless, holes = self.facts, self.choices.is_boundless, None
        if own := tuple(facts["gap_axes"]):
            lines = tuple(self._plain_axis(i, 1) for i in own)
            stands_in = self.choices.missing is not None
            holes = Gaps(own, Spline(lines, self._table("clearances")), stands_in)
        return Spline(
            self._axes,
            self._table("coefficients"),
            holes,
            () if is_boundless else self._strides(),
            tuple(float(f"{x:.1e}") for x in facts["roughness"]),
            is_boundless,
            0.0 if is_boundless else float(f"{facts.get('largest', 0):.0e}"),
        )

    @property
    def function(self) -> Function:
        spline, count = self.spline, len(self.points)
        return Function(
            lambda *arguments: spline_node(spline, arguments, not spline.is_boundless),
            range(count, count + 1),
        )
