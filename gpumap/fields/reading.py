"""Reads a field's values and coordinates from netCDF, from npz, or from arrays in Python."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from gpumap.errors import InputError, first_line, quoted, suggestion
from gpumap.fields import netcdf
from gpumap.fields.data import Coordinate

MAX_ARGUMENTS = 4
_BYTES_PER_POINT = 48
"""The values, the spline's coefficients, and the copies that SciPy makes on the way."""
_UNWRITTEN = 9.969209968386869e36
"""What netCDF leaves where nothing was written."""
_USUAL_FILL_VALUES = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, -1e20, -1e34, 1e35)
_REGRID = "regrid it to one set of plain axes first, for example with xESMF, xgcm or CDO"


class Loaded(NamedTuple):
    values: np.ndarray
    coordinates: list[Coordinate]
    warnings: list[str]


def _check_size(shape: Sequence[int]) -> None:
    if not 1 <= len(shape) <= MAX_ARGUMENTS:
        raise InputError(f"a field has from 1 to {MAX_ARGUMENTS} axes, not {len(shape)}")
    needed, free = _BYTES_PER_POINT * math.prod(shape), psutil.virtual_memory().available
    if needed > free:
        raise InputError(
            f"its {' x '.join(f'{x:,}' for x in shape)} points need {needed / 1e9:,.1f} GB of "
            f"memory, and {free / 1e9:,.1f} GB is free; cut out the region and the times you need"
        )


def _numbers(given: Any, what: str) -> np.ndarray:
    try:
        array = np.ma.asanyarray(getattr(given, "value", given))
    except ValueError:
        raise InputError(f"the {what} are no array: their rows differ in length") from None
    if array.dtype.kind not in "fiub":
        found = "text" if array.dtype.kind in "SU" else array.dtype.name
        raise InputError(f"the {what} must be real numbers, not {found}")
    kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    return np.asarray(array.astype(kind).filled(np.nan))


def _seconds_since_first(points: np.ndarray) -> tuple[np.ndarray, str | None]:
    if points.dtype.kind == "m":
        return points / np.timedelta64(1, "s"), None
    if points.dtype.kind == "M":
        points = points.astype("M8[s]") if np.datetime_data(points.dtype)[0] in "YM" else points
        first = points.min()
        return (points - first) / np.timedelta64(1, "s"), str(first.astype("M8[s]"))
    first = min(points)  # Python's dates, or those of a model's own calendar.
    return np.array([(x - first).total_seconds() for x in points]), first.isoformat()


def _coordinate(given: Any, name: str, units: str = "") -> Coordinate:
    """The points are in the order of the data still."""
    points, date = np.asanyarray(given), None
    if points.ndim != 1:
        raise InputError(
            f"the coordinate {quoted(name)} has {points.ndim} dimensions, as a curvilinear grid's "
            f"do; {_REGRID}"
        )
    if len(points) < 2:
        raise InputError(f"the axis {quoted(name)} has {len(points)} point(s); leave it out")
    if points.dtype.kind in "mM" or hasattr(points[0], "isoformat"):
        points, date = _seconds_since_first(points)
        date = date or ""  # A duration is in seconds too, but begins at no date.
    points = _numbers(points, f"points of the axis {quoted(name)}").astype(float)
    is_longitude = bool(
        re.fullmatch(r"degrees?_?e(ast)?", units.lower())
        or (not units and re.fullmatch(r"lon(gitude)?", name.lower()))
    )
    # A region across the date line runs 170, ..., 180, -179, ..., -170.
    if is_longitude and (abs(np.diff(points)) > 180).sum() == 1 and len(points) > 2:
        points = np.unwrap(points, period=360)
    if not np.isfinite(points).all() or len(np.unique(points)) < len(points):
        raise InputError(f"the points of the axis {quoted(name)} must be finite and all differ")
    return Coordinate(points, date, is_longitude)


def _finished(values: Any, coordinates: list[Coordinate], warnings: Sequence[str] = ()) -> Loaded:
    """Sort the axes, and make NaN the one mark of missing data."""
    values, lengths = _numbers(values, "values"), tuple(len(x.points) for x in coordinates)
    if values.shape != lengths:
        raise InputError(f"the values have the shape {values.shape}, and the axes {lengths}")
    for axis, coordinate in enumerate(coordinates):
        if (np.diff(order := np.argsort(coordinate.points)) != 1).any():
            values = values.take(order, axis)
            coordinates[axis] = coordinate._replace(points=coordinate.points[order])
    values = np.ascontiguousarray(values)
    values[~np.isfinite(values) | (values == _UNWRITTEN)] = np.nan
    if np.isnan(values).all():
        raise InputError("every value is missing")
    ends = np.nanmin(values), np.nanmax(values)
    marks = [x for x in _USUAL_FILL_VALUES if values.dtype.type(x) in ends]
    doubts = [f"the value {x:g} is taken as data; if it marks a gap, make it NaN" for x in marks]
    return Loaded(values, coordinates, [*warnings, *doubts])


def from_arrays(values: Any, axes: Sequence[Any]) -> Loaded:
    _check_size([np.size(x) for x in axes if np.ndim(x) == 1] or [1])
    return _finished(values, [_coordinate(x, f"number {i + 1}") for i, x in enumerate(axes)])


def _refuse_staggered(array: Any, coordinates: Sequence[Any]) -> None:
    is_on_edges = str(array.attrs.get("location", "")).startswith("edge")
    if is_on_edges or any(x.attrs.get("c_grid_axis_shift") for x in coordinates):
        raise InputError(f"the variable lies on a staggered grid; {_REGRID}")


