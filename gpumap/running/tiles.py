"""The unit of work: advance one tile for a while, and say where it stands."""

import math
import os
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpumap.advancing.stages import integrate
from gpumap.cpu.rows import run_compiled
from gpumap.formula.rows import compiled_by
from gpumap.formula.system import Cells
from gpumap.jobs import records as record_making
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job
from gpumap.jobs.readout import read_out
from gpumap.numerics.design import Arrays
from gpumap.numerics.record import STATUS_ROW
from gpumap.results.journal import Span
from gpumap.results.writer import STATE_GROUP


@dataclass
class Task:
    span: Span
    cells: Cells
    seconds: float
    """When to come back, finished or not, so that the records can be stored."""
    keep_state: bool
    records: np.ndarray | None = None
    """Those of a paused tile. They are advanced in place."""
    kept: Arrays | None = None
    """The fields of the shorter run that this one extends."""


@dataclass
class Outcome:
    span: Span
    arrays: Arrays | None
    """The results of a finished tile, with one row an orbit."""
    records: np.ndarray | None
    """The records of an unfinished tile."""
    worker: str
    kernel_seconds: float


def tile_arrays(job: Job, cells: Cells, records: np.ndarray, keep_state: bool) -> Arrays:
    kept = record_making.kept_fields(job, records, with_buffers=False) if keep_state else {}
    return read_out(job, cells, records) | {
        f"{STATE_GROUP}/{x}": rows.T for x, rows in kept.items()
    }


@compiled_by(run_compiled)
def work_on(
    engine: Engine,
    job: Job,
    task: Task,
    stop: threading.Event | None = None,
    report: Callable[[Span, float], None] | None = None,
) -> Outcome:
    if task.records is not None:
        records = task.records
    elif task.kept is not None:
        records = record_making.continued_records(job, task.cells, task.kept, reopen=True)
    else:
        records = record_making.new_records(job, task.cells)
    deadline = math.inf

    def should_go_on() -> bool:
        nonlocal deadline
        # The time counts from the first work, as the wait for a GPU may be long.
        deadline = min(deadline, time.monotonic() + task.seconds)
        if report:
            report(task.span, record_making.work_done(job, records))
        return time.monotonic() < deadline and not (stop and stop.is_set())

    seconds = integrate(engine, job, task.cells, records, should_go_on)
    worker = f"{socket.gethostname()} {os.getpid()} {engine.processor}"
    if (records[STATUS_ROW] < 0).any():
        return Outcome(task.span, None, records, worker, seconds)
    arrays = tile_arrays(job, task.cells, records, task.keep_state)
    return Outcome(task.span, arrays, None, worker, seconds)
