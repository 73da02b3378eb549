"""How much work an audit may do. It is counted, so the same run gets the same audit."""

import math

import numpy as np

from gpumap.cpu.engine import usable_cores
from gpumap.jobs.job import Job
from gpumap.jobs.work import LANES, OPERATIONS_IN_SECOND, operations_in_step

_SHARE_OF_RUN = 0.025
"""The rest of the promised 3% is for the host's work and for lanes that wait."""
_MOST_THREADS = 8
"""The audit's few cells cannot keep more busy."""
_CORES_IN_GPU = 200
"""The audit runs on the CPU, where so few orbits end sooner. A GPU does about this many cores'
work meanwhile."""
_TIGHTER_STEPS = 1.5
"""A more accurate run takes about this many times the steps."""


def threads_of(job: Job) -> int:
    return min(job.settings.threads or usable_cores(), _MOST_THREADS)


class Budget:
    def __init__(
        self, job: Job, steps_of_run: float, workers: int, least_seconds: float = 1.0
    ) -> None:
        """`workers` is how many tiles the run has computed at once."""
        is_single = job.settings.precision == "single"
        self._factor = (1 if job.system.is_map else _TIGHTER_STEPS) * (2 if is_single else 1)
        cores = workers * (1 if job.settings.backend == "cpu" else _CORES_IN_GPU)
        share = _SHARE_OF_RUN * min(threads_of(job) / cores, 1)
        self.left = max(
            share * steps_of_run / LANES,
            least_seconds * OPERATIONS_IN_SECOND / operations_in_step(job),
        )

    def cost(self, steps: np.ndarray) -> float:
        """That of repeating orbits which took these steps. Idle lanes cost as much as busy ones."""
        waves = math.ceil(len(steps) / LANES)
        return float(self._factor * max(steps.mean() * waves, steps.max())) if waves else 0.0

    def affordable(self, steps: np.ndarray, share: float) -> np.ndarray:
        """Return the first orbits that this share of the budget pays for."""
        most = share * self.left
        chosen = np.flatnonzero(self._factor * steps <= most)
        while len(chosen) and self.cost(steps[chosen]) > most:
            chosen = chosen[: (len(chosen) - 1) // LANES * LANES]
        return chosen
