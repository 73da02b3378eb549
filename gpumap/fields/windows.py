"""A field of many files, of which a run holds only the times that it needs.

A spline through all times would depend on all of them. So in time this field is a Hermite
polynomial from record to record, whose derivatives come from the nearest records alone. Its values
are then the same in any window.
"""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gpumap.fields import fitting, gaps
from gpumap.fields.field import STRIDE_NEAR_GAPS, Field, cell_number, small_table
from gpumap.fields.periods import has_rough_seam
from gpumap.fields.sources import UNREAD, values_of
from gpumap.fields.survey import SHORTEST_STRIDE, survey
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.spline import Axis, HermiteAxis, Stride, hermite_basis

_STENCIL = 7
"""A record's derivatives are those of the polynomial through so many records around it."""
_SURVEYED_POINTS = 2**14


def knots_for(times: np.ndarray, low: float, high: float) -> slice:
    """Return the records between which these times lie, even after rounding."""
    margin = 1e-9 * np.diff(times).min() + 1e-15 * abs(times).max()
    first = min(max(int(np.searchsorted(times, low - margin, "right")) - 1, 0), len(times) - 2)
    last = min(max(int(np.searchsorted(times, high + margin)), first + 1), len(times) - 1)
    return slice(first, last + 1)


def _stencil(knot: int, count: int) -> slice:
    first = max(min(knot - _STENCIL // 2, count - _STENCIL), 0)
    return slice(first, min(first + _STENCIL, count))


def records_for(times: np.ndarray, low: float, high: float) -> slice:
    """Return the records that the values between these times depend on."""
    knots = knots_for(times, low, high)
    return slice(_stencil(knots.start, len(times)).start, _stencil(knots.stop - 1, len(times)).stop)


@lru_cache(maxsize=16)
def _derivative_weights(offsets: tuple[float, ...], count: int) -> np.ndarray:
    """Return what each record adds to the first `count` derivatives at distance 0, from the 0th."""
    distances = np.array(offsets)
    width = abs(distances).max() or 1.0
    weights = np.zeros((count, len(distances)))
    for j, own in enumerate(nodes := distances / width):
        others = np.delete(nodes, j)
        powers = np.append(np.atleast_1d(np.poly(others))[::-1], np.zeros(count)) / np.prod(
            own - others
        )
        weights[:, j] = [powers[n] * math.factorial(n) / width**n for n in range(count)]
    if (distances == 0).any():
        weights[0] = distances == 0
    return weights


@dataclass(frozen=True)
class WindowedField(Field):
    times_asked: set[Node] = field(default_factory=set, compare=False)
    """The time of each call that has been parsed."""

    @property
    def time_axis(self) -> int:
        assert self.choices.window is not None
        return self.choices.window.axis

    @property
    def span(self) -> tuple[float, float, float]:
        """The least and the greatest time that it serves, and the time at the run's start."""
        assert self.choices.window is not None
        return self.choices.window[1:]

    @property
    def is_unread(self) -> bool:
        return self.data.digest.startswith(UNREAD)

    @cached_property
    def times(self) -> np.ndarray:
        """Those of all its records, in the model's units."""
        return self.choices.converted(self.data.coordinates[self.time_axis], self.time_axis)

    @cached_property
    def _knots(self) -> slice:
        return knots_for(self.times, *self.span[:2])

    def _points_of(self, axis: int) -> np.ndarray:
        return self.times[self._knots] if axis == self.time_axis else super()._points_of(axis)

    def extent(self, axis: int) -> tuple[float, float]:
        if axis != self.time_axis or self.is_unread:
            return super().extent(axis)
        ends = np.array(self.data.surveys["series"]["times"][:2])
        first, last = self.choices.converted(
            self.data.coordinates[axis]._replace(points=ends), axis
        )
        return float(first), float(last)

    def _records(self) -> np.ndarray:
        """The values of one period, with the time first."""
        own = [slice(len(x) - wraps) for x, wraps in zip(self.points, self._periodic)]
        own[self.time_axis] = slice(None)
        return np.moveaxis(values_of(self.data)[tuple(own)], self.time_axis, 0)

    def _one_period(self) -> np.ndarray:
        return np.moveaxis(self._records()[self._knots], 0, self.time_axis)

    def _in_space(self, items: list[Any]) -> list[Any]:
        return [x for i, x in enumerate(items) if i != self.time_axis]

    def _fitted(self, record: np.ndarray) -> np.ndarray:
        """Each record is filled and fitted by itself, so that no other one can change it."""
        points, order = self._in_space(self.points), self.choices.order
        found = fitting.coefficients(
            self._without_gaps(record), points, order, self._in_space(self._periodic)
        )
        return found.reshape([len(x) + order - 1 for x in points])

    def _shares(self) -> Iterator[tuple[int, int, float]]:
        """Yield a record, a row of the table along time, and what the one adds to the other."""
        count, knots = (self.choices.order + 1) // 2, self._knots
        has_stand_in = self.choices.missing is not None
        is_known = np.array([has_stand_in or not np.isnan(x).all() for x in self._records()])
        for knot in range(knots.start, knots.stop):
            near = np.arange(len(self.times))[_stencil(knot, len(self.times))]
            if len(near := near[is_known[near]]):
                weights = _derivative_weights(tuple(self.times[near] - self.times[knot]), count)
                for (derivative, place), weight in np.ndenumerate(weights):
                    if weight:
                        yield near[place], (knot - knots.start) * count + derivative, weight

    def coefficients(self) -> np.ndarray:
        records, table = self._records(), np.zeros([x.length for x in self._axes])
        rows, last, fitted = np.moveaxis(table, self.time_axis, 0), -1, np.zeros(())
        for record, row, weight in sorted(self._shares()):
            if record != last:
                last, fitted = record, self._fitted(records[record])
            rows[row] += weight * fitted
        return table.ravel()

    def _surveyed(self) -> dict[str, Any]:
        """It looks only at the records about the run's start, which a longer run has too."""
        order, records = self.choices.order, self._records()
        start = int(abs(self.times[self._knots] - self.span[2]).argmin()) + self._knots.start
        first, near = self._without_gaps(records[start]), _stencil(start, len(self.times))
        step = records[0].size // _SURVEYED_POINTS + 1
        lines = np.array([np.ravel(x)[::step] for x in records[near]], float)
        lines = np.nan_to_num(lines * np.isfinite(lines).all(axis=0))
        surveys = [survey(lines * self.choices.conversion.values, [self.times[near]], order)]
        if first.ndim:
            points = [x[:length] for x, length in zip(self._in_space(self.points), first.shape)]
            surveys.append(survey(first, points, order))
        first = np.expand_dims(first, self.time_axis)
        wrapping = [i for i, wraps in enumerate(self._periodic) if wraps]
        is_missing = np.isnan(self._one_period())
        return {
            "roughness": np.max([x.roughness for x in surveys], axis=0).tolist(),
            "largest": max(x.largest for x in surveys),
            "gap_axes": [self.time_axis] if is_missing.all() else gaps.varying_axes(is_missing),
            "rough_seams": [i for i in wrapping if has_rough_seam(np.moveaxis(first, i, 0))],
        }

    @property
    def facts(self) -> dict[str, Any]:
        if not self.is_unread:
            return super().facts
        every_axis = list(range(len(self.points)))
        return {"roughness": [0.0] * 4, "gap_axes": every_axis, "rough_seams": []}

    def _axis(self, axis: int) -> Axis:
        if axis != self.time_axis:
            return super()._axis(axis)
        points, order, widths = self.points[axis], self.choices.order, np.diff(self.points[axis])
        shape = float(points[0]), float(points[-1]), len(widths), order, False
        coordinate = self.data.coordinates[axis]
        exact = coordinate.points[self._knots] + self.choices.conversion.shift
        step, unit = float(exact[1] - exact[0]), self.choices.factor(coordinate, axis)
        if (np.diff(exact) == step).all():
            origin = float(exact[0] % step)
            return HermiteAxis(*shape, step * unit, origin=origin * unit)

        def rows() -> np.ndarray:
            bases = [np.ravel(hermite_basis(order, float(x))) for x in widths]
            return np.column_stack([points[:-1], 0 * widths, bases]).ravel()

        return HermiteAxis(*shape, float(widths.min()), small_table(rows, "Hermite", points, order))

    def _strides(self) -> tuple[Stride, ...]:
        """Any record may have a narrow feature, so the strides are the shortest."""
        near_gaps = self.facts["gap_axes"] if self.choices.missing is None else ()
        return tuple(
            Stride(
                i,
                STRIDE_NEAR_GAPS if i in near_gaps else SHORTEST_STRIDE,
                cell_number(points, self._periodic[i], i in self.choices.turning),
            )
            for i, points in enumerate(self.points)
        )

    @property
    def function(self) -> Function:
        function = super().function

        def noted(*arguments: Node) -> Node:
            self.times_asked.add(arguments[self.time_axis])
            return function.build(*arguments)

        return function._replace(build=noted)

    def is_continued_by(self, longer: "WindowedField") -> bool:
        """Whether the other has the very same values in this one's window. The last records get
        other derivatives once later files have arrived."""
        if self._meaning != longer._meaning:
            return False
        records = records_for(longer.times, *self.span[:2])
        is_inside = longer.span[0] <= self.span[0] and self.span[1] <= longer.span[1]
        if not (is_inside and np.array_equal(longer.times[records], self.times)):
            return False
        pairs = zip(self._records(), longer._records()[records])
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    @property
    def _meaning(self) -> tuple[Any, ...]:
        grid = hashlib.sha256(b"".join(x.tobytes() for x in self._in_space(self.points)))
        conversion = self.choices.conversion._replace(shift=0.0)
        return self.choices._replace(window=None, conversion=conversion), grid.digest()
