"""Reads data again from where it came. A result does not hold the values of large data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, MissingDataError
from gpumap.fields import dates, places
from gpumap.fields.data import Data, digest_of
from gpumap.fields.reading import Loaded, layout_in
from gpumap.fields.series import Series, read_series

UNREAD = "unread "
"""A series has no digest until a run reads a part of it. Its name begins so meanwhile."""


class Source(NamedTuple):
    files: places.Files
    variable: str
    axes: list[str]
    select: dict[str, Any]
    is_series: bool

    @classmethod
    def of(cls, stored: list[Any]) -> "Source":
        return cls(*stored, *[{}, False][len(stored) - 3 :])

    @property
    def stored(self) -> list[Any]:
        return list(self if self.select or self.is_series else self[:3])

    def series(self) -> Series | None:
        return read_series(*self[:4]) if self.is_series else None

    def whole(self, as_formerly: bool = False) -> Loaded:
        if series := self.series():
            values, warnings = series.read(slice(None))
            return Loaded(values, series.coordinates, series.labels, series.warnings + warnings)
        path = places.listed(self.files)[0] if self.is_series else Path(str(self.files))
        with layout_in(path, self.variable, self.axes, self.select, as_formerly) as layout:
            return layout.loaded()

    @property
    def name(self) -> str:
        return self.files if isinstance(self.files, str) else f"{self.files[0]} or another file"


def records_of(data: Data, series: Series) -> slice:
    """Return where the data's times are in the series, which may have grown since."""
    ours, theirs = (x.coordinates[series.time_axis] for x in (data, series))
    start = ours.points[0]
    if ours.first_date and theirs.first_date:
        start += dates.seconds_between(theirs.first_date, ours.first_date, series.labels.calendar)
    first = int(abs(theirs.points - start).argmin())
    return slice(first, first + len(ours.points))


def _readings(source: Source, data: Data) -> Iterator[np.ndarray]:
    if series := source.series():
        yield series.read(records_of(data, series))[0]
        return
    problem = None
    for as_formerly in (False, True):
        try:
            found = source.whole(as_formerly)
        except InputError as error:
            problem = problem or error
            continue
        problem = None
        if digest_of(found.values, found.coordinates) == data.digest:
            yield found.values
    if problem:
        raise problem


def read_again(data: Data) -> tuple[Source, np.ndarray]:
    """Return the first source that still has this very data, and its values."""
    problems = []
    for named in map(Source.of, list(data.sources)):
        for source in (
            named._replace(files=x) for x in places.candidates(named.files, data.folders)
        ):
            try:
                for values in _readings(source, data):
                    is_unread = data.digest.startswith(UNREAD)
                    if is_unread or digest_of(values, data.coordinates) == data.digest:
                        return source, values
                problems.append(f"{source.name} has changed")
            except InputError as error:
                problems.append(str(error))
    raise MissingDataError(next(iter(problems), "it has no file"))


def values_of(data: Data) -> np.ndarray:
    if data.held is None:
        try:
            source, data.held = read_again(data)
            data.sources += [source.stored] * (source.stored not in data.sources)
        except MissingDataError as error:
            if data.digest.startswith(UNREAD):
                raise
            raise MissingDataError(
                f"the data of a field was too large to keep in the result, and {error}"
            ) from None
    return data.held
