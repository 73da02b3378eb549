"""Arithmetic on rows of numbers, one number an orbit, by NumPy or compiled.

NumPy makes a pass through memory for each operation, and threads fight for Python's lock between
the passes. So a large tile runs the same function compiled. It may use only operations that IEEE
754 defines to the last bit, so that an orbit's result does not depend on which way was taken.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np

from gpumap.formula.spline import ArrayReader, Table, TableReader

FEWEST_COMPILED = 512
"""For fewer orbits than these, compiling would not repay."""


class Arithmetic(TableReader, Protocol):
    """What a function of rows may use beside +, -, *, /, abs and comparisons."""

    def sqrt(self, value: Any) -> Any: ...

    def maximum(self, first: Any, second: Any) -> Any:
        """It is NaN if either is."""


class _ByNumpy(ArrayReader):
    sqrt, maximum = staticmethod(np.sqrt), staticmethod(np.maximum)


RowFunction = Callable[[Arithmetic, Any, list[Any]], list[Any]]
"""It takes what is fixed in it, whose repr must tell all, and the rows."""
Compiled = Callable[[RowFunction, Any, Sequence[np.ndarray], Sequence[Table]], np.ndarray]
_compiled: ContextVar[Compiled | None] = ContextVar("compiled", default=None)


@contextmanager
def compiled_by(runner: Compiled) -> Iterator[None]:
    token = _compiled.set(runner)
    try:
        yield
    finally:
        _compiled.reset(token)


def on_rows(
    function: RowFunction,
    fixed: Any,
    rows: Sequence[Any],
    tables: Sequence[Table] = (),
    is_small: bool = True,
) -> Sequence[np.ndarray] | np.ndarray:
    """A function that is not small, with many thousands of operations, would compile too long."""
    runner, count = _compiled.get(), max(map(np.size, rows), default=0)
    if runner is None or count < FEWEST_COMPILED or not is_small:
        return function(_ByNumpy(), fixed, list(rows))
    return runner(function, fixed, [np.broadcast_to(x, count) for x in rows], tables)
