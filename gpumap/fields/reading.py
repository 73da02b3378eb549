"""Reads a field's values and coordinates from netCDF, from npz, or from arrays in Python."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from gpumap.errors import InputError, first_line, located, quoted, suggestion
from gpumap.fields import archives, axes, data_arrays, dates, doubts, former, netcdf, udunits
from gpumap.fields.data import Coordinate
from gpumap.fields.netcdf3 import is_cut_short
from gpumap.fields.packing import UNWRITTEN
from gpumap.fields.variables import REGRID, Gridded, Variable, missing_extra, real_numbers
from gpumap.formula.units import TIME

MAX_ARGUMENTS = 4
VALUES = "values"
"""The values have this name among the units, beside the axes' own names."""
_BYTES_PER_POINT = 48
"""The values, the spline's coefficients, and the copies that SciPy makes on the way."""
_LEVEL = re.compile(r"depth|height|altitude|^p?lev|level|pressure|isobaric|^z(_.*)?$")


class Labels(NamedTuple):
    """What the source says about its numbers."""

    units: dict[str, str]
    calendar: str = dates.STANDARD
    selected: tuple[str, ...] = ()
    """The points that `select` has taken, in words."""


class FixedPoint(NamedTuple):
    name: str
    value: float
    is_level: bool


class Loaded(NamedTuple):
    values: np.ndarray
    coordinates: list[Coordinate]
    labels: Labels
    warnings: list[str]


def check_size(shape: Sequence[int]) -> None:
    needed, free = _BYTES_PER_POINT * math.prod(shape), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"its {' x '.join(f'{x:,}' for x in shape)} points need {needed / 1e9:,.1f} GB of "
            f"memory, and {free / 1e9:,.1f} GB is free; cut out your region with select, and give "
            "the file in a list to read only the run's times"
        )


def _points_across_grid(variable: Variable, coordinates: Sequence[Variable]) -> bool:
    """A component along the grid has a standard name such as grid_eastward_wind or x_wind."""
    is_geographic = re.search(r"(?<!grid_)(east|north)ward", variable.text("standard_name"))
    names = (x.text("standard_name") or x.name for x in coordinates)
    is_turned = any(re.fullmatch(r"grid_l\w+itude|rl(on|at)|projection_[xy]_\w+", x) for x in names)
    return bool(is_geographic) and is_turned


