"""Which slots of a record a thread may hold in registers for the length of a launch.

A register has no address. So neither a run-time index nor a function that is not inlined can reach
one. Where those are rare, the slots go back to memory for the while. Otherwise they stay there.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from gpumap.trace.operations import Array, Operation, Program, walk

_TURNS_OF_LOOP = 4
"""An access inside a loop counts as this many."""


class Slot(NamedTuple):
    field: Array
    offset: int

    @property
    def row(self) -> int:
        return self.field.row + self.offset


def fixed_slot(operation: Operation) -> Slot | None:
    """The slot of the record that this loads or stores, if that is known while tracing."""
    if not _is_on_record(operation) or operation.args[0].name != "constant":
        return None
    return Slot(operation.detail, operation.args[0].detail)


def _is_on_record(operation: Operation) -> bool:
    return operation.name in ("load", "store") and operation.detail.place == "record"


def _addressed_rows(body: Sequence[Operation], is_called: bool = False) -> set[int]:
    """The rows that these operations need to find in memory."""
    rows: set[int] = set()
    for operation in walk(body):
        if operation.name == "run":
            rows |= _addressed_rows(operation.detail.body, is_called=True)
        elif slot := fixed_slot(operation):
            rows.update([slot.row] * is_called)
        elif _is_on_record(operation):
            field = operation.detail
            rows.update(range(field.row, field.row + field.size))
    return rows


class Holding:
    def __init__(self, program: Program) -> None:
        self.in_memory_during: dict[Operation, set[int]] = {}
        """The rare loops and calls, each with the rows that it needs in memory."""
        self._slots: dict[int, Slot] = {}
        self._uses: Counter[int] = Counter()
        self._always_in_memory: set[int] = set()
        self._visit(program.functions[-1].body, weight=1)

    def _visit(self, body: Sequence[Operation], weight: int) -> None:
        """In a rare block the weight is 0."""
        for operation in body:
            if operation.name == "when":
                self._visit(operation.body or (), 0 if operation.detail else weight)
            elif not weight and operation.name in ("loop", "repeat", "run"):
                self.in_memory_during[operation] = _addressed_rows([operation])
            elif operation.body is not None:
                self._visit(operation.body, weight * _TURNS_OF_LOOP)
            elif slot := fixed_slot(operation):
                self._slots[slot.row] = slot
                self._uses[slot.row] += weight
            else:
                self._always_in_memory |= _addressed_rows([operation])

    @property
    def slots(self) -> list[Slot]:
        """Those that are worth a register, the busiest first."""
        used = (row for row, uses in self._uses.most_common() if uses)
        return [self._slots[row] for row in used if row not in self._always_in_memory]
