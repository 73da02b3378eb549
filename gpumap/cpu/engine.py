"""The CPU back end: each thread advances its own tile."""

import os
import platform
import re
import threading
import time
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import numpy as np

from gpumap.cpu.cache import kernel_for
from gpumap.cpu.machine_code import Kernel
from gpumap.jobs.engine import Pace, Restart
from gpumap.jobs.job import Job
from gpumap.status import Status
from gpumap.trace.operations import REAL

_CALL_SECONDS = 0.1
"""A kernel call lasts about this long, so that Ctrl-C and the progress bar answer promptly."""
_MAX_TILE_BYTES = 24 * 2**20
_MAX_TILE_ORBITS = 32768
_TILES_PER_THREAD = 32
"""These three are round numbers, and not tuned to a model. The first two bound a thread's memory,
and the last keeps the wait for the slowest thread near 3% of a run."""


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def processor_name() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


class CpuBatch:
    def __init__(
        self, job: Job, kernel: Kernel, running: Status, records: np.ndarray, pace: Pace
    ) -> None:
        self.running, self.pace = running, pace
        self.job, self.kernel, self.records = job, kernel, records
        self.workspace = kernel.new_workspace()
        design = job.design if running == Status.UNFINISHED else job.design.coasting
        self.workspace[design.lane_rows] = np.arange(kernel.width)

    @property
    def is_busy(self) -> bool:
        return bool((self.records[0] == self.running).any())

    def advance(self, steps: int | None = None) -> float:
        unfinished = np.argmax(self.records[0] == self.running)
        for rows, kind in self.job.design.rows_by_precision:
            slots = self.workspace if kind == REAL else self.workspace.view(np.float32)
            slots[rows] = self.records[rows, unfinished, None]
        started = time.perf_counter()
        self.kernel(self.workspace, self.records, self.job.controls, steps or self.pace.budget)
        seconds = time.perf_counter() - started
        if self.is_busy:  # Otherwise the budget was not used up.
            self.pace.update(seconds)
        return seconds


class CpuEngine:
    name = "cpu"

    def __init__(self, job: Job) -> None:
        self.job, self.kernels = job, {x.running: kernel_for(x) for x in job.designs}
        self.kernel = self.kernels[Status.UNFINISHED]
        self.paces = {running: Pace(_CALL_SECONDS, budget=16) for running in self.kernels}
        self.workers = job.settings.threads or usable_cores()
        self.device = f"{processor_name()}, {self.kernel.width} lanes"
        self._other: CpuEngine | None = None

    @property
    def processor(self) -> int:
        return threading.get_ident()

    @property
    def largest_tile(self) -> int:
        # The memory for buffers is touched only when orbits pause.
        room = _MAX_TILE_BYTES * (4 if self.job.design.buffers else 1)
        # Large records may take more room, so that no lane stays empty.
        room = max(room, min(8 * self.job.rows * self.kernel.width, 16 * room))
        return max(min(room // (8 * self.job.rows), _MAX_TILE_ORBITS), 1)

    def tile_size(self, cells: int) -> int:
        """Choose the orbits in a tile. Many tiles for each thread even out the load, and many
        orbits for each lane keep the lanes full."""
        width = self.kernel.width
        share = -(-cells // self.workers)
        wanted = max(share // _TILES_PER_THREAD, min(32 * width, -(-share // 4)))
        return max(min(-(-wanted // width) * width, self.largest_tile), 1)

    def shortfall(self, cells: int) -> str | None:
        return None

    def for_job(self, job: Job) -> "CpuEngine":
        if self._other is None or self._other.job != job:
            self._other = CpuEngine(job)
        return self._other

    def load(
        self, records: np.ndarray, running: Status, restart: Restart | None = None
    ) -> AbstractContextManager[CpuBatch]:
        return nullcontext(
            CpuBatch(self.job, self.kernels[running], running, records, self.paces[running])
        )