class Layout:
    """How a source holds the field with these axes. No values are read until they are asked for."""

    def __init__(
        self, source: Gridded, names: Sequence[str], select: Mapping[str, Any], decodes: bool = True
    ) -> None:
        if not 1 <= len(names) <= MAX_ARGUMENTS:
            raise InputError(f"a field has from 1 to {MAX_ARGUMENTS} axes, not {len(names)}")
        self.source, self.names = source, names
        own = list(map(self._coordinate, names))
        self.axes = [axes.read_axis(x, decodes) for x in own]
        source.warnings.extend(text for axis in self.axes for text in axis.warnings)
        is_on_edges = source.variable.text("location").startswith("edge")
        if is_on_edges or any(x.attributes.get("c_grid_axis_shift") for x in own):
            raise InputError(f"the variable lies on a staggered grid; {REGRID}")
        if _points_across_grid(source.variable, own):
            source.warnings.append(
                "its values point to the true east or north, but its grid is rotated or projected, "
                f"and they are NOT turned; {REGRID}"
            )
        self._dimensions = [next(iter(x.dimensions), None) for x in own]
        """A coordinate of one point may have none."""
        if len(set(used := list(filter(None, self._dimensions)))) < len(used):
            raise InputError(f"the axes share a dimension, as on an unstructured grid; {REGRID}")
        self._picks: dict[str, int] = {}
        self._selected: list[str] = []
        for name, wanted in select.items():
            with located(f"select.{name}"):
                self._select(name, wanted)
        for name, length in zip(source.variable.dimensions, source.variable.shape):
            if name not in (*used, *self._picks) and length != 1:
                raise InputError(
                    f"the variable also has {length} points along {quoted(name)}; add that to its "
                    f"axes, or take one of them with select = {{ {name} = ... }}"
                )

    def _coordinate(self, name: str) -> Variable:
        variable, coordinates, _ = self.source
        if name in coordinates:
            return coordinates[name]
        planes = [x for x, own in coordinates.items() if len(own.shape) > 1]
        lines = [x for x, own in coordinates.items() if own.dimensions == (name,)]
        if name in variable.dimensions and planes and not lines:
            raise InputError(f"the grid is curvilinear, with {quoted(planes[0])}; {REGRID}")
        hint = suggestion(name, lines or coordinates)
        raise InputError(f"the variable has no coordinate {quoted(name)}; {hint}")

    def _select(self, name: str, wanted: Any) -> None:
        if name in self.names:
            if not isinstance(wanted, list):
                raise InputError("this axis is an argument; give [first, last], or drop it there")
            place = self.names.index(name)
            self.axes[place] = axes.cropped(self.axes[place], wanted)
            return
        variable, coordinates, warnings = self.source
        if name in variable.dimensions and name not in coordinates:  # Its points count from 0.
            length = variable.shape[variable.dimensions.index(name)]
            coordinate = Variable.of(name, (name,), np.arange(length))
        else:
            coordinate = self._coordinate(name)
        if {*coordinate.dimensions} & {*self._dimensions, *self._picks}:
            raise InputError("it lies along an axis that is taken already")
        place, text, is_near = axes.nearest(axes.read_axis(coordinate), wanted)
        self._picks |= dict.fromkeys(coordinate.dimensions, place)
        self._selected.append(f"{name} = {text}")
        if not is_near:
            warnings.append(f"select asks for {name} = {wanted}, but the nearest point is {text}")

    @property
    def coordinates(self) -> list[Coordinate]:
        return [axis.coordinate for axis in self.axes]

    @property
    def labels(self) -> Labels:
        units = {VALUES: self.source.variable.text("units")}
        units |= {name: axis.units for name, axis in zip(self.names, self.axes)}
        calendar = next((x.calendar for x in self.axes if x.coordinate.first_date), dates.STANDARD)
        return Labels({x: y for x, y in units.items() if y}, calendar, tuple(self._selected))

    @property
    def time_axis(self) -> int | None:
        def rank(place: int) -> int:
            axis, name = self.axes[place], self.names[place]
            if axis.coordinate.first_date is not None:
                return 3
            is_named = re.search(r"time|^t$", name.lower())
            if is_named or self.source.coordinates[name].text("axis").upper() == "T":
                return 2
            unit = udunits.mechanical_unit(dates.step_of(axis.units)) if axis.units else None
            return int(unit is not None and unit.dimension == TIME)

        places = range(len(self.axes))
        dated = [i for i in places if self.axes[i].coordinate.first_date is not None]
        best = dated[0] if dated else max(places, key=rank)
        return best if rank(best) else None

    @property
    def fixed_points(self) -> list[FixedPoint]:
        """The coordinates of one point that are neither arguments nor selected, nor times."""
        variable, coordinates, _ = self.source
        listed, found = variable.text("coordinates").split(), []
        for name, own in coordinates.items():
            is_taken = name in self.names or {*own.dimensions} & {*self._dimensions, *self._picks}
            is_level = bool(own.text("axis").upper() == "Z" or own.text("positive"))
            is_level |= bool(_LEVEL.search(name.lower()))
            belongs = is_level or name in (*variable.dimensions, *listed)
            if is_taken or not belongs or math.prod(own.shape) != 1:
                continue
            point = np.ma.ravel(own.read((slice(None),) * len(own.shape)))
            unit = udunits.mechanical_unit(dates.step_of(own.text("units")))
            is_time = axes.kind_by_name(name) == axes.TIME or (unit and unit.dimension == TIME)
            if point.dtype.kind in "fiu" and not (is_time or np.ma.is_masked(point)):
                found.append(FixedPoint(name, float(point[0]), is_level))
        return [x for x in found if math.isfinite(x.value)]

    def refuse_single_points(self, but: int | None = None) -> None:
        for place, (name, axis) in enumerate(zip(self.names, self.axes)):
            if len(axis.order) < 2 and place != but:
                raise InputError(f"the axis {quoted(name)} has 1 point; leave it out")

    def values(self, parts: Mapping[int, slice]) -> np.ndarray:
        """Return these parts of some axes, sorted, with NaN as the one mark of missing data."""
        variable = self.source.variable
        orders = [x.order[parts.get(i, slice(None))] for i, x in enumerate(self.axes)]
        spans = {x: slice(y.min(), y.max() + 1) for x, y in zip(self._dimensions, orders)}
        index = tuple(spans.get(x) or self._picks.get(x, 0) for x in variable.dimensions)
        values = real_numbers(variable.read(index), "values")
        kept = [x for x in variable.dimensions if x in spans]
        values = values.transpose([kept.index(x) for x in self._dimensions if x])
        values = np.expand_dims(values, [i for i, x in enumerate(self._dimensions) if not x])
        for axis, order in enumerate(orders):
            if (np.diff(order) != 1).any():
                values = values.take(order - order.min(), axis)
        values = np.ascontiguousarray(values)
        values[~np.isfinite(values) | (values == UNWRITTEN)] = np.nan
        return values

    def loaded(self) -> Loaded:
        self.refuse_single_points()
        check_size([len(axis.order) for axis in self.axes])
        values, warnings = self.values({}), self.source.warnings
        if np.isnan(values).all():
            raise InputError("; ".join(["every value is missing", *warnings]))
        warnings = [*warnings, *doubts.fill_warnings(values), *self._holes_in_time(values)]
        return Loaded(values, self.coordinates, self.labels, warnings)

    def _holes_in_time(self, values: np.ndarray) -> list[str]:
        if (place := self.time_axis) is None:
            return []
        axis = self.axes[place]
        times, date, _ = axis.coordinate
        return [
            *doubts.gap_warnings(
                times, date is not None, lambda i: f"after {axes.shown(axis, times[i])}"
            ),
            *doubts.blank_warnings(values, place, lambda i: f"at {axes.shown(axis, times[i])}"),
        ]


