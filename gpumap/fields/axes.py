"""Reads one coordinate: its dates or longitudes, its order, and the points that `select` takes."""

import re
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.fields import dates
from gpumap.fields.data import Coordinate
from gpumap.fields.variables import REGRID, Variable, real_numbers
from gpumap.settings import values

LONGITUDE, LATITUDE, TIME = "longitude", "latitude", "time"
_USUAL_NAMES = {
    LONGITUDE: r"(.*_|[rx])?(lon|longitude)(_.*|\d*)",
    LATITUDE: r"(.*_|[rxy])?(lat|latitude)(_.*|\d*)",
    TIME: r"t|(.*_)?time(_.*|\d*)",
}
_WIDEST_CELL = 4.0
"""A step between longitudes of so many times any other is the way round the rest of the globe."""


class Axis(NamedTuple):
    coordinate: Coordinate
    order: np.ndarray
    """The place of each of its ascending points in the file."""
    units: str
    """They are empty for dates, which are in seconds."""
    calendar: str
    warnings: tuple[str, ...]


def kind_by_name(name: str) -> str | None:
    return next((x for x, usual in _USUAL_NAMES.items() if re.fullmatch(usual, name.lower())), None)


def _is_longitude(variable: Variable, points: np.ndarray) -> bool:
    units, name = variable.text("units").lower(), variable.name.lower()
    standard_name = variable.text("standard_name").lower()
    if re.fullmatch(r"deg(rees?)?[-_ ]?e(ast)?", units):
        return True
    if not units:
        return standard_name == "longitude" or bool(re.fullmatch(r"lon(gitude)?", name))
    if not re.fullmatch(r"deg(rees?)?|°", units):
        return False
    words = f"{name} {standard_name} {variable.text('long_name').lower()}"
    is_named = re.search(r"longitude|(\b|_)[rx]?long?(\b|_|\d)", words)
    return bool(is_named or variable.text("axis").upper() == "X" or _jumps_once(points))


def _jumps_once(points: np.ndarray) -> bool:
    """A region across the date line runs 170, ..., 180, -179, ..., -170."""
    return bool((abs(np.diff(points)) > 180).sum() == 1 and len(points) > 2)


def _in_one_piece(points: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A region that has been sorted across the date line runs -180, ..., -70, 120, ..., 179."""
    widths, seam = np.diff(points), 360 - np.ptp(points)
    if len(points) < 4 or seam < 0:
        return points, order
    if widths.max() <= _WIDEST_CELL * max(np.sort(widths)[-2], seam):
        return points, order
    cut = widths.argmax() + 1
    west = slice(int(seam < 0.01 * widths.min()), cut)  # -180 may repeat 180.
    return np.append(points[cut:], points[west] + 360), np.append(order[cut:], order[west])


def read_axis(variable: Variable, decodes: bool = True) -> Axis:
    """Without `decodes`, numbers stay numbers although their units name a date."""
    name, units = quoted(variable.name), variable.text("units")
    if len(variable.shape) > 1:
        raise InputError(
            f"the coordinate {name} has {len(variable.shape)} dimensions, as a curvilinear grid's "
            f"do; {REGRID}"
        )
    given = np.ma.atleast_1d(variable.read((slice(None),) * len(variable.shape)))
    if not len(given):
        raise InputError(f"the axis {name} has no points")
    found = dates.from_objects(np.asarray(given))
    points = real_numbers(found.seconds if found else given, f"points of the axis {name}")
    points = points.astype(float)
    if decodes and not found and np.isfinite(points).all():
        exact = np.asarray(given, np.int64) if given.dtype.kind in "iu" else points
        found = dates.from_numbers(exact, units, variable.text("calendar"))
        points = found.seconds.astype(float) if found else points
    is_longitude = not found and _is_longitude(variable, points)
    if is_longitude and _jumps_once(points):
        points = np.unwrap(points, period=360)
    points, order = np.sort(points), np.argsort(points)
    if is_longitude and np.isfinite(points).all():
        is_new = np.append(True, np.diff(points) > 0) | (points % 180 != 0)
        points, order = _in_one_piece(points[is_new], order[is_new])
    if not np.isfinite(points).all() or not np.diff(points).all():
        raise InputError(f"the points of the axis {name} must be finite and all differ")
    if found:
        return Axis(Coordinate(points, found.first), order, "", found.calendar, found.warnings)
    notes = (
        f"the axis {name} has dates as digits ({units}), which are TAKEN as plain numbers; rewrite "
        "the file with a relative time axis, as `cdo -r copy` does",
    ) * dates.is_in_digits(units)
    return Axis(Coordinate(points, None, is_longitude), order, units, dates.STANDARD, notes)


def _on_axis(axis: Axis, wanted: Any) -> float:
    first_date = axis.coordinate.first_date
    if first_date:
        return dates.seconds_between(first_date, dates.as_date(wanted), axis.calendar)
    return values.number(wanted)


def shown(axis: Axis, point: float) -> str:
    if first_date := axis.coordinate.first_date:
        return dates.later(first_date, point, axis.calendar)
    return f"{point:.7g} {axis.units}".strip()


def nearest(axis: Axis, wanted: Any) -> tuple[int, str, bool]:
    """Return the nearest point's place in the file, its text, and whether it is near at all."""
    points, _, is_longitude = axis.coordinate
    distances = points - _on_axis(axis, wanted)
    distances = abs((distances + 180) % 360 - 180 if is_longitude else distances)
    best = int(distances.argmin())
    is_at_end = best in (0, len(points) - 1)
    cells = np.diff(points[max(best - 1, 0) : best + 2])
    reach = cells.max() / 2 if len(cells) else 0.1 * abs(points[0])
    is_near = not is_at_end or wanted == 0 or distances[best] <= reach  # 0 asks for the surface.
    return int(axis.order[best]), shown(axis, points[best]), bool(is_near)


def cropped(axis: Axis, ends: list[Any]) -> Axis:
    """Keep the points from the last one at or before the first end, to the first one at or after
    the other."""
    points, date, is_longitude = axis.coordinate
    if date is not None:
        raise InputError(
            "an axis of dates is not cut; give the dates as run.t_start and run.t_max, and the "
            "file in a list to read only those times"
        )
    if len(ends) != 2:
        raise InputError("an argument's axis takes [first, last]")
    low, high = map(values.number, ends)
    order = axis.order
    if is_longitude:
        high += 360 * (high < low)
        if 360 - np.ptp(points) < 1.5 * np.diff(points).max():
            own = points < points[0] + 360 - 0.01 * np.diff(points).min()
            points = np.concatenate([points[own] + turn for turn in (-360, 0, 360)])
            order = np.tile(order[own], 3)
        points = points + 360 * round((low + high - points[0] - points[-1]) / 720)
    low, high = sorted((low, high))
    first = max(np.searchsorted(points, low, "right") - 1, 0)
    part = slice(first, np.searchsorted(points, high) + 1)
    if len(points[part]) < 2:
        raise InputError(f"the axis runs from {points[0]:g} to {points[-1]:g}")
    return axis._replace(coordinate=Coordinate(points[part], None, is_longitude), order=order[part])
