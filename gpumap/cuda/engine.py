"""The CUDA back end: each visible GPU advances its own tile."""

import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpumap.cuda.batch import CudaBatch
from gpumap.cuda.devices import Device, import_cupy, using
from gpumap.cuda.source import OPTIONS, cuda_source
from gpumap.cuda.tiling import Room, room_on
from gpumap.errors import InputError, RunError, first_line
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
        self._tables: dict[tuple[int, str], Any] = {}
        """The fields' tables by device and key. Each goes to a device once."""

    def _controls_on(self, number: int) -> np.ndarray:
        for key, numbers in self.job.tables.items():
            if (number, key) not in self._tables:
                try:
                    self._tables[number, key] = self.cupy.asarray(numbers)
                except self.cupy.cuda.memory.OutOfMemoryError:
                    raise InputError(
                        f"GPU {number} has no room for {numbers.nbytes / 1e9:,.1f} GB of a field; "
                        'cut the data down, or use backend = "cpu"'
                    ) from None
        return self.job.controls_with(self._tables[number, x].data.ptr for x in self.job.tables)

    def for_job(self, job: Job) -> "CudaEngine":
        with self._lock:
            if self._other is None or self._other.job != job:
                self._other = CudaEngine(job, self.devices)
                self._other.idle = self.idle  # Both take turns on the devices.
                self._other._tables = self._tables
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
                batch = CudaBatch(self.cupy, module, source, self._controls_on(number), records)
                yield batch
                batch.download()
                self.cupy.get_default_memory_pool().free_all_blocks()
        finally:
            self.idle.put(number)
