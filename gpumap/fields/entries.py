"""One entry of [model] fields, with its data found: the first half of reading it.

The second half needs the other entries, with which it may share a clock.
"""

import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.fields import data as known
from gpumap.fields import data_arrays, dates, former, places, reading
from gpumap.fields.axes import LATITUDE, LONGITUDE, kind_by_name
from gpumap.fields.conversion import example_of_units
from gpumap.fields.reading import VALUES, Labels, Layout, Loaded
from gpumap.fields.series import Series
from gpumap.fields.sources import UNREAD, Source
from gpumap.files import as_path
from gpumap.settings import values
from gpumap.settings.rules import rules_of_reading

KEYS = (
    "file", "variable", "axes", "values", "select", "convert", "units", "epoch", "order",
    "periodic", "missing", "time_unit", "boundless", "any_turn", "calendar", "span", "sha256",
)  # fmt: skip
_PRESETS = Path(__file__).parents[1] / "inputs" / "presets"


def _name(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected a name in quotes, not {quoted(value)}")
    return value


def _wanted(value: Any) -> Any:
    """Return what `select` asks for as a run file holds it."""
    if isinstance(value, list | tuple):
        return list(map(_wanted, value))
    is_date = hasattr(value, "isoformat") or isinstance(value, np.datetime64)
    if is_date or (isinstance(value, str) and re.match(r"\s*-?\d+-\d+-\d", value)):
        return dates.as_date(value)
    return values.number(value)


def _as_table(value: Any) -> dict[str, Any]:
    """Its keys are the file's names, and stay as they are spelled."""
    values.table(value)
    return {str(key): item for key, item in value.items()}


@dataclass
class Entry:
    table: dict[str, Any]
    names: list[str] = field(default_factory=list)
    source: Source | None = None
    series: Series | None = None
    """It is set if the values are still to be read from the files."""
    labels: Labels = field(default_factory=lambda: Labels({}))
    warnings: list[str] = field(default_factory=list)
    is_fresh: bool = True
    """Whether its source has just been opened, and is not merely named."""
    data: known.Data = field(init=False)

    @classmethod
    def read(cls, given: Any) -> "Entry":
        entry = cls(values.table({"values": given} if hasattr(given, "dims") else given, KEYS))
        if entry.is_former:
            entry._forget_new_reading()
        entry._find_data()
        entry._relabel()
        if entry.table.keys() & {"convert", "time_unit"}:
            entry.warnings = [x for x in entry.warnings if x != dates.NEWLY_DECODED]
        return entry

    def get(self, key: str, read: Any, default: Any = None) -> Any:
        with located(key):
            return read(self.table[key]) if key in self.table else default

    @cached_property
    def convert(self) -> bool | None:
        return self.get("convert", values.truth)

    @cached_property
    def select(self) -> dict[str, Any]:
        return self.get("select", lambda x: {a: _wanted(b) for a, b in _as_table(x).items()}, {})

    @property
    def is_former(self) -> bool:
        """Whether it belongs to a run that 0.3.0 began."""
        is_new = self.table.keys() & {"select", "convert", "span"}
        return not (rules_of_reading().reads_as_downloaded or is_new)

    def _forget_new_reading(self) -> None:
        """A `Model` has read its fields before it is known to resume a run of 0.3.0."""
        if added := self.table.keys() & {"any_turn", "units", "calendar"}:
            added |= {"sha256"} if "file" in self.table else set()
            self.table = {key: x for key, x in self.table.items() if key not in added}

    @property
    def takes_new_defaults(self) -> bool:
        """With its digest an entry is complete, and means what it meant when it was stored."""
        return not self.is_former and "sha256" not in self.table

    @property
    def first_date(self) -> str | None:
        return next((x.first_date for x in self.data.coordinates if x.first_date), None)

    @property
    def time_axis(self) -> int | None:
        """That of a series."""
        if self.series:
            return self.series.time_axis
        return self.data.surveys["series"]["axis"] if "span" in self.table else None

    def _axis_names(self) -> list[str]:
        with located("axes"):
            if "axes" not in self.table:
                raise InputError(
                    'name the coordinates in the order of the arguments, as in ["x", "y"]'
                )
            return list(map(_name, values.listed(self.table["axes"])))

    def _files(self) -> places.Files:
        given = self.table["file"]
        if (
            isinstance(given, Mapping)
            or not hasattr(given, "__iter__")
            or isinstance(given, str | bytes)
        ):
            path = as_path(given)
            # A preset's data is found also by a copy of its run file.
            if not path.exists() and path.suffix == ".npz" and (_PRESETS / path.name).exists():
                path, variable = _PRESETS / path.name, quoted(self.table.get("variable"))
                notify(f"{variable} comes from gpumap's own, made-up {path.name}")
            return places.placed(str(path), Path.cwd())
        if not (files := [places.placed(str(as_path(x)), Path.cwd()) for x in given]):
            raise InputError("the list is empty")
        return files

    def _source(self) -> Source:
        with located("file"):
            files = self._files()
        with located("variable"):
            if "variable" not in self.table:
                raise InputError('say which of the file\'s arrays to take, as in variable = "uo"')
            variable = _name(self.table["variable"])
        is_series = isinstance(files, list) or places.is_pattern(files)
        return Source(files, variable, self._axis_names(), self.select, is_series)

    def _stored_data(self) -> known.Data | None:
        if "sha256" not in self.table or "values" in self.table:
            return None
        found = known.find(_name(self.table["sha256"]))
        if found and (
            not self.source or self.source[:4] in (Source.of(x)[:4] for x in found.sources)
        ):
            return found
        if not self.source:
            raise InputError("its data is in the result file; give that in place of this run file")
        return None

    def _from_python(self) -> Loaded:
        if not hasattr(array := self.table["values"], "dims"):
            with located("axes"):
                points = values.listed(self.table.get("axes"))
            if self.select:
                raise InputError("select: plain arrays have no names; index the array itself")
            self.names = [str(i) for i in range(len(points))]
            return reading.from_arrays(array, points)
        is_picked = {x: not isinstance(y, list) for x, y in self.select.items()}
        own = [str(x) for x in array.dims if array.sizes[x] > 1 and not is_picked.get(x)]
        self.names = self._axis_names() if "axes" in self.table else own
        source = (former if self.is_former else data_arrays).gridded(array)
        # Whoever has opened a file with decode_times=False counts in its own numbers.
        return Layout(source, self.names, self.select, decodes=bool(self.convert)).loaded()

    def _from_file(self, source: Source) -> Loaded:
        if "sha256" not in self.table:
            return source.whole(self.is_former)
        loaded = source.whole()
        is_same = known.digest_of(loaded.values, loaded.coordinates) == self.table["sha256"]
        return loaded if is_same or source.is_series else source.whole(as_formerly=True)

    def _find_data(self) -> None:
        if sum(key in self.table for key in ("file", "values")) != 1 and "sha256" not in self.table:
            raise InputError("give either a file with its variable and axes, or values and axes")
        if "file" in self.table:
            self.source = self._source()
            self.names = self.source.axes
        if found := self._stored_data():
            self.data, self.names, self.is_fresh = found, self._axis_names(), False
        elif self.source and (series := self.source.series()):
            self.series, self.labels, self.warnings = series, series.labels, list(series.warnings)
            name, coordinates = UNREAD + uuid.uuid4().hex, tuple(series.coordinates)
            self.data = known.shared(known.Data(name, coordinates, None, [self.source.stored]))
            self.is_fresh = "span" not in self.table
        else:
            loaded = self._from_file(self.source) if self.source else self._from_python()
            self.labels = loaded.labels
            self._take(loaded.values, loaded.coordinates, loaded.warnings)
        if "span" in self.table and not (self.series or "series" in self.data.surveys):
            raise InputError("span: only a field of many files has one")

    def _take(self, numbers: np.ndarray, axes: list[known.Coordinate], notes: list[str]) -> None:
        self.data = known.from_values(numbers, axes, *([self.source.stored] if self.source else []))
        self.warnings += notes
        if self.table.get("sha256", self.data.digest) != self.data.digest:
            raise InputError(
                "the data is not that of its sha256; remove that key to take it as it is"
            )

    def read_records(self, records: slice) -> None:
        """Read this part of a series."""
        series = self.series
        assert series is not None
        numbers, warnings = series.read(records)
        self._take(numbers, series.coordinates_of(records), warnings)
        times = series.coordinates[series.time_axis].points
        self.data.surveys["series"] = {
            "axis": series.time_axis,
            "files": len({path for path, _ in series.records}),
            "times": [float(times[0]), float(times[-1]), len(times)],
        }

    def _relabel(self) -> None:
        """The user's own `units` win over the file's. A stored run has them all."""
        units = self.get("units", lambda x: {a: _name(b) for a, b in _as_table(x).items()}, {})
        for name in units:
            if name not in (VALUES, *self.names):
                hint = suggestion(name, [VALUES, *self.names])
                raise InputError(f"units: no axis {quoted(name)}; {hint}")
            if name != VALUES and self.data.coordinates[self.names.index(name)].first_date:
                raise InputError(f"units: {name} is an axis of dates; see time_unit")
        calendar = self.get("calendar", _name, self.labels.calendar)
        if self.is_fresh and calendar != self.labels.calendar:
            raise InputError(f"calendar: the data has the {self.labels.calendar} one; remove this")
        own = {} if self.is_former else self.labels.units
        self.labels = self.labels._replace(units=own | units, calendar=calendar)
        can_name_units = hasattr(self.table.get("values"), "dims") or (
            self.source and not self.source.name.endswith((".npz", ".npz or another file"))
        )
        if self.convert and self.is_fresh and can_name_units:
            self._warn_of_missing_units()

    def _warn_of_missing_units(self) -> None:
        if VALUES not in self.labels.units:
            self.warnings.append(
                "its values name no unit, and are NOT converted; name it, as in "
                + example_of_units(VALUES)
            )
        for name, axis in zip(self.names, self.data.coordinates):
            is_angle = axis.is_longitude or kind_by_name(name) in (LONGITUDE, LATITUDE)
            if not (name in self.labels.units or is_angle or axis.first_date is not None):
                self.warnings.append(
                    f"its axis {name} names no unit, and is NOT converted; name it, as in "
                    + example_of_units(name)
                )

    @property
    def document(self) -> dict[str, Any]:
        """The keys that say where the data is, and what it stands for."""
        calendar = dates.STANDARD if self.is_former else self.labels.calendar
        optional = {
            "select": self.select,
            "units": self.labels.units,
            "calendar": calendar * (calendar != dates.STANDARD),
        }
        keys = dict(zip(("file", "variable"), self.source or ())) | {"axes": self.names}
        keys |= {} if self.convert is None else {"convert": self.convert}
        return keys | {key: value for key, value in optional.items() if value}
