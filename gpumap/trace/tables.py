"""Large tables of numbers, in which each orbit reads at a place of its own."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from gpumap.trace.lanes import Lanes, converted, floor, lanes, narrow, where
from gpumap.trace.operations import PAIR, PLACE, REAL
from gpumap.trace.tracer import current


class LanesReader:
    """The `TableReader` of kernels. A table's address is a control, which the back end sets."""

    floor = staticmethod(floor)
    narrowed = staticmethod(narrow)

    def __init__(self, controls: Mapping[Any, int]) -> None:
        self._controls = controls

    def widened(self, value: Lanes) -> Lanes:
        """A constant would take the precision of whatever it meets, so it gets an operation."""
        if value.known is not None:
            return Lanes(current().pure("add", REAL, value.traced, lanes(0.0).traced))
        return Lanes(converted(value, REAL))

    def where(self, condition: Any, if_set: Any, otherwise: Any) -> Lanes:
        return where(condition, self.widened(lanes(if_set)), otherwise)

    def at(self, table: Any, place: Lanes) -> Callable[[int, int], list[Lanes]]:
        """Neighbours are read in pairs, which on a CPU is several times as fast as one by one."""
        pure = current().pure
        start = pure("place", PLACE, converted(place, REAL), detail=self._controls[table])

        def read(offset: int, count: int) -> list[Lanes]:
            pairs = (pure("pair", PAIR, start, detail=offset + i) for i in range(0, count, 2))
            return [Lanes(pure("half", REAL, pair, detail=i)) for pair in pairs for i in range(2)]

        return read

    def each(self, count: int, sums: Callable[[int], Any]) -> Iterable[Any]:
        return map(sums, range(count))
