"""The unit of work: advance one tile for a while, and say where it stands."""

import math
import os
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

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
from gpumap.status import Status
from gpumap.trace.operations import SINGLE

GoOn = Callable[[], bool]


@dataclass
class Task:
    span: Span
    cells: Cells
    seconds: float
    """When to come back, finished or not, so that the records can be stored."""
    keep_state: bool
    records: np.ndarray | None = None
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


def integrate(
    engine: Engine,
    job: Job,
    cells: Cells,
    records: np.ndarray,
    should_go_on: GoOn = lambda: True,
) -> float:
    """Advance the records in place to their end, or until told to stop. Returns kernel time."""
    seconds, going, status = 0.0, True, records[STATUS_ROW]
    while going and (status < 0).any():
        # These go first and to their end, so that the job's own kernel never meets one.
        if len(chosen := record_making.handed_over(job, records)):
            few = cells.take(chosen)
            others = record_making.for_fallback(job, few, records.take(chosen, axis=1))
            seconds += integrate(
                engine.for_job(job.fallback), job.fallback, few, others, should_go_on
            )
            record_making.put_back(job, records, chosen, others)
            going = not (others[STATUS_ROW] < 0).any()
            continue
        running = Status.UNFINISHED if (status == Status.UNFINISHED).any() else Status.COASTING
        for rows, kind in job.design.rows_by_precision:
            if kind == SINGLE:  # As a CPU's lanes would, so that both back ends keep the same bits.
                with np.errstate(over="ignore"):
                    records[rows] = records[rows].astype(np.float32)
        restart = partial(record_making.restart_for, running, job, cells, records)
        with engine.load(records, running, restart) as batch:
            while going and batch.is_busy:
                seconds += batch.advance()
                going = should_go_on()
        record_making.change_stages(job, cells, records)
    return seconds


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
        records = task.records.copy()  # A cluster may run the same task again.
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
