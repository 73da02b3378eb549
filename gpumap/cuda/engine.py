"""The CUDA back end: each visible GPU advances its own tile."""

import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gpumap.cuda.batch import CudaBatch
from gpumap.cuda.devices import Device, import_cupy, using
from gpumap.cuda.source import OPTIONS, cuda_source
from gpumap.cuda.tiling import Room, room_on
from gpumap.errors import RunError, first_line
from gpumap.numerics.engine import Batch
from gpumap.numerics.job import Job
from gpumap.status import Status


class CudaEngine:
    name = "cuda"

    def __init__(self, job: Job, devices: tuple[Device, ...]) -> None:
        self.cupy, self.job, self.devices = import_cupy(), job, devices
        self.workers = len(devices)
        self.device = ", ".join(device.name for device in devices)
        self.sources = {design.running: cuda_source(design) for design in job.designs}
        self.modules = {
            running: self.cupy.RawModule(code=source.text, options=OPTIONS)
            for running, source in self.sources.items()
        }
        self.idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        rooms = []
        for device in devices:
            with self._using(device.number):
                for running, module in self.modules.items():
                    kernel = module.get_function("advance")  # Compiles, outside the timed work.
                    sizes = job.rows, self.sources[running].scratch_rows, len(devices)
                    rooms.append(room_on(self.cupy.cuda.Device(device.number), kernel, *sizes))
            self.idle.put(device.number)
        self.room: Room = min(rooms, key=lambda room: room.tile_size)
        self._other: CudaEngine | None = None
        self._lock = threading.Lock()

    def for_job(self, job: Job) -> "CudaEngine":
        with self._lock:
            if self._other is None or self._other.job != job:
                self._other = CudaEngine(job, self.devices)
                self._other.idle = self.idle  # Both take turns on the devices.
            return self._other

    @contextmanager
    def _using(self, number: int) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            with using(self.cupy, number):
                yield
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise RunError(f"GPU {number} failed ({first_line(error)})") from None

    def tile_size(self, cells: int) -> int:
        rounds = -(-cells // (self.room.tile_size * self.workers))
        return max(-(-cells // (max(rounds, 1) * self.workers)), 1)

    def shortfall(self, cells: int) -> str | None:
        room = self.room
        if room.tile_size >= min(room.resident, cells / self.workers):
            return None
        memory = "the host's" if room.on_host < room.on_device else "its"
        return (
            f"the GPU could run {room.resident:,} orbits at once, but {memory} memory holds only "
            f"{room.tile_size:,}; a longer record_every or fewer ssn_bins make an orbit smaller"
        )

    @contextmanager
    def load(self, records: np.ndarray, running: Status) -> Iterator[Batch]:
        number = self.idle.get()
        try:
            with self._using(number):
                module, source = self.modules[running], self.sources[running]
                batch = CudaBatch(self.cupy, module, source, self.job.controls, records)
                yield batch
                batch.download()
                self.cupy.get_default_memory_pool().free_all_blocks()
        finally:
            self.idle.put(number)