def from_arrays(given: Any, points: Sequence[Any]) -> Loaded:
    names = [f"number {i + 1}" for i in range(len(points))]
    lines = [np.asanyarray(getattr(x, "value", x)) for x in points]
    lengths = tuple(x.size for x in lines)
    coordinates = {x: Variable.of(x, (x,) * y.ndim, y) for x, y in zip(names, lines)}

    def read(index: Any) -> np.ndarray:
        if (values := real_numbers(given, "values")).shape != lengths:
            raise InputError(f"the values have the shape {values.shape}, and the axes {lengths}")
        return values[index]

    variable = Variable(VALUES, tuple(names), lengths, {}, read)
    return Layout(Gridded(variable, coordinates, []), names, {}).loaded()


def _opener(path: Path, variable: str, names: list[str], as_formerly: bool) -> Any:
    with path.open("rb") as stream:
        if stream.read(2) == b"PK":
            return archives.opened(path, variable, names)
    if not as_formerly and find_spec("netCDF4"):
        return netcdf.opened(path, variable)
    if not find_spec("xarray"):
        raise missing_extra("netCDF")
    return (former.opened if as_formerly else _without_netcdf4)(path, variable, names)


@contextmanager
def _without_netcdf4(path: Path, variable: str, names: list[str]) -> Iterator[Gridded]:
    """xarray reads many files by itself, which was enough for 0.3.0."""
    if is_cut_short(path):
        raise InputError(f"{path} is damaged: its end is missing")
    try:
        with former.by_xarray(path, variable, names) as array:
            yield data_arrays.gridded(array)
    except InputError:
        raise
    except (ValueError, ImportError):
        raise missing_extra(str(path)) from None


@contextmanager
def layout_in(
    path: Path,
    variable: str,
    names: Sequence[str],
    select: Mapping[str, Any],
    as_formerly: bool = False,
) -> Iterator[Layout]:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        every_name = list(dict.fromkeys([*names, *select]))
        opener: AbstractContextManager[Gridded] = _opener(path, variable, every_name, as_formerly)
        with opener as source:
            yield Layout(source, names, select)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise nearly anything.
        cause = getattr(error, "strerror", None) or first_line(error).partition(". ")[0][:100]
        raise InputError(f"cannot read {quoted(variable)} from {path}: {cause}") from None


def refuse_half_cell_shift(first: Sequence[Coordinate], second: Sequence[Coordinate]) -> None:
    """Two fields whose axes are half a cell apart come from a staggered grid."""
    for one, other in zip(first, second) if len(first) == len(second) > 1 else ():
        count = min(len(one.points), len(other.points))
        shifts = (one.points[:count] - other.points[:count])[:-1] / np.diff(one.points[:count])
        is_shifted = not one.first_date and np.allclose(abs(shifts), 0.5, 0.02)
        if abs(len(one.points) - len(other.points)) <= 1 and is_shifted:
            raise InputError(f"it and an earlier field lie on a staggered grid; {REGRID}")
