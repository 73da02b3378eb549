"""The CPU back end: each thread advances its own tile."""

import os
import platform
import re
import threading
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path

import numpy as np

from gpumap.cpu.design_builds import builds_of
from gpumap.jobs.engine import Pace, Restart
from gpumap.jobs.job import Job
from gpumap.numerics.record import STATUS_ROW
from gpumap.status import Status
from gpumap.trace.operations import REAL

_CALL_SECONDS = 0.1
"""A kernel call lasts about this long, so that Ctrl-C and the progress bar answer promptly."""
_MAX_TILE_BYTES = 24 * 2**20
_MAX_TILE_ORBITS = 32768
_TILES_PER_THREAD = 32
"""These three are round numbers, and not tuned to a model. The first two bound a thread's memory,
and the last keeps the wait for the slowest thread near 3% of a run."""
_LARGE_SAMPLES = 2e7
_LARGE_ITERATIONS = 5e8
"""With so many of these in all, even the smallest model runs for as long as optimising takes."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def processor_name() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _is_plainly_large(job: Job, cells: int) -> bool:
    least = _LARGE_ITERATIONS if job.system.is_map else _LARGE_SAMPLES
    return cells * job.settings.samples >= least


class CpuBatch:
    def __init__(self, engine: "CpuEngine", running: Status, records: np.ndarray) -> None:
        self.job = engine.job
        self.running = running
        self.records = records
        self.pace = engine.paces[running]
        self.builds = engine.builds[running]
        self.width = self.builds.shape.width
        self.workspace = self.builds.shape.new_workspace()
        design = self.job.design if running == Status.UNFINISHED else self.job.design.coasting
        self.workspace[design.lane_rows] = np.arange(self.width)
        tiles = max(engine.cells / max(records.shape[1], engine.tile_size(engine.cells)), 1.0)
        self._threads = min(engine.workers, tiles)
        self._tiles_a_thread = tiles / self._threads
        self._seconds_worked = 0.0

    @property
    def is_busy(self) -> bool:
        return bool((self.records[STATUS_ROW] == self.running).any())

    def advance(self, steps: int | None = None) -> float:
        unfinished = np.argmax(self.records[STATUS_ROW] == self.running)
        for rows, kind in self.job.design.rows_by_precision:
            slots = self.workspace if kind == REAL else self.workspace.view(np.float32)
            slots[rows] = self.records[rows, unfinished, None]
        # The run's other tiles will take about as long as this one.
        kernel = self.builds.kernel(self._seconds_worked * self._tiles_a_thread)
        controls = self.job.control_array
        thread_started = time.thread_time()
        started = time.perf_counter()
        kernel(self.workspace, self.records, controls, steps or self.pace.budget)
        seconds = time.perf_counter() - started
        # Waiting for a core does not count, and Windows times threads only in coarse ticks.
        worked = min(time.thread_time() - thread_started, seconds)
        self._seconds_worked += worked
        self.builds.spend(worked / self._threads)
        if self.is_busy:  # Otherwise the budget was not used up.
            self.pace.update(seconds)
        return seconds


class CpuEngine:
    name = "cpu"

    def __init__(self, job: Job, cells: int = 0) -> None:
        """`cells` is the size of the run, where that is known. It serves to choose the build."""
        self.job = job
        self.cells = cells
        is_large = _is_plainly_large(job, cells)
        self.builds = {x.running: builds_of(x, is_large) for x in job.designs}
        self.width = self.builds[Status.UNFINISHED].shape.width
        self.paces = {running: Pace(_CALL_SECONDS, budget=16) for running in self.builds}
        self.workers = job.settings.threads or usable_cores()
        self.device = f"{processor_name()}, {self.width} lanes"
        self._other: CpuEngine | None = None

    @property
    def processor(self) -> int:
        return threading.get_ident()

    @property
    def largest_tile(self) -> int:
        # The memory for buffers is touched only when orbits pause.
        room = _MAX_TILE_BYTES * (4 if self.job.design.buffers else 1)
        # Large records may take more room, so that no lane stays empty.
        room = max(room, min(8 * self.job.rows * self.width, 16 * room))
        return max(min(room // (8 * self.job.rows), _MAX_TILE_ORBITS), 1)

    def tile_size(self, cells: int) -> int:
        """Choose the orbits in a tile. Many tiles for each thread even out the load, and many
        orbits for each lane keep the lanes full."""
        width = self.width
        share = -(-cells // self.workers)
        wanted = max(share // _TILES_PER_THREAD, min(32 * width, -(-share // 4)))
        if self.job.design.fallback:  # The few orbits that are redone must fill the lanes too.
            wanted = max(wanted, min(256 * width, -(-share // min(self.workers, 4))))
        return max(min(-(-wanted // width) * width, self.largest_tile), 1)

    def shortfalls(self, cells: int) -> list[str]:
        return []

    def close(self) -> None:
        """It keeps no memory between tiles."""

    def for_job(self, job: Job) -> "CpuEngine":
        if self._other is None or self._other.job != job:
            self._other = CpuEngine(job)
        return self._other

    def load(
        self, records: np.ndarray, running: Status, restart: Restart | None = None
    ) -> AbstractContextManager[CpuBatch]:
        return nullcontext(CpuBatch(self, running, records))
