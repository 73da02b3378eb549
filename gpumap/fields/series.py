"""Many files of one field, joined along its time axis. A record is its values at one time."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.fields import dates, doubts, places, udunits
from gpumap.fields.data import Coordinate
from gpumap.fields.reading import FixedPoint, Labels, check_size, layout_in

_SAME_POINT = 0.01
"""Files may round their coordinates differently, by up to this share of a cell."""
_SAME_LEVEL = 1e-3


class _Header(NamedTuple):
    path: Path
    coordinates: list[Coordinate]
    time_axis: int | None
    labels: Labels
    warnings: tuple[str, ...]
    fixed_points: list[FixedPoint]


@lru_cache(maxsize=64)
def _one_copy(points: bytes) -> np.ndarray:
    """Thousands of files have the same axes."""
    return np.frombuffer(points)


@lru_cache(maxsize=2**14)
def _header(path: Path, _version: tuple[int, ...], request: str) -> _Header:
    """A run reads its model several times, and opening each file anew would take long."""
    try:
        with layout_in(path, *json.loads(request)) as layout:
            time_axis = layout.time_axis
            layout.refuse_single_points(but=time_axis)
            own = [x._replace(points=_one_copy(x.points.tobytes())) for x in layout.coordinates]
            warnings = tuple(layout.source.warnings)
            return _Header(path, own, time_axis, layout.labels, warnings, layout.fixed_points)
    except InputError as error:
        raise InputError(str(error) if path.name in str(error) else f"{path}: {error}") from None


def _version(path: Path) -> tuple[int, ...]:
    facts = path.stat() if path.is_file() else None
    return (facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns) if facts else ()


def _names(first: Path, second: Path) -> str:
    are_apart = first.name != second.name
    return f"{first.name} and {second.name}" if are_apart else f"{first} and {second}"


def _difference(first: _Header, other: _Header, names: Sequence[str]) -> str | None:
    for place, (name, one, two) in enumerate(zip(names, first.coordinates, other.coordinates)):
        if place == first.time_axis:
            if (one.first_date is None, not one.first_date) != (
                two.first_date is None,
                not two.first_date,
            ):
                return "do not both have dates"
        elif one.points is not two.points:
            slack = _SAME_POINT * np.diff(one.points).min()
            if len(one.points) != len(two.points) or abs(one.points - two.points).max() > slack:
                spans = (f"{len(x):,} points from {x[0]:g} to {x[-1]:g}" for x, *_ in (one, two))
                return f"have other grids: {name} has {', and '.join(spans)}"
    ours, theirs = first.labels, other.labels
    if ours.selected != theirs.selected:
        return f"have other grids: {', '.join(ours.selected)}, and {', '.join(theirs.selected)}"
    if not dates.are_alike({ours.calendar, theirs.calendar}):
        return f"have other calendars: {ours.calendar} and {theirs.calendar}"
    for name in ours.units | theirs.units:
        texts = [x.units.get(name, "") for x in (ours, theirs)]
        is_longitude = name in names and first.coordinates[names.index(name)].is_longitude
        if texts[0] != texts[1] and not is_longitude:
            sizes = list(map(udunits.mechanical_unit, texts))
            are_angles = all(x.lower().startswith("deg") for x in texts) and name in names
            if sizes[0] != sizes[1] or not (sizes[0] or are_angles):
                return f"have the {name} in other units: {' and '.join(map(quoted, texts))}"
    return None


@dataclass(frozen=True)
class Series:
    request: tuple[str, list[str], Mapping[str, Any]]
    """The variable, its axes, and what to select."""
    coordinates: list[Coordinate]
    time_axis: int
    records: list[tuple[Path, int]]
    """For each time, its file and its place among that file's times."""
    labels: Labels
    warnings: list[str]

    def coordinates_of(self, records: slice) -> list[Coordinate]:
        coordinates, time = list(self.coordinates), self.coordinates[self.time_axis]
        coordinates[self.time_axis] = time._replace(points=time.points[records].copy())
        return coordinates

    def read(self, records: slice) -> tuple[np.ndarray, list[str]]:
        """Return the values of these records, and the warnings about them."""
        shape = [len(x.points) for x in self.coordinates_of(records)]
        check_size(shape)
        values, warnings = np.zeros(shape, np.float32), []
        for path, own in groupby(enumerate(self.records[records]), lambda x: x[1][0]):
            with layout_in(path, *self.request) as layout:
                for number, (_, place) in own:
                    record = layout.values({self.time_axis: slice(place, place + 1)})
                    values = values.astype(np.promote_types(values.dtype, record.dtype), copy=False)
                    values[(slice(None),) * self.time_axis + (slice(number, number + 1),)] = record
                warnings += layout.source.warnings
        if np.isnan(values).all():
            raise InputError(f"every value is missing at the run's times, as in {path.name}")
        paths = [path for path, _ in self.records[records]]
        warnings += doubts.blank_warnings(values, self.time_axis, lambda i: f"in {paths[i].name}")
        return values, list(dict.fromkeys([*warnings, *doubts.fill_warnings(values)]))


