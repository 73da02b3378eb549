"""Which rows of a tile each record field has."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from itertools import groupby
from typing import TypeVar

import numpy as np

from gpumap.numerics.record.common import HostRecord, Record, TracedRecord
from gpumap.numerics.record.declaration import (
    DeclarationError,
    Place,
    RecordField,
    Widths,
    check_names,
)
from gpumap.trace.control import Whole
from gpumap.trace.lanes import Real
from gpumap.trace.memory import Slots
from gpumap.trace.operations import REAL, SINGLE, Array

STATUS_ROW, TIME_ROW = 0, 1
"""Back ends read these rows without a layout."""
Key = TypeVar("Key")


def consecutive(widths: Mapping[Key, int], start: int = 0) -> dict[Key, slice]:
    places = {}
    for key, width in widths.items():
        places[key] = slice(start, start + width)
        start += width
    return places


def merged(declarations: Iterable[Widths]) -> Widths:
    """Join what several features declare. They may share a field, if they agree on its width."""
    widths: Widths = {}
    for declaration in declarations:
        for field, width in declaration.items():
            if not isinstance(field, RecordField):
                raise DeclarationError(f"{field!r} is no record field; declare it with an Owner")
            if width and widths.get(field, 0) not in (0, width):
                raise DeclarationError(f"{field.key} is given {widths[field]} and {width} slots")
            widths[field] = max(widths.get(field, 0), int(width))
    return widths


class _MaskedSlots(Slots):
    def __setitem__(self, index: Whole, value: Real) -> None:
        raise DeclarationError(f"a write to {self.traced.label} lacks its mask, such as sample.due")


class Layout:
    def __init__(self, rows: Mapping[RecordField, slice], singles: Collection[RecordField]) -> None:
        """`singles` are the fields that kernels hold as float32."""
        check_names(rows)
        self.rows = rows
        self.singles = singles
        self._filled = {field for field, own in rows.items() if own.stop > own.start}

    @classmethod
    def of(cls, widths: Widths, singles: Collection[RecordField]) -> "Layout":
        first: Widths = {Record.status: 1, Record.time: 1}
        by_place = dict(sorted(widths.items(), key=lambda item: item[0].place))
        return cls(consecutive({**first, **by_place}), singles)

    def followed_by(self, widths: Widths) -> "Layout":
        return Layout({**self.rows, **consecutive(widths, self.size)}, self.singles)

    def restricted_to(self, widths: Widths) -> "Layout":
        """Return the view of another kernel on the same records, which needs fewer fields."""
        rows = {
            field: self.rows[field] if width else slice(0, 0) for field, width in widths.items()
        }
        return Layout(rows, self.singles)

    @property
    def size(self) -> int:
        return max(own.stop for own in self.rows.values())

    def fields_in(self, place: Place) -> list[RecordField]:
        return [field for field in self.rows if field.place is place and field in self._filled]

    def size_of(self, place: Place) -> int:
        return sum(self.rows[x].stop - self.rows[x].start for x in self.fields_in(place))

    def _kind(self, field: RecordField) -> str:
        return SINGLE if field in self.singles else REAL

    @cached_property
    def rows_by_precision(self) -> list[tuple[range, str]]:
        """The rows that lanes copy, in unbroken runs of one precision."""
        runs = []
        for kind, group in groupby(self.fields_in(Place.LANE), self._kind):
            places = [self.rows[field] for field in group]
            runs.append((range(places[0].start, places[-1].stop), kind))
        return runs

    def on_host(self, tile: np.ndarray) -> HostRecord:
        return Record({field: tile[rows] for field, rows in self.rows.items()}, self._filled)

    def traced(self, place: str = "record") -> TracedRecord:
        """With `place="shared"` this is a scratch copy, and not the orbit's own record."""
        parts = {}
        for field, rows in self.rows.items():
            array = Array(rows.stop - rows.start, place, self._kind(field), rows.start, field.label)
            is_guarded = field.needs_mask and place == "record"
            parts[field] = _MaskedSlots(array) if is_guarded else Slots(array)
        return Record(parts, self._filled)
