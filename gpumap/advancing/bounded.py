"""The CPU back end with a bound on its work, for trials that must end whatever the orbits do."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from gpumap.cpu.engine import CpuBatch, CpuEngine
from gpumap.jobs.engine import Restart
from gpumap.jobs.job import Job
from gpumap.status import Status

_STEPS_IN_CALL = 2**18
"""Counted work goes in calls of a fixed length, so that the clock has no say in where it ends."""


@dataclass
class Allowance:
    """What is left of a bound. The engines of a job and of its fallback share one."""

    steps: int | None = None
    """For each orbit on average, in each stage. An orbit may use what others leave."""
    seconds: float = math.inf
    """In the kernels, for all stages together."""
    is_spent: bool = False


class _BoundedBatch(CpuBatch):
    def __init__(self, engine: "BoundedEngine", running: Status, records: np.ndarray) -> None:
        super().__init__(engine, running, records)
        self._allowance = engine.allowance
        orbits = max(records.shape[1], self.width)
        steps = engine.allowance.steps
        self._steps_left = None if steps is None else steps * orbits // self.width

    def advance(self, steps: int | None = None) -> float:
        if self._steps_left is None:
            seconds = super().advance()
        else:
            steps = min(self._steps_left, _STEPS_IN_CALL)
            seconds = super().advance(steps)
            self._steps_left -= steps
        self._allowance.seconds -= seconds
        if self._allowance.seconds <= 0 or (self._steps_left == 0 and self.is_busy):
            self._allowance.is_spent = True
        return seconds


class BoundedEngine(CpuEngine):
    """Its caller stops when the allowance `is_spent`."""

    def __init__(self, job: Job, allowance: Allowance) -> None:
        super().__init__(job)
        self.allowance = allowance

    def for_job(self, job: Job) -> "BoundedEngine":
        return BoundedEngine(job, self.allowance)

    def load(
        self, records: np.ndarray, running: Status, restart: Restart | None = None
    ) -> AbstractContextManager[CpuBatch]:
        return nullcontext(_BoundedBatch(self, running, records))
