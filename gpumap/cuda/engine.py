"""The CUDA back end: the GPUs advance some tiles, while the host makes and reads out others."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpumap.cuda.batch import CudaBatch
from gpumap.cuda.devices import Device, import_cupy, using
from gpumap.cuda.seats import Seat, Seats
from gpumap.cuda.source import OPTIONS, cuda_source
from gpumap.cuda.tiling import TILES_AT_WORK, Room, room_on
from gpumap.errors import GpuCompileError, InputError, RunError, first_line
from gpumap.jobs.engine import Batch, Restart
from gpumap.jobs.job import Job
from gpumap.status import Status


class CudaEngine:
    name = "cuda"

    def __init__(self, job: Job, devices: tuple[Device, ...]) -> None:
        self.cupy = import_cupy()
        self.job = job
        self.devices = devices
        self.workers = TILES_AT_WORK * len(devices)
        self.device = ", ".join(device.name for device in devices)
        self.sources = {design.running: cuda_source(design) for design in job.designs}
        with self._using(devices[0].number):
            self.modules = {
                running: self.cupy.RawModule(code=source.text, options=OPTIONS)
                for running, source in self.sources.items()
            }
        rooms = []
        for device in devices:
            with self._using(device.number):
                # CuPy keeps a tile's arrays for the next. An earlier run's would count as taken.
                self.cupy.get_default_memory_pool().free_all_blocks()
                for running, module in self.modules.items():
                    kernel = module.get_function("advance")  # Compiles, outside the timed work.
                    sizes = job.rows, self.sources[running].scratch_rows, len(devices)
                    rooms.append(room_on(self.cupy.cuda.Device(device.number), kernel, *sizes))
        self.room: Room = min(rooms, key=lambda room: room.tile_size)
        self._seats = Seats([seat for device in devices for seat in self._seats_on(device.number)])
        self._other: CudaEngine | None = None
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._tables_lock = threading.Lock()
        self._tables: dict[tuple[int, str], Any] = {}
        """The fields' tables by device and key. Each goes to a device once."""

    def _seats_on(self, number: int) -> list[Seat]:
        turn = threading.Lock()
        count = self.room.seats
        with self._using(number):
            return [
                Seat(number, self.cupy.cuda.Stream(non_blocking=True), turn) for _ in range(count)
            ]

    def _controls_for(self, seat: Seat) -> np.ndarray:
        number = seat.device
        for key, numbers in self.job.tables.items():
            if (number, key) not in self._tables:
                try:
                    self._tables[number, key] = self.cupy.asarray(numbers)
                    seat.stream.synchronize()  # The other seat's stream reads it too.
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
                self._other._seats = self._seats  # Both take turns on the devices.
                self._other._tables_lock = self._tables_lock
                self._other._tables, self._other._thread = self._tables, self._thread
            return self._other

    @contextmanager
    def _using(self, number: int) -> Iterator[None]:
        cuda = self.cupy.cuda
        try:
            with using(self.cupy, number):
                yield
        except (cuda.runtime.CUDARuntimeError, cuda.driver.CUDADriverError) as error:
            raise RunError(f"GPU {number} failed ({first_line(error)})") from None
        except cuda.compiler.CompileException as error:
            lines = [x for x in str(error).splitlines() if "error" in x.lower()]
            cause = lines[0].strip()[:200] if lines else first_line(error)
            raise GpuCompileError(f"CuPy cannot compile this kernel ({cause})") from None

    @property
    def processor(self) -> int:
        return int(getattr(self._thread, "device", 0))

    @property
    def largest_tile(self) -> int:
        return 1  # Its tiles are as large as they should be from the start.

    def tile_size(self, cells: int) -> int:
        count = len(self.devices)
        rounds = -(-cells // (self.room.tile_size * count))
        return max(-(-cells // (max(rounds, 1) * count)), 1)

    def shortfall(self, cells: int) -> str | None:
        room = self.room
        if room.tile_size >= min(room.resident, cells / len(self.devices)):
            return None
        memory = "the host's" if room.on_host < room.on_device else "its"
        return (
            f"the GPU could run {room.resident:,} orbits at once, but {memory} memory holds only "
            f"{room.tile_size:,}; a longer record_every or fewer ssn_bins make an orbit smaller"
        )

    @contextmanager
    def load(self, records: np.ndarray, running: Status, restart: Restart) -> Iterator[Batch]:
        module = self.modules[running]
        source = self.sources[running]
        with self._seats.taken() as seat, self._using(seat.device), seat.stream:
            self._thread.device = seat.device
            with self._tables_lock:
                controls = self._controls_for(seat)
            batch = CudaBatch(
                self.cupy,
                module,
                source,
                controls,
                records,
                self.job.layout,
                restart,
                seat.turn,
                self._seats.room_waiter(seat),
            )
            batch.upload()
            yield batch
            batch.download()
