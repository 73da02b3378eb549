"""Compiles a function of rows for the lanes. See formula/rows.py."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpumap.cpu.cache import cached_kernel
from gpumap.cpu.machine_code import MachineCode
from gpumap.formula.rows import RowFunction
from gpumap.formula.spline import Table
from gpumap.trace.control import Index, loop
from gpumap.trace.lanes import Lanes, sqrt, worst
from gpumap.trace.memory import load_run, store_run
from gpumap.trace.operations import INDEX
from gpumap.trace.tables import LanesReader
from gpumap.trace.tracer import current


class _InLanes(LanesReader):
    sqrt, maximum = staticmethod(sqrt), staticmethod(worst)


def _compile(function: RowFunction, fixed: Any, rows: int, tables: Sequence[Table]) -> MachineCode:
    """The controls are the addresses of the rows, and then of the tables. The results are the
    tile."""
    from gpumap.cpu.compiler import compile_traced

    results: list[Lanes] = []

    def body() -> None:
        width, count = (
            current().target.width,
            Index(current().pure("argument", INDEX, detail="count")),
        )
        arithmetic = _InLanes({table: rows + i for i, table in enumerate(tables)})
        for group in loop(0, count // width):
            given = [load_run(group * width, control) for control in range(rows)]
            results[:] = function(arithmetic, fixed, given)
            for row, value in enumerate(results):
                store_run(count * row + group * width, value)

    return compile_traced(body, may_fuse=False)._replace(result_rows=len(results))


def run_compiled(
    function: RowFunction, fixed: Any, rows: Sequence[np.ndarray], tables: Sequence[Table]
) -> np.ndarray:
    name = (function.__module__, function.__qualname__, fixed, len(rows))
    kernel = cached_kernel(name, partial(_compile, function, fixed, len(rows), tables))
    count = len(rows[0])
    spare = -count % kernel.width
    arrays = [np.ascontiguousarray(np.append(x, x[:spare]) if spare else x, float) for x in rows]
    arrays += [table.numbers() for table in tables]
    addresses = np.array([x.ctypes.data for x in arrays], np.uint64).view(float)
    results = np.empty((kernel.result_rows, count + spare))
    kernel(np.empty(0), results, addresses, 0)
    return results[:, :count]
