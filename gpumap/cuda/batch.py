"""A tile's records on one device: short launches, with compaction in between.

The tile goes to the device and back as it is, in one plain copy each way. There its running orbits
are packed into a second array, on which the launches work.
"""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from gpumap.cuda.source import BLOCK_SIZE, Source
from gpumap.errors import InputError
from gpumap.jobs.engine import Pace, Restart
from gpumap.numerics.record import STATUS_ROW, TIME_ROW, Layout
from gpumap.status import Status

LAUNCH_SECONDS = 0.1
"""A display driver kills a launch after about 2 s. The margin covers steps that get dearer."""
_COMPACT_BELOW = 7 / 8
"""When fewer than this share of the orbits still run, they are packed together, so that no warp
idles. The share is a guess: it has not been tuned on a GPU."""


def _whole_blocks(threads: int) -> int:
    return -(-threads // BLOCK_SIZE) * BLOCK_SIZE


class CudaBatch:
    """Use it with its device current. Device arrays are flat, as launches ignore strides."""

    def __init__(
        self,
        cupy: Any,
        module: Any,
        source: Source,
        controls: np.ndarray,
        records: np.ndarray,
        layout: Layout,
        restart: Restart,
        turn: threading.Lock,
        wait_for_room: Callable[[], bool],
    ) -> None:
        """`turn` is held during each launch, so that its time is this tile's alone."""
        self.cupy = cupy
        self.source = source
        self.records = records
        self.layout = layout
        self.restart = restart
        self.turn = turn
        self.kernels = {name: module.get_function(name) for name in ("advance", "pack", "unpack")}
        self.controls = controls
        self.wait_for_room = wait_for_room
        self.waiting = np.flatnonzero(records[STATUS_ROW] == source.running)
        """The columns of `records` that have not yet been on the device."""
        self.capacity = records.shape[1]
        """The most orbits to put on the device at once. It halves when memory runs out."""
        self.columns = self.places = np.empty(0, np.int64)
        """The column in `records` of each orbit of the device's tile, and the place in that tile of
        each packed orbit."""
        self.arrays: dict[str, Any] = {}
        self.pace = Pace(LAUNCH_SECONDS)

    @property
    def is_busy(self) -> bool:
        return bool(len(self.places) or len(self.waiting))

    def _launch(self, name: str, threads: int, arrays: tuple[Any, ...], last: int) -> None:
        numbers = map(np.int64, (threads, len(self.records), last))
        blocks = _whole_blocks(threads) // BLOCK_SIZE
        self.kernels[name]((blocks,), (BLOCK_SIZE,), (*arrays, *numbers))

    def _move(self, name: str, places: np.ndarray) -> None:
        """Pack or unpack the orbits at these places of the tile."""
        chosen = self.arrays["chosen"][: len(places)]
        chosen.set(np.ascontiguousarray(places, np.int64))
        arrays = (self.arrays["tile"], chosen, self.arrays["packed"])
        self._launch(name, len(places), arrays, len(self.columns))

    def _pack(self, places: np.ndarray) -> None:
        """Those with the most steps ahead come first, so that their blocks start first. Orbits of
        about equal length keep their order, as neighbouring cells branch alike."""
        columns = self.columns[places]
        record = self.layout.on_host(self.records)
        now, stop, step = (x[0, columns] for x in (record.time, record.stop, record.step))
        with np.errstate(all="ignore"):
            octaves = np.nan_to_num(np.log2((stop - now) / step)).clip(0, 100).astype(np.int8)
        self.places = places[np.argsort(-octaves, kind="stable")]
        self._move("pack", self.places)

    def _allocate(self, tile: np.ndarray, count: int) -> dict[str, Any]:
        threads = _whole_blocks(count)
        empty = self.cupy.empty
        return {
            "controls": self.cupy.asarray(self.controls),
            "tile": self.cupy.asarray(tile.ravel()),
            "packed": empty(len(tile) * threads, np.float64),
            "scratch": empty(max(self.source.scratch_rows * threads, 1), np.float64),
            "heads": empty(2 * count, np.float64),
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
                    raise InputError(
                        'the GPU has no memory for one orbit; free some, or use backend = "cpu"'
                    ) from None
        self.columns = np.arange(width) if is_whole else chosen
        self.waiting = self.waiting[len(chosen) :]
        self.pace = Pace(LAUNCH_SECONDS)
        self._pack(chosen if is_whole else np.arange(len(chosen)))

    def _restarted(self, places: np.ndarray) -> np.ndarray:
        """Let the host start these unpacked orbits anew. Returns the places of those that go on."""
        rows = len(self.records)
        threads = _whole_blocks(len(places))
        columns = self.columns[places]
        packed = self.arrays["packed"][: rows * threads]
        self._move("pack", places)
        blocks = packed.get().reshape(-1, rows, BLOCK_SIZE)
        block, thread = np.divmod(np.arange(len(places)), BLOCK_SIZE)
        self.records[:, columns] = blocks[block, :, thread].T
        goes_on = self.restart(columns)
        blocks[block, :, thread] = self.records[:, columns].T
        packed.set(blocks.ravel())
        self._move("unpack", places)
        return places[goes_on]

    def download(self) -> None:
        if not self.arrays:
            return
        if len(self.places):
            self._move("unpack", self.places)
        if len(self.columns) == self.records.shape[1]:
            self.arrays["tile"].get(out=self.records.reshape(-1))
        else:
            self.records[:, self.columns] = self.arrays["tile"].get().reshape(len(self.records), -1)
        self.arrays, self.places = {}, self.places[:0]

    def advance(self) -> float:
        # The device may have had room for only a part of the tile, which has now ended.
        if not len(self.places):
            self.download()
            self.upload()
        count = len(self.places)
        heads = self.arrays["heads"][: 2 * count]
        arrays = (self.arrays["packed"], self.arrays["scratch"], self.arrays["controls"], heads)
        with self.turn:
            started = time.perf_counter()
            self._launch("advance", count, arrays, self.pace.budget)
            status, times = heads.get().reshape(2, count)  # This waits for the launch.
            seconds = time.perf_counter() - started
        self.pace.update(seconds)
        self._after_launch(status, times)
        return seconds

    def _after_launch(self, status: np.ndarray, times: np.ndarray) -> None:
        columns = self.columns[self.places]
        self.records[STATUS_ROW, columns] = status
        self.records[TIME_ROW, columns] = times
        live = self.places[status == self.source.running]
        rejected = self.places[status == Status.REDO]
        if len(live) >= _COMPACT_BELOW * len(status) and not len(rejected):
            return
        self._move("unpack", self.places)
        if len(rejected):  # They join the others at once, and do not wait for a round of their own.
            live = np.sort(np.append(live, self._restarted(rejected)))
        if len(live):
            self._pack(live)
        else:
            self.places = live
