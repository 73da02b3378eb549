"""The operations that stand between the kernels and the two printers.

A value's kind is REAL (float64), SINGLE (float32) or FLAG, which are one for each orbit, or INDEX
or TRUTH, which are one for all the orbits that advance together. On a GPU an orbit advances alone,
and a TRUTH is the thread's own flag.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

REAL, SINGLE, FLAG, INDEX, TRUTH = "real", "single", "flag", "index", "truth"
PLACE, PAIR = "place", "pair"
"""Each orbit's address in a large table, and two neighbouring numbers from there."""

ARITHMETIC = ("add", "mul", "div", "fma", "sqrt", "floor", "ceil", "less", "less_equal", "equal")
"""What a floating-point unit executes. Each rounds as IEEE 754 says, on every target."""
PURE = (
    *ARITHMETIC,
    "neg",
    "abs",
    "and",
    "or",
    "not",
    "any",  # a TRUTH: whether the FLAG is set for some orbit
    "select",
    "bits",  # detail: an integer instruction and its operand, for the bit pattern of a REAL
    "bit_is_set",  # detail: the bit's number
    "index_add",
    "index_sub",
    "index_mul",
    "index_div",
    "index_less",
    "to_real",
    "to_index",  # (real, flag): the whole number in the first lane that has the flag set
    "convert",  # between REAL and SINGLE
    "constant",  # detail: the value
    "argument",  # detail: its place in a function's arguments
    "control",  # detail: the place and the name of a number that all orbits share
    "lookup",  # detail: a Constants
    "place",  # (real): so many numbers into a table; detail: the control that holds its address
    "pair",  # (place); detail: how many numbers further on
    "half",  # (pair); detail: 0 or 1
    "library",  # detail: the name of a function of the C library
    "call",  # detail: a Subroutine without effects
    "result",  # detail: which of the call's results
)
READS = (
    "load",  # (index); detail: an Array
    "gather",  # (row, column, flag): from the tile where the flag is set, else 0
    "load_run",  # (index): neighbouring numbers into a CPU's lanes; detail: see memory.load_run
)
EFFECTS = (
    "store",  # (index, value); detail: an Array
    "scatter",  # (row, column, flag, value)
    "store_run",  # (index, value): a CPU's lanes into neighbouring places of the tile
    "when",  # (truth), with a body; detail: whether it is rare
    "repeat",  # with a body
    "leave_if",  # (truth): leaves the innermost repeat
    "loop",  # (start, stop), with a body in which the operation itself is the counter
    "run",  # detail: a Subroutine that works on shared arrays
)


@dataclass(eq=False, slots=True)
class Operation:
    name: str
    kind: str | None
    args: tuple[Operation, ...] = ()
    detail: Any = None
    body: list[Operation] | None = None
    label: str = ""
    """The name of the Python variable that held the value."""
    origin: str = ""
    """The Python function that made the operation."""


@dataclass(eq=False)
class Array:
    size: int
    place: str
    """Where a CPU keeps it: "local" in registers if it can, "shared" and "record" in memory."""
    kind: str = REAL
    row: int = 0
    """Where a field starts in the record."""
    label: str = ""
    is_backup: bool = False
    """Set if it is rarely read, so that a GPU too should keep it out of the registers."""
    is_written: bool = False
    serves: Array | None = None
    """Set if it only holds the steps towards that array, and so is not needed without it."""


@dataclass(eq=False)
class Constants:
    values: tuple[float, ...]
    kind: str = REAL
    label: str = ""


@dataclass(eq=False)
class Subroutine:
    name: str
    arity: int = 0
    body: list[Operation] = field(default_factory=list)
    results: tuple[Operation, ...] = ()


def walk(body: Sequence[Operation]) -> list[Operation]:
    """All operations in their order, with those of each block after the block's own."""
    found = []
    for operation in body:
        found.append(operation)
        if operation.body:
            found += walk(operation.body)
    return found


@dataclass
class Program:
    functions: list[Subroutine]
    """Each comes after those that it calls, so the entry point is the last."""

    def operations(self) -> list[Operation]:
        return [operation for function in self.functions for operation in walk(function.body)]

    def arrays(self) -> dict[Array, list[tuple[Subroutine, Operation]]]:
        """Each array with its loads and stores."""
        accesses: dict[Array, list[tuple[Subroutine, Operation]]] = {}
        for function in self.functions:
            for operation in walk(function.body):
                if operation.name in ("load", "store"):
                    accesses.setdefault(operation.detail, []).append((function, operation))
        return accesses

    def tables(self) -> list[Constants]:
        return list(dict.fromkeys(x.detail for x in self.operations() if x.name == "lookup"))

    def prune(self) -> None:
        """Drop values that nothing uses, stores that nothing reads, and uncalled functions."""
        read = self._arrays_read()
        while True:
            used: set[Any] = {self.functions[-1]}
            for function in reversed(self.functions):
                if function in used:
                    used.update(function.results)
                    function.body = _needed(function.body, used, read)
            self.functions = [function for function in self.functions if function in used]
            still_read = self._arrays_read()
            if still_read == read:
                return
            read = still_read

    def _arrays_read(self) -> set[Array]:
        loaded = {x.detail for x in self.operations() if x.name == "load"}
        return {x for x in loaded if x.serves is None or x.serves in loaded}


def _needed(body: list[Operation], used: set[Any], read: set[Array]) -> list[Operation]:
    kept = []
    for operation in reversed(body):
        if operation.body is not None:
            operation.body = _needed(operation.body, used, read)
            needed = bool(operation.body)
        elif operation.name == "store":
            needed = operation.detail in read or operation.detail.place == "record"
        else:
            needed = operation in used or operation.name in EFFECTS
        if needed:
            kept.append(operation)
            used.update(operation.args)
            if isinstance(operation.detail, Subroutine):
                used.add(operation.detail)
    return kept[::-1]
