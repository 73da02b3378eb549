"""Advances some states without a journal: for trials, probes, checks and Newton's method."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.advancing.bounded import Allowance, BoundedEngine
from gpumap.advancing.engines import announcing_compiles, make_engine
from gpumap.advancing.stages import GoOn, integrate
from gpumap.cpu.engine import CpuEngine
from gpumap.formula.system import Cells
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job
from gpumap.jobs.readout import read_out
from gpumap.jobs.records import new_records
from gpumap.numerics.design import Arrays
from gpumap.numerics.record import STATUS_ROW, HostRecord

_FEWEST_FOR_THREAD = 8
"""A thread with fewer orbits would leave lanes empty."""


@dataclass(frozen=True)
class Advanced:
    """Some orbits, where a side run has left them."""

    job: Job
    cells: Cells
    records: np.ndarray
    kernel_seconds: float
    """That of the busiest thread."""

    @property
    def record(self) -> HostRecord:
        return self.job.layout.on_host(self.records)

    @cached_property
    def arrays(self) -> Arrays:
        """The datasets that a result would have, with one row an orbit."""
        return read_out(self.job, self.cells, self.records)

    @property
    def has_ended(self) -> np.ndarray:
        """For each orbit, whether it came to its end before a bound cut it short."""
        return np.asarray(self.records[STATUS_ROW] >= 0)


def _on_all_cores(
    work: Callable[[Cells, np.ndarray, GoOn], float],
    threads: int,
    lot: int | None,
    cells: Cells,
    records: np.ndarray,
    go_on: GoOn,
) -> float:
    count = records.shape[1]
    threads = min(threads, math.ceil(count / _FEWEST_FOR_THREAD))
    shares = math.ceil(count / lot) if lot else threads
    stop = threading.Event()

    def work_on(share: np.ndarray) -> float:
        own = records.take(share, axis=1)
        seconds = work(cells.take(share), own, lambda: go_on() and not stop.is_set())
        records[:, share] = own
        return seconds

    with ThreadPoolExecutor(threads) as pool:
        try:
            return max(pool.map(work_on, np.array_split(np.arange(count), shares)))
        finally:
            stop.set()  # After Ctrl-C the threads end soon.


def advance(
    job: Job,
    cells: Cells,
    *,
    starts: float | np.ndarray = 0.0,
    stops: np.ndarray | None = None,
    prepare: Callable[[HostRecord], None] | None = None,
    most_steps: int | None = None,
    most_seconds: float = math.inf,
    go_on: GoOn = lambda: True,
    on_all_cores: bool = False,
    lot: int | None = None,
    engine: Engine | None = None,
    announce: bool = False,
) -> Advanced:
    """Follow the orbits from these cells, on the job's back end. A bound takes the CPU.

    Args:
        starts: The states are those of so much later a time than the job's start.
        stops: Each orbit's own end in place of the job's, as kernels count time. It needs a job
            without a transient.
        prepare: Changes the first records, before any step.
        most_steps: Bounds the steps of an average orbit, in the transient and after it. The same
            input then gives the same bits.
        most_seconds: Bounds the time in the kernels. No choice may rest on such a run.
        go_on: Once it says no, the call ends as after Ctrl-C, with a KeyboardInterrupt.
        on_all_cores: Whether to share the orbits among the job's threads. Each then has the bound.
        lot: The threads take so many orbits at a time, and each lot has the bound.
        engine: One that is compiled for this job already, for callers that come back often.
        announce: Whether to tell the user of a long wait for the compiler.
    """
    records = new_records(job, cells, starts)
    record = job.layout.on_host(records)
    if stops is not None:
        assert not job.settings.transient, "the end of a transient sets the stops anew"
        record.stop[:] = stops
    if prepare:
        prepare(record)
    is_bounded = most_steps is not None or most_seconds < math.inf
    with announcing_compiles(announce):
        shared = CpuEngine(job) if is_bounded else engine or make_engine(job)

    def work(own_cells: Cells, own_records: np.ndarray, own_go_on: GoOn) -> float:
        allowance = Allowance(most_steps, most_seconds)
        own = BoundedEngine(job, allowance) if is_bounded else shared
        return integrate(
            own, job, own_cells, own_records, lambda: own_go_on() and not allowance.is_spent
        )

    if on_all_cores and records.shape[1] > _FEWEST_FOR_THREAD:
        seconds = _on_all_cores(work, shared.workers, lot, cells, records, go_on)
    else:
        seconds = work(cells, records, go_on)
    if shared is not engine:
        shared.close()
    if not go_on():
        raise KeyboardInterrupt
    return Advanced(job, cells, records, seconds)
