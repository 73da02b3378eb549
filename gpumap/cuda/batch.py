"""A tile's records on one device: short launches, with compaction in between.

The tile goes to the device and back as it is, in one plain copy each way. There its running orbits
are packed into a second array, on which the launches work.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpumap.cuda.kernel import Kernel
from gpumap.cuda.launches import LAUNCH_SECONDS, PACK_AFTER, StepBudget, block_size
from gpumap.cuda.seats import Seat
from gpumap.cuda.source import ROWS_IN_SLICE
from gpumap.cuda.tiling import Room
from gpumap.jobs.engine import Restart
from gpumap.numerics.record import STATUS_ROW, TIME_ROW, Layout
from gpumap.status import Status

HEADS = 3
"""A launch reports each orbit's status, its time and the steps that it took."""
_MOST_IN_ROW = 8
"""An orbit that must start anew waits for at most so many launches."""


def to_device(cupy: Any, numbers: np.ndarray) -> Any:
    """`cupy.asarray` would copy them to pinned memory first, in a block up to twice their size,
    which it never gives back."""
    array = cupy.empty(numbers.size, numbers.dtype)
    array.set(numbers.reshape(-1))
    return array


class CudaBatch:
    """Use it with its device current. Device arrays are flat, as launches ignore strides."""

    def __init__(
        self,
        cupy: Any,
        kernel: Kernel,
        controls: np.ndarray,
        records: np.ndarray,
        layout: Layout,
        restart: Restart,
        seat: Seat,
        room: Room,
        wait_for_room: Callable[[], bool],
    ) -> None:
        self.cupy = cupy
        self.kernel = kernel
        self.source = kernel.source
        self.records = records
        self.layout = layout
        self.restart = restart
        self.turns = seat.turns
        self.room = room
        self.controls = controls
        self.wait_for_room = wait_for_room
        self.waiting = np.flatnonzero(records[STATUS_ROW] == self.source.running)
        """The columns of `records` that have not yet been on the device."""
        self.capacity = min(records.shape[1], max(seat.capacity, 1))
        """The most orbits to put on the device at once. It halves when memory runs out."""
        self.columns = self.places = np.empty(0, np.int64)
        """The column in `records` of each orbit of the device's tile, and the place in that tile of
        each packed orbit."""
        self.arrays: dict[str, Any] = {}
        self.budget = StepBudget()

    @property
    def is_busy(self) -> bool:
        return bool(len(self.places) or len(self.waiting))

    def _padded(self, count: int) -> int:
        return -(-count // self.source.group) * self.source.group

    def _launch(self, function: Any, threads: int, arrays: tuple[Any, ...], *numbers: int) -> None:
        size = block_size(threads, self.room.processors)
        function((-(-threads // size),), (size,), (*arrays, *map(np.int64, numbers)))

    def _move(self, function: Any, places: np.ndarray) -> None:
        """Pack or unpack the orbits at these places of the tile."""
        count, rows = len(places), len(self.records)
        chosen = self.arrays["chosen"][:count]
        chosen.set(np.ascontiguousarray(places, np.int64))
        arrays = (self.arrays["tile"], chosen, self.arrays["packed"])
        threads = count * -(-rows // ROWS_IN_SLICE)
        self._launch(function, threads, arrays, count, rows, len(self.columns))

    def _pack(self, places: np.ndarray) -> None:
        """Those with the most steps ahead come first, so that their blocks start first. Orbits of
        about equal length keep their order, as neighbouring cells branch alike."""
        columns = self.columns[places]
        record = self.layout.on_host(self.records)
        now, stop, step = (x[0, columns] for x in (record.time, record.stop, record.step))
        with np.errstate(all="ignore"):
            octaves = np.nan_to_num(np.log2((stop - now) / step)).clip(0, 100).astype(np.int8)
        self.places = places[np.argsort(-octaves, kind="stable")]
        self._move(self.kernel.pack, self.places)

    def _allocate(self, tile: np.ndarray, count: int) -> dict[str, Any]:
        threads = self._padded(count)
        empty = self.cupy.empty
        return {
            "controls": to_device(self.cupy, self.controls),
            "tile": to_device(self.cupy, tile),
            "packed": empty(len(tile) * threads, np.float64),
            "scratch": empty(max(self.source.scratch_rows * threads, 1), np.float64),
            "heads": empty(HEADS * count, np.float64),
            "chosen": empty(count, np.int64),
        }

    def upload(self) -> None:
        """Put waiting orbits on the device, as many as it has room for."""
        if not len(self.waiting):
            return
        width = self.records.shape[1]
        while not self.arrays:
            chosen = self.waiting[: self.capacity]
            # Picking out columns takes the host several times as long as copying them all.
            is_whole = self.capacity == width and 4 * len(chosen) > width
            tile = self.records if is_whole else self.records.take(chosen, axis=1)
            try:
                self.arrays = self._allocate(tile, len(chosen))
            except self.cupy.cuda.memory.OutOfMemoryError:
                if tile.shape[1] > 1:
                    self.capacity = tile.shape[1] // 2
                elif not self.wait_for_room():
                    raise
        self.columns = np.arange(width) if is_whole else chosen
        self.waiting = self.waiting[len(chosen) :]
        self.budget = StepBudget()
        self._pack(chosen if is_whole else np.arange(len(chosen)))

    def _restarted(self, places: np.ndarray) -> np.ndarray:
        """Let the host start these unpacked orbits anew. Returns the places of those that go on."""
        rows = len(self.records)
        group = self.source.group
        columns = self.columns[places]
        packed = self.arrays["packed"][: rows * self._padded(len(places))]
        self._move(self.kernel.pack, places)
        groups = packed.get().reshape(-1, rows, group)
        own, within = np.divmod(np.arange(len(places)), group)
        self.records[:, columns] = groups[own, :, within].T
        goes_on = self.restart(columns)
        groups[own, :, within] = self.records[:, columns].T
        packed.set(groups.ravel())
        self._move(self.kernel.unpack, places)
        return places[goes_on]

    def download(self) -> None:
        if not self.arrays:
            return
        if len(self.places):
            self._move(self.kernel.unpack, self.places)
        if len(self.columns) == self.records.shape[1]:
            self.arrays["tile"].get(out=self.records.reshape(-1))
        else:
            self.records[:, self.columns] = self.arrays["tile"].get().reshape(len(self.records), -1)
        self.arrays, self.places = {}, self.places[:0]

    def _take_steps(self) -> tuple[np.ndarray, float]:
        """Launch once. Returns whether each packed orbit goes on, and the seconds."""
        count = len(self.places)
        counts = np.empty(count)

        def launch() -> None:
            arrays = tuple(self.arrays[x] for x in ("packed", "scratch", "controls", "heads"))
            numbers = count, len(self.records), self.budget.steps
            self._launch(self.kernel.advance, count, arrays, *numbers)
            # This waits for the launch.
            self.arrays["heads"][2 * count : 3 * count].get(out=counts)

        fills_device = 2 * count > self.room.resident
        seconds, busy_seconds = self.turns.take(launch, fills_device)
        steps = np.floor(0.5 * counts)
        goes_on = counts > 2 * steps
        # Stragglers may have waited for most of another tile's launch.
        self.budget.update(steps, goes_on, seconds / (LAUNCH_SECONDS * (1 if fills_device else 2)))
        return goes_on, busy_seconds

    def advance(self) -> float:
        """A fast card's launches are short. The host then follows up only the last of a row."""
        # The device may have had room for only a part of the tile, which has now ended.
        if not len(self.places):
            self.download()
            self.upload()
        deadline = time.perf_counter() + LAUNCH_SECONDS / 2
        seconds = 0.0
        for _ in range(_MOST_IN_ROW):
            goes_on, busy_seconds = self._take_steps()
            seconds += busy_seconds
            if goes_on.mean() <= 1 - PACK_AFTER or time.perf_counter() > deadline:
                break
        self._follow_up()
        return seconds

    def _follow_up(self) -> None:
        status, times = self.arrays["heads"][: 2 * len(self.places)].get().reshape(2, -1)
        columns = self.columns[self.places]
        self.records[STATUS_ROW, columns] = status
        self.records[TIME_ROW, columns] = times
        live = self.places[status == self.source.running]
        rejected = self.places[status == Status.REDO]
        if len(live) > (1 - PACK_AFTER) * len(status) and not len(rejected):
            return
        self._move(self.kernel.unpack, self.places)
        if len(rejected):  # They join the others at once, and do not wait for a round of their own.
            live = np.sort(np.append(live, self._restarted(rejected)))
        if len(live):
            self._pack(live)
        else:
            self.places = live
