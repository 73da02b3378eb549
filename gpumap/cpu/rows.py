"""Compiles a function of rows for the lanes. See formula/rows.py."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from gpumap.cpu.builds import Builds
from gpumap.cpu.machine_code import PrintedCode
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


def _printed(function: RowFunction, fixed: Any, rows: int, tables: Sequence[Table]) -> PrintedCode:
    """The controls are the addresses of the rows, and then of the tables. The results are the
    tile."""
    from gpumap.cpu.compiler import printed

    results: list[Lanes] = []

    def body() -> None:
        width = current().target.width
        count = Index(current().pure("argument", INDEX, detail="count"))
        arithmetic = _InLanes({table: rows + i for i, table in enumerate(tables)})
        for group in loop(0, count // width):
            given = [load_run(group * width, control) for control in range(rows)]
            results[:] = function(arithmetic, fixed, given)
            for row, value in enumerate(results):
                store_run(count * row + group * width, value)

    text, shape = printed(body, may_fuse=False)
    return PrintedCode(text, shape._replace(result_rows=len(results)))


def run_compiled(
    function: RowFunction, fixed: Any, rows: Sequence[np.ndarray], tables: Sequence[Table]
) -> np.ndarray:
    name = (function.__module__, function.__qualname__, fixed, len(rows))
    builds = Builds(name, partial(_printed, function, fixed, len(rows), tables))
    count = len(rows[0])
    spare = -count % builds.shape.width
    arrays = [np.ascontiguousarray(np.append(x, x[:spare]) if spare else x, float) for x in rows]
    arrays += [table.numbers() for table in tables]
    addresses = np.array([x.ctypes.data for x in arrays], np.uint64).view(float)
    results = np.empty((builds.shape.result_rows, count + spare))
    kernel = builds.kernel()
    started = time.thread_time()
    kernel(np.empty(0), results, addresses, 0)
    builds.spend(time.thread_time() - started)
    return results[:, :count]