def from_xarray(array: Any, names: Sequence[str] | None = None) -> Loaded:
    """Without `names`, the dimensions that have more than one point are the axes."""
    names = names or [x for x in array.dims if array.sizes[x] > 1]
    planes = [x for x, own in array.coords.items() if own.ndim > 1]
    for name in names:
        if name not in array.coords and name in array.dims and planes:
            raise InputError(f"the grid is curvilinear, with {quoted(planes[0])}; {_REGRID}")
        if name not in array.coords:
            hint = suggestion(name, map(str, array.coords))
            raise InputError(f"the variable has no coordinate {quoted(name)}; {hint}")
    own = [array.coords[name] for name in names]
    coordinates = [_coordinate(x.values, str(x.name), str(x.attrs.get("units", ""))) for x in own]
    _refuse_staggered(array, own)
    dimensions = [x.dims[0] for x in own]
    if len(set(dimensions)) < len(dimensions):
        raise InputError(f"the axes share a dimension, as on an unstructured grid; {_REGRID}")
    others = [x for x in array.dims if x not in dimensions]
    for name in (x for x in others if array.sizes[x] != 1):
        raise InputError(
            f"the variable also has {array.sizes[name]} points along {quoted(name)}; add that to "
            "its axes, or select one of them first"
        )
    _check_size([array.sizes[x] for x in dimensions])
    return _finished(array.squeeze(others).transpose(*dimensions).values, coordinates)


def _from_netcdf(path: Path, variable: str, names: Sequence[str]) -> Loaded:
    with netcdf.opened(path) as dataset:
        if variable not in dataset.variables:
            hint = suggestion(variable, map(str, dataset.data_vars))
            raise InputError(f"{path.name} has no variable {quoted(variable)}; {hint}")
        plain = [x for x in names if x in dataset.data_vars]  # Some files mark no coordinates.
        array = dataset.set_coords(plain)[variable]
        loaded, (low, high) = from_xarray(array, names), netcdf.valid_range(array)
    if count := np.count_nonzero(invalid := (loaded.values < low) | (loaded.values > high)):
        loaded.values[invalid] = np.nan
        if np.isnan(loaded.values).all():
            raise InputError(f"every value is beyond the file's valid range, {low:g} to {high:g}")
        loaded.warnings.append(
            f"{count:,} value(s) beyond the valid range, {low:g} to {high:g}, count as missing"
        )
    return loaded


def _shape_in(archive: Any, name: str) -> tuple[int, ...]:
    """Read only the header, so that too large an array is refused before it is loaded."""
    with archive.zip.open(f"{name}.npy") as member:
        is_first = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
        return tuple(header[not is_first](member)[0])


def _without_mesh(points: np.ndarray) -> tuple[np.ndarray, int | None]:
    """The one line of what `meshgrid` made, and its dimension. Anything else stays as it is."""
    for axis in range(points.ndim if points.ndim > 1 else 0):
        lines = np.moveaxis(points, axis, -1).reshape(-1, points.shape[axis])
        if points.shape[axis] > 1 and (lines == lines[0]).all():
            return lines[0], axis
    return points, None


def _from_archive(archive: Mapping[str, Any], variable: str, names: Sequence[str]) -> Loaded:
    """An npz file names no dimensions, so their lengths tell which axis is which."""
    for name in (x for x in (variable, *names) if x not in archive):
        raise InputError(f"the file has no array {quoted(name)}; {suggestion(name, archive)}")
    shape = [x for x in _shape_in(archive, variable) if x != 1]
    _check_size(shape)
    lines = [_without_mesh(np.atleast_1d(archive[name].squeeze())) for name in names]
    coordinates = [_coordinate(points, name) for (points, _), name in zip(lines, names)]
    lengths, warnings = [len(x.points) for x in coordinates], []
    if sorted(lengths) != sorted(shape):
        raise InputError(f"the values have the shape {tuple(shape)}, and the axes {tuple(lengths)}")
    order = [axis for _, axis in lines if axis is not None]
    if sorted(order) != list(range(len(shape))):
        order = list(
            np.argsort(shape, kind="stable")[np.argsort(np.argsort(lengths, kind="stable"))]
        )
        if alike := [x for x, length in zip(names, lengths) if lengths.count(length) > 1]:
            warnings.append(
                f"{' and '.join(alike)} are equally long, so the array is TAKEN to have them in "
                "that order; netCDF, or axes from meshgrid, would leave no doubt"
            )
    return _finished(archive[variable].squeeze().transpose(order), coordinates, warnings)


def from_file(path: Path, variable: str, names: Sequence[str]) -> Loaded:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    try:
        with path.open("rb") as stream:
            is_archive = stream.read(2) == b"PK"
        if is_archive:
            with np.load(path) as archive:
                return _from_archive(archive, variable, names)
        return _from_netcdf(path, variable, names)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage can raise nearly anything.
        cause = first_line(error).partition(". ")[0][:100]
        raise InputError(f"{path} is damaged, or cannot be read ({cause})") from None


def refuse_half_cell_shift(first: Sequence[Coordinate], second: Sequence[Coordinate]) -> None:
    """Two fields whose axes are half a cell apart come from a staggered grid."""
    for one, other in zip(first, second) if len(first) == len(second) > 1 else ():
        count = min(len(one.points), len(other.points))
        shifts = (one.points[:count] - other.points[:count])[:-1] / np.diff(one.points[:count])
        if abs(len(one.points) - len(other.points)) <= 1 and np.allclose(abs(shifts), 0.5, 0.02):
            raise InputError(f"it and an earlier field lie on a staggered grid; {_REGRID}")
