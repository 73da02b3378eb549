"""Counts what a program executes, without running it."""

import operator
from typing import NamedTuple

from gpumap.trace.operations import ARITHMETIC, Operation, Program

_WHOLE = {
    "index_add": operator.add,
    "index_sub": operator.sub,
    "index_mul": operator.mul,
    "index_div": operator.floordiv,
}
_DEAR = {"div": 9, "sqrt": 9, "library": 60}
"""About how many instructions a GPU takes for these."""


class Counts(NamedTuple):
    instructions: int
    """How many floating-point instructions there are."""
    accesses: int
    """Loads and stores of arrays that cannot stay in registers."""


def count(program: Program) -> Counts:
    """Count one pass through the program. Rare branches are left out, and other branches and
    open loops count once."""
    in_memory = {
        array
        for array, accesses in program.arrays().items()
        if array.place == "record" or any(x.args[0].name != "constant" for _, x in accesses)
    }
    numbers: dict[Operation, int] = {}
    totals = [0, 0]

    def number(operation: Operation) -> int:
        return operation.detail if operation.name == "constant" else numbers.get(operation, 0)

    def execute(body: list[Operation]) -> None:
        for operation in body:
            name = operation.name
            if name in _WHOLE:
                numbers[operation] = _WHOLE[name](*map(number, operation.args))
            elif name == "loop":
                for index in range(*map(number, operation.args)):
                    numbers[operation] = index
                    execute(operation.body or [])
            elif name in ("call", "run"):
                execute(operation.detail.body)
            elif name in ("load", "store"):
                totals[1] += operation.detail in in_memory
            elif operation.body is not None and not operation.detail:
                execute(operation.body)
            else:
                totals[0] += _DEAR.get(name, name in ARITHMETIC)

    execute(program.functions[-1].body)
    return Counts(*totals)