def _other_fixed_points(headers: list[_Header]) -> list[str]:
    """Refuse files on other levels. Another label, such as a version's number, is only warned
    of."""
    first_seen: dict[str, tuple[Path, float]] = {}
    warnings: dict[str, str] = {}
    for header in headers:
        for name, value, is_level in header.fixed_points:
            path, earlier = first_seen.setdefault(name, (header.path, value))
            if not math.isclose(value, earlier, rel_tol=_SAME_LEVEL):
                files, both = _names(path, header.path), f"{name} = {earlier:g}, and {value:g}"
                if is_level:
                    raise InputError(f"{files} have other levels: {both}")
                warnings.setdefault(name, f"{files} are joined, although they have {both}")
    return list(warnings.values())


def read_series(
    files: places.Files, variable: str, names: list[str], select: Mapping[str, Any]
) -> Series | None:
    """Read the axes of all the files. Return None for a single one without a time axis."""
    request = json.dumps([variable, names, select])
    headers = [_header(path, _version(path), request) for path in places.listed(files)]
    first, axis = headers[0], headers[0].time_axis
    if axis is None:
        if len(headers) == 1:
            return None
        raise InputError(
            f"{len(headers)} files are joined along their time, but none of the axes "
            f"{', '.join(names)} is one of time"
        )
    for other in headers[1:]:
        if difference := _difference(first, other, names):
            raise InputError(f"{_names(first.path, other.path)} {difference}")
    warnings = _other_fixed_points(headers)
    date, calendar = first.coordinates[axis].first_date, first.labels.calendar
    if date:
        date = dates.earliest([str(x.coordinates[axis].first_date) for x in headers])

    def times_of(header: _Header) -> np.ndarray:
        points, own_date, _ = header.coordinates[axis]
        return (
            points + dates.seconds_between(date, own_date, calendar)
            if date and own_date
            else points
        )

    timed = sorted(((x, times_of(x)) for x in headers), key=lambda x: (x[1][0], x[1][-1]))
    parts: list[tuple[Path, np.ndarray]] = []
    records: list[tuple[Path, int]] = []
    shared = []
    for header, times in timed:
        path, repeats = header.path, 0
        if parts and times[0] <= parts[-1][1][-1]:
            # Many models begin a file with the time at which they ended the last.
            if times[0] < parts[-1][1][-1] or len(times) == 1:
                raise InputError(f"{_names(parts[-1][0], path)} overlap in time; leave one out")
            shared.append(_names(parts[-1][0], path))
            repeats = 1
        parts.append((path, times[repeats:]))
        records += [(path, place) for place in range(repeats, len(times))]
    if len(records) < 2:
        raise InputError(f"{first.path.name} is the only file, and it has only one time")
    warnings += dict.fromkeys(text for x in headers for text in x.warnings)
    if shared:
        more = f", as do {len(shared) - 1} more pairs" * (len(shared) > 1)
        warnings.append(f"{shared[0]} overlap by one time{more}; the earlier file's values count")
    coordinates = list(timed[0][0].coordinates)
    coordinates[axis] = Coordinate(np.concatenate([times for _, times in parts]), date)
    points = coordinates[axis].points

    def place_of_gap(number: int) -> str:
        (before, _), (after, _) = records[number : number + 2]
        if before != after:
            return f"between {_names(before, after)}"
        time = dates.later(date, points[number], calendar) if date else f"{points[number]:g}"
        return f"after {time} in {before.name}"

    warnings += doubts.gap_warnings(points, date is not None, place_of_gap)
    return Series((variable, names, select), coordinates, axis, records, first.labels, warnings)
