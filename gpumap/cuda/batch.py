"""A tile's records on one device: short launches, with compaction in between."""

import time
from typing import Any

import numpy as np

from gpumap.cuda.source import BLOCK_SIZE, Source
from gpumap.errors import InputError
from gpumap.numerics.engine import Pace

LAUNCH_SECONDS = 0.1
"""A display driver kills a launch after about 2 s. The margin covers steps that get dearer."""
_COMPACT_BELOW = 7 / 8
"""When fewer than this share of the orbits still run, they are packed together, so that no warp
idles. The share is a guess: it has not been tuned on a GPU."""


class CudaBatch:
    """Use it with its device current. Device arrays are flat, as launches ignore strides."""

    def __init__(
        self, cupy: Any, module: Any, source: Source, controls: np.ndarray, records: np.ndarray
    ) -> None:
        self.cupy, self.source, self.records = cupy, source, records
        self.kernels = {name: module.get_function(name) for name in ("advance", "gather")}
        self.controls = cupy.asarray(controls)
        self.capacity = records.shape[1]
        """The most orbits to put on the device at once. It halves when memory runs out."""
        self.columns = np.empty(0, np.int64)
        """Where in `records` the orbits on the device belong."""
        self.resident: Any = None
        self.scratch: Any = None
        self.pace = Pace(LAUNCH_SECONDS)

    def _launch(self, name: str, threads: int, arrays: tuple[Any, ...], *numbers: int) -> None:
        blocks = -(-threads // BLOCK_SIZE)
        self.kernels[name]((blocks,), (BLOCK_SIZE,), (*arrays, *map(np.int64, numbers)))

    def _upload(self) -> None:
        waiting = np.flatnonzero(self.records[0] == self.source.running)
        while True:
            columns = waiting[: self.capacity]
            try:
                self.resident = self.cupy.asarray(self.records.take(columns, axis=1).ravel())
                threads = -(-len(columns) // BLOCK_SIZE) * BLOCK_SIZE
                self.scratch = self.cupy.empty(
                    max(self.source.scratch_rows * threads, 1), np.float64
                )
            except self.cupy.cuda.memory.OutOfMemoryError:
                self.resident = None
                if len(columns) == 1:
                    raise InputError(
                        'the GPU has no memory for one orbit; free some, or use backend = "cpu"'
                    ) from None
                self.capacity = len(columns) // 2
            else:
                self.columns, self.pace = columns, Pace(LAUNCH_SECONDS)
                return

    def _gather(self, chosen: np.ndarray) -> Any:
        rows = len(self.records)
        packed = self.cupy.empty(rows * len(chosen), np.float64)
        arrays = (self.resident, self.cupy.asarray(chosen.astype(np.int64)), packed)
        self._launch("gather", len(chosen), arrays, len(self.columns), len(chosen), rows)
        return packed

    def _compact(self, live: np.ndarray) -> None:
        try:
            finished = self._gather(np.flatnonzero(~live)).get()
            self.resident = self._gather(np.flatnonzero(live))
        except self.cupy.cuda.memory.OutOfMemoryError:
            self.download()  # The next upload packs the live orbits.
            return
        self.records[:, self.columns[~live]] = finished.reshape(len(self.records), -1)
        self.columns = self.columns[live]

    def download(self) -> None:
        if self.resident is not None:
            self.records[:, self.columns] = self.resident.get().reshape(len(self.records), -1)
        self.resident = self.scratch = None

    def advance(self) -> None:
        if self.resident is None:
            self._upload()
        count, started = len(self.columns), time.perf_counter()
        arrays = (self.resident, self.scratch, self.controls)
        self._launch("advance", count, arrays, count, self.pace.budget)
        head = self.resident[: 2 * count].get().reshape(2, count)  # This waits for the launch.
        self.pace.update(time.perf_counter() - started)
        self.records[:2, self.columns] = head
        live = head[0] == self.source.running
        if not live.any():
            self.download()
        elif live.mean() < _COMPACT_BELOW:
            self._compact(live)
