"""Arrays of lanes, and the tile that they come from."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from gpumap.trace.control import Flag, Index, Whole, loop, repeat, whole
from gpumap.trace.lanes import Lanes, Real, converted, lanes, where, widest
from gpumap.trace.operations import INDEX, REAL, Array, Constants, Operation
from gpumap.trace.tracer import current


class Slots:
    """An array of Lanes, or a part of one."""

    def __init__(self, traced: Array, size: int | None = None, offset: Whole = 0) -> None:
        self.traced, self.offset = traced, offset
        self.size = traced.size if size is None else size

    def _place(self, index: Whole) -> Operation:
        """An index that is known while tracing is checked. It would else reach a neighbour."""
        place = self.offset + index
        is_outside = isinstance(index, int) and not 0 <= index < self.size
        if is_outside or (isinstance(place, int) and not 0 <= place < self.traced.size):
            raise IndexError(f"{self.traced.label or 'an array'} has no slot {place}")
        return whole(place)

    def __getitem__(self, index: Whole) -> Lanes:
        return Lanes(current().load(self.traced, self._place(index)))

    def __setitem__(self, index: Whole, value: Real) -> None:
        self._store(index, value)

    def _store(self, index: Whole, value: Real) -> None:
        self.traced.is_written = True
        current().store(self.traced, self._place(index), converted(value, self.traced.kind))

    def put(self, index: Whole, value: Real, only: Flag | None = None) -> None:
        if only is None:
            self[index] = value
        elif only.known is not False:
            value = Lanes(converted(value, self.traced.kind))
            self._store(index, where(only, value, self[index]))

    def get(self) -> Lanes:
        return self[0]

    def set(self, value: Real, only: Flag | None = None) -> None:
        self.put(0, value, only)

    def read(self) -> list[Lanes]:
        return [self[index] for index in range(self.size)]

    def write(self, values: Iterable[Real], only: Flag | None = None) -> None:
        for index, value in enumerate(list(values)):
            self.put(index, value, only)

    def fill(self, value: Real) -> None:
        for index in self.indices():
            self[index] = value

    def copy(self, source: Slots, only: Flag | None = None) -> None:
        for index in self.indices():
            self.put(index, source[index], only)

    def indices(self) -> Iterable[Whole]:
        return loop(0, self.size, unroll=self.size <= 48)

    def part(self, start: Whole, size: int) -> Slots:
        return type(self)(self.traced, size, self.offset + start)

    def row(self, index: Whole, size: int) -> Slots:
        return self.part(index * size, size)


def shared(size: int, kind: str | None = None) -> Slots:
    """Slots that a CPU keeps in memory, where subroutines can reach them."""
    return Slots(Array(size, "shared", kind or current().precision))


def backup(size: int, kind: str | None = None) -> Slots:
    """Slots that are rarely read, and that both back ends keep in memory."""
    return Slots(Array(size, "shared", kind or current().precision, is_backup=True))


def local(size: int, kind: str | None = None) -> Slots:
    """Slots that may stay in registers. Large arrays would overflow a thread's stack."""
    return Slots(Array(size, "local" if size <= 128 else "shared", kind or current().precision))


def variables(values: Sequence[Real]) -> Slots:
    slots = local(len(values), REAL if any(widest([x]) == REAL for x in values) else None)
    slots.write(values)
    return slots


def first_index(numbers: Lanes, chosen: Flag) -> Index:
    """The whole number in the first chosen lane. There must be one."""
    return Index(current().pure("to_index", INDEX, converted(numbers, REAL), chosen.traced))


def by_index(numbers: Lanes, only: Flag) -> Iterator[tuple[Index, Flag]]:
    """Loop over the whole numbers in the chosen lanes. Each comes with the lanes that hold it."""
    waiting = variables([where(only, 1.0, 0.0)])
    with repeat() as leave_if:
        chosen = waiting.get() > 0.0
        leave_if(~chosen.any())
        first = first_index(numbers, chosen)
        yield first, chosen & numbers.equals(lanes(first))
        waiting.set(0.0, numbers.equals(lanes(first)))


class ConstantArray:
    """Constants that a loop looks up."""

    def __init__(self, values: Iterable[Any]) -> None:
        kind = current().precision
        self.traced = Constants(tuple(converted(float(x), kind).detail for x in values), kind)

    def __getitem__(self, index: Whole) -> Lanes:
        if isinstance(index, int):
            return lanes(self.traced.values[index])
        return Lanes(current().pure("lookup", self.traced.kind, index.traced, detail=self.traced))


class Indices:
    """Whole numbers that a loop looks up."""

    def __init__(self, values: Iterable[int]) -> None:
        self.traced = Constants(tuple(values), INDEX)

    def __getitem__(self, index: Whole) -> Whole:
        if isinstance(index, int):
            return int(self.traced.values[index])
        return Index(current().pure("lookup", INDEX, index.traced, detail=self.traced))


def control(index: int, name: str) -> Lanes:
    return Lanes(current().pure("control", REAL, detail=(index, name)))


def _place(row: Real, column: Lanes, only: Flag) -> tuple[Operation, ...]:
    return converted(row, REAL), converted(column, REAL), only.traced


def gather(row: Real, column: Lanes, only: Flag) -> Lanes:
    """Read each chosen lane's own place in the tile. The other lanes get 0."""
    return Lanes(current().emit("gather", REAL, *_place(row, column, only)))


def scatter(row: Real, column: Lanes, value: Real, only: Flag) -> None:
    current().emit("scatter", None, *_place(row, column, only), converted(value, REAL))


def load_run(first: Whole, control: int | None = None) -> Lanes:
    """Read neighbouring numbers into a CPU's lanes: from the flattened tile, or from the array
    whose address is in this control."""
    return Lanes(current().emit("load_run", REAL, whole(first), detail=control))


def store_run(first: Whole, value: Real) -> None:
    current().emit("store_run", None, whole(first), converted(value, REAL))
