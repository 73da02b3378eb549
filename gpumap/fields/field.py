"""A field: its data, the user's choices about it, and the spline that both make."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, MissingDataError
from gpumap.fields import fitting, gaps, reading
from gpumap.fields.data import Data, digest_of, living
from gpumap.fields.periods import has_rough_seam
from gpumap.fields.survey import survey
from gpumap.formula.functions import Function
from gpumap.formula.spline import Axis, Gaps, Spline, Stride, Table
from gpumap.formula.spline_calls import spline_node

_STRIDE_NEAR_GAPS = 2.0
"""With steps of more cells than this, an orbit in a channel could pass over an island unseen."""


class Choices(NamedTuple):
    order: int
    periods: tuple[float | None, ...]
    missing: float | None
    seconds_per_unit: float
    is_boundless: bool


def values_of(data: Data) -> np.ndarray:
    """A result does not hold large data, which then comes from its file when it is needed."""
    problem = "it has no file"
    for file, variable, names in data.sources if data.held is None else ():
        try:
            found = reading.from_file(Path(file), variable, names)
            if digest_of(found.values, found.coordinates) != data.digest:
                raise InputError(f"{file} has changed")
            data.held = found.values
            break
        except InputError as error:
            problem = str(error)
    if data.held is None:
        raise MissingDataError(
            f"the data of a field was too large to keep in the result, and {problem}"
        )
    return data.held


def _is_even(points: np.ndarray) -> bool:
    """Files often hold even axes in float32, whose rounding is no unevenness."""
    even, largest = np.linspace(points[0], points[-1], len(points)), float(abs(points).max())
    is_single = largest < 1e38 and (points[:-1].astype(np.float32) == points[:-1]).all()
    rounding = largest * (2e-7 if is_single else 1e-15)
    return bool(abs(points - even).max() <= min(rounding, 5e-3 * (even[1] - even[0])))


def _small_table(make: Callable[[], np.ndarray], *content: Any) -> Table:
    parts = (x.tobytes() if isinstance(x, np.ndarray) else repr(x).encode() for x in content)
    return Table(hashlib.sha256(b" ".join(parts)).hexdigest(), cache(make))


def _axis(points: np.ndarray, order: int, is_periodic: bool) -> Axis:
    own = points, order, is_periodic
    uneven = None if _is_even(points) else _small_table(partial(fitting.cell_rows, *own), *own)
    ends, narrowest = (float(points[0]), float(points[-1])), float(np.diff(points).min())
    return Axis(*ends, len(points) - 1, order, is_periodic, narrowest, uneven)


def _cell_number(points: np.ndarray, is_periodic: bool) -> Spline | None:
    if _is_even(points):
        return None
    numbers = _small_table(partial(np.arange, float(len(points))), len(points))
    return Spline((_axis(points, 1, is_periodic),), numbers)


def _made_from(digest: str, choices: Choices, what: str) -> np.ndarray:
    """Graphs stay in caches for long, so they find their numbers by the digest only."""
    data = living(digest)
    return np.asarray(data.remembered((choices, what), getattr(Field(data, choices), what)))


@dataclass(frozen=True)
class Field:
    data: Data
    choices: Choices

    @cached_property
    def points(self) -> list[np.ndarray]:
        """The axes in the model's units. A periodic one ends one period after its first point."""
        found = []
        for coordinate, period in zip(self.data.coordinates, self.choices.periods):
            is_time = coordinate.first_date is not None
            points = coordinate.points / (self.choices.seconds_per_unit if is_time else 1.0)
            if period is not None:
                end = points[0] + period
                points = np.append(points[points < end - 0.01 * np.diff(points).min()], end)
            even = np.linspace(points[0], points[-1], len(points))
            found.append(even if _is_even(points) else points)
        return found

    @property
    def _periodic(self) -> list[bool]:
        return [period is not None for period in self.choices.periods]

    def _one_period(self) -> np.ndarray:
        own = (slice(len(x) - wraps) for x, wraps in zip(self.points, self._periodic))
        return values_of(self.data)[tuple(own)]

    def _filled(self) -> np.ndarray:
        values = self._one_period()
        if not (is_missing := np.isnan(values)).any():
            return values.astype(float)
        if self.choices.missing is not None:
            return np.where(is_missing, self.choices.missing, values.astype(float))
        return gaps.filled(values, gaps.varying_axes(is_missing))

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
        key = repr(tuple(self.choices))
        known = self.data.surveys.get(key)
        # An older result's survey has no "largest". It must open without its data all the same.
        if not known or ("largest" not in known and self.data.held is not None):
            self.data.surveys[key] = self._surveyed()
        return dict(self.data.surveys[key])

    def _table(self, what: str) -> Table:
        own = self.data.digest, self.choices, what
        return Table(hashlib.sha256(repr(own).encode()).hexdigest(), partial(_made_from, *own))

    def _strides(self) -> tuple[Stride, ...]:
        facts, strides = self.facts, []
        for i, (cells, points) in enumerate(zip(facts["strides"], self.points)):
            if i in facts["gap_axes"] and self.choices.missing is None:
                cells = _STRIDE_NEAR_GAPS
            if cells < len(points):
                strides.append(
                    Stride(i, float(f"{cells:.2g}"), _cell_number(points, self._periodic[i]))
                )
        return tuple(strides)

    @cached_property
    def spline(self) -> Spline:
        facts, is_boundless, holes = self.facts, self.choices.is_boundless, None
        if own := tuple(facts["gap_axes"]):
            lines = tuple(_axis(self.points[i], 1, self._periodic[i]) for i in own)
            stands_in = self.choices.missing is not None
            holes = Gaps(own, Spline(lines, self._table("clearances")), stands_in)
        return Spline(
            tuple(_axis(x, self.choices.order, y) for x, y in zip(self.points, self._periodic)),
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
