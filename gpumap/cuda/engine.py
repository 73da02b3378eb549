"""The CUDA back end: the GPUs advance some tiles, while the host makes and reads out others."""

import copy
import math
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpumap.cuda import faults
from gpumap.cuda.batch import CudaBatch, to_device
from gpumap.cuda.devices import Survey, cuda_errors, import_cupy, using
from gpumap.cuda.faults import Fault
from gpumap.cuda.kernel import Kernel, load_kernel
from gpumap.cuda.seats import Seat, Seats, Turns
from gpumap.cuda.tiling import Room, group_for, room_on
from gpumap.errors import GpuRefusal, RunError, first_line
from gpumap.jobs.engine import Batch, Restart
from gpumap.jobs.job import Job
from gpumap.status import Status

_LEAST_SHARE_OF_BEST = 1 / 8
"""A GPU with room for a smaller share of the best one's running orbits would hold a run up."""


class CudaEngine:
    name = "cuda"

    def __init__(self, job: Job, found: Survey, cells: int = 0) -> None:
        """`cells` is the size of the run, where that is known."""
        self.cupy = import_cupy()
        self.job = job
        self._cells = cells
        self._kernels: dict[int, dict[Status, Kernel]] = {}
        self._left_out = list(found.faults)
        self.rooms = self._usable_rooms([x.number for x in found.devices])
        self.devices = tuple(x for x in found.devices if x.number in self.rooms)
        self.device = ", ".join(x.name for x in self.devices)
        self.room = max(self.rooms.values(), key=lambda room: room.tile_size)
        self.workers = self.room.tiles_at_work * len(self.devices)
        self._seats = Seats([seat for number in self.rooms for seat in self._seats_on(number)])
        self._others: list[CudaEngine] = []
        self._lock = threading.Lock()
        self._thread = threading.local()
        self._tables: dict[tuple[int, str], Any] = {}
        """The fields' tables by device and key. Each goes to a device once."""

    def _compile_for(self, number: int) -> list[Kernel]:
        group = group_for(self.cupy.cuda.Device(number), self.job, self._cells)
        try:
            found = {x.running: load_kernel(self.cupy, x, group) for x in self.job.designs}
        except self.cupy.cuda.compiler.CompileException as error:
            lines = [x for x in str(error).splitlines() if "error" in x.lower()]
            cause = lines[0].strip()[:200] if lines else first_line(error)
            raise GpuRefusal(f"CuPy cannot compile this kernel ({cause})") from None
        self._kernels[number] = found
        return list(found.values())

    def _usable_rooms(self, numbers: list[int]) -> dict[int, Room]:
        rooms = {}
        for number in numbers:
            try:
                with using(self.cupy, number):
                    # The blocks that CuPy keeps for reuse would count as taken.
                    self.cupy.get_default_memory_pool().free_all_blocks()
                    kernels = self._compile_for(number)
                    device = self.cupy.cuda.Device(number)
                    rooms[number] = room_on(device, self.job, kernels, len(numbers))
            except cuda_errors(self.cupy) as error:
                self._left_out.append(faults.of_device(f"GPU {number}", error))
        best = max((min(x.on_device, x.resident) for x in rooms.values()), default=0)
        least = max(_LEAST_SHARE_OF_BEST * min(best, self._cells or math.inf), 1)
        for number in [number for number, x in rooms.items() if x.on_device < least]:
            self._left_out.append(Fault(rooms.pop(number).lack(number), faults.FREE_MEMORY))
        if not rooms:
            raise GpuRefusal(*self._left_out[-1][:2])
        return rooms

    def _seats_on(self, number: int) -> list[Seat]:
        turns, room = Turns(), self.rooms[number]
        with self._using(number):
            streams = [self.cupy.cuda.Stream(non_blocking=True) for _ in range(room.seats)]
        return [Seat(number, x, turns, room.on_device // room.seats) for x in streams]

    def _tables_on(self, seat: Seat) -> list[Any]:
        number = seat.device
        with self._lock:
            for key, numbers in self.job.tables.items():
                if (number, key) not in self._tables:
                    self._tables[number, key] = to_device(self.cupy, numbers)
                    seat.stream.synchronize()  # The other seats' streams read it too.
            return [self._tables[number, key] for key in self.job.tables]

    def for_job(self, job: Job) -> "CudaEngine":
        with self._lock:
            for other in self._others:
                if other.job == job:
                    return other
            other = copy.copy(self)  # Both share the seats and the tables.
            other.job, other._kernels = job, {}
            for number in self.rooms:
                with self._using(number):
                    other._compile_for(number)
            self._others.append(other)
            return other

    @contextmanager
    def _using(self, number: int) -> Iterator[None]:
        try:
            with using(self.cupy, number):
                yield
        except (*cuda_errors(self.cupy), self.cupy.cuda.memory.OutOfMemoryError) as error:
            # A notebook keeps the last error, whose frames would keep the device's arrays.
            traceback.clear_frames(error.__traceback__)
            raise RunError(str(faults.of_device(f"GPU {number}", error))) from None

    def _free_blocks(self, number: int) -> None:
        """CuPy would keep the memory until the process ends."""
        with suppress(RunError), self._using(number):
            self.cupy.get_default_memory_pool().free_all_blocks()

    def close(self) -> None:
        with self._lock:
            self._tables.clear()
        for number in self.rooms:
            self._free_blocks(number)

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

    def shortfalls(self, cells: int) -> list[str]:
        lines = [f"leaving a GPU out: {fault}" for fault in self._left_out]
        room = self.room
        if room.tile_size < min(room.resident, cells / len(self.devices)):
            memory = "the host's" if room.on_host < room.on_device else "its"
            cures = [
                x for feature in self.job.features if (x := feature.size_setting(self.job.settings))
            ]
            cures += ["raise run.record_every"] * bool(self.job.settings.record_every)
            lines.append(
                f"the GPU could run {room.resident:,} orbits at once, but {memory} free memory "
                f"holds only {room.tile_size:,}; " + ", or ".join([*cures, "end other programs"])
            )
        return lines

    @contextmanager
    def load(self, records: np.ndarray, running: Status, restart: Restart) -> Iterator[Batch]:
        seats = self._seats
        with seats.taken(self._free_blocks) as seat, self._using(seat.device), seat.stream:
            self._thread.device = seat.device
            tables = self._tables_on(seat)
            batch = CudaBatch(
                self.cupy,
                self._kernels[seat.device][running],
                self.job.controls_with(x.data.ptr for x in tables),
                records,
                self.job.layout,
                restart,
                seat,
                self.rooms[seat.device],
                seats.room_waiter(seat),
            )
            try:
                batch.upload()
                yield batch
                batch.download()
            finally:
                batch.arrays.clear()
                tables.clear()
