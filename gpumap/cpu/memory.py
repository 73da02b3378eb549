"""Arrays of lanes, and the lanes' copies of their orbit records."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from llvmlite import ir

from gpumap.cpu.lanes import Lanes, Real, broadcast, lanes, where
from gpumap.cpu.trace import DOUBLE, INT64, Flag, Whole, current, loop, whole


class Slots:
    """An array of Lanes, on the stack or, without a pointer, in the workspace."""

    def __init__(self, size: int, offset: Whole = 0, pointer: Any = None) -> None:
        self.size, self.offset, self.pointer = size, offset, pointer

    def _address(self, index: Whole) -> Any:
        trace = current()
        base = self.pointer or trace.builder.bitcast(
            trace.arguments["workspace"], trace.vector.as_pointer()
        )
        return trace.builder.gep(base, [whole(self.offset + index)], inbounds=True)

    def lane_address(self, index: Whole, lane: Whole) -> Any:
        builder = current().builder
        first = builder.bitcast(self._address(index), DOUBLE.as_pointer())
        return builder.gep(first, [whole(lane)], inbounds=True)

    def __getitem__(self, index: Whole) -> Lanes:
        trace = current()
        return Lanes(trace.builder.load(self._address(index), align=8 * trace.target.width))

    def __setitem__(self, index: Whole, value: Real) -> None:
        trace = current()
        trace.builder.store(lanes(value).value, self._address(index), align=8 * trace.target.width)

    def put(self, index: Whole, value: Real, only: Flag | None = None) -> None:
        self[index] = value if only is None else where(only, value, self[index])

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
        return Slots(size, self.offset + start, self.pointer)

    def row(self, index: Whole, size: int) -> Slots:
        return self.part(index * size, size)


def shared(size: int) -> Slots:
    """Slots in the workspace, which subroutines can reach."""
    trace = current()
    trace.workspace_slots += size
    return Slots(size, trace.workspace_slots - size)


def local(size: int) -> Slots:
    """Slots that LLVM may keep in registers. Large arrays would overflow a thread's stack."""
    if size > 128:
        return shared(size)
    trace = current()
    return Slots(size, pointer=trace.allocate(trace.vector, size))


def variables(values: Sequence[Real]) -> Slots:
    slots = local(len(values))
    slots.write(values)
    return slots


def scalar_address(argument: str, index: Whole) -> Any:
    trace = current()
    return trace.builder.gep(trace.arguments[argument], [whole(index)], inbounds=True)


class Table:
    """Constants that a loop looks up."""

    def __init__(self, values: Sequence[Any]) -> None:
        module, kind = current().module, ir.ArrayType(DOUBLE, len(values))
        self.array = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        self.array.initializer = kind([float(value) for value in values])
        self.array.global_constant, self.array.linkage = True, "internal"

    def __getitem__(self, index: Whole) -> Lanes:
        builder = current().builder
        return broadcast(builder.load(builder.gep(self.array, [INT64(0), whole(index)])))


class Record:
    """The fields of design.layout as attributes, up to those that stay in the tile."""

    def __init__(self, layout: Mapping[str, slice]) -> None:
        self.layout = layout
        self.slots = shared(layout["spectrum"].start)

    def __getattr__(self, name: str) -> Slots:
        rows = self.layout[name]
        return self.slots.part(rows.start, rows.stop - rows.start)
