"""The CUDA back end: each visible GPU advances its own tile."""

import queue
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpumap.cuda.batch import CudaBatch
from gpumap.cuda.devices import Device, import_cupy
from gpumap.cuda.source import OPTIONS, cuda_source, scratch_rows
from gpumap.numerics.engine import Batch
from gpumap.numerics.job import Job

_MAX_HOST_BYTES = 96 * 2**20
"""The host holds a few copies of each tile in flight."""
_SHARE_OF_FREE_MEMORY = 0.7


class CudaEngine:
    name = "cuda"

    def __init__(self, job: Job, devices: tuple[Device, ...]) -> None:
        self.cupy, self.job, self.devices = import_cupy(), job, devices
        self.workers = len(devices)
        self.device = ", ".join(device.name for device in devices)
        self.module = self.cupy.RawModule(code=cuda_source(job.design), options=OPTIONS)
        self.idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for device in devices:
            with self.cupy.cuda.Device(device.number):
                self.module.get_function("advance")  # Compile now, outside the timed work.
            self.idle.put(device.number)

    def tile_size(self, cells: int) -> int:
        free = min(self.cupy.cuda.Device(device.number).mem_info[0] for device in self.devices)
        # Compaction needs room for a second copy of the records.
        on_device = 8 * (2 * self.job.rows + scratch_rows(self.job.design) + 1)
        fitting = min(
            int(_SHARE_OF_FREE_MEMORY * free) // on_device, _MAX_HOST_BYTES // (8 * self.job.rows)
        )
        rounds = -(-cells // (max(fitting, 1) * self.workers))
        return max(-(-cells // (max(rounds, 1) * self.workers)), 1)

    @contextmanager
    def load(self, records: np.ndarray) -> Iterator[Batch]:
        number = self.idle.get()
        try:
            with self.cupy.cuda.Device(number):
                batch = CudaBatch(self.cupy, self.module, self.job, records)
                yield batch
                batch.download()
                self.cupy.get_default_memory_pool().free_all_blocks()
        finally:
            self.idle.put(number)
