"""A stand-in for a GPU whose launches only wait, as long as an A100's are estimated to take.

`python -m benchmarks.waiting_device SECONDS ARGUMENTS` runs the command line on it, at SECONDS for
each orbit, and prints how long the device was busy. Its results mean nothing. Copies to and from it
are real ones, in the host's memory.
"""

import sys
import time
from types import SimpleNamespace
from typing import Any

import numpy as np

from gpumap.cli.main import main
from gpumap.status import Status
from harness.cuda.stand_in import StandIn


class WaitingDevice(StandIn):
    def __init__(self, seconds_per_orbit: float) -> None:
        super().__init__(memory=40 * 10**9)
        self.seconds_per_orbit, self.busy, self.stop = seconds_per_orbit, 0.0, 0.0

    def empty(self, shape: int, dtype: Any) -> Any:
        return self._allocate(np.empty(shape, dtype))  # Untouched, it costs the host nothing.

    def RawModule(self, code: str, *, options: Any) -> Any:
        def get_function(name: str) -> Any:
            def launch(_grid: Any, _block: Any, arguments: Any) -> None:
                getattr(self, f"_{name}")(*(getattr(x, "values", x) for x in arguments))

            vars(launch).update(num_regs=184, local_size_bytes=0)
            return launch

        return SimpleNamespace(get_function=get_function)

    def _pack(self, tile: Any, _chosen: Any, _packed: Any, _count: int, _: int, width: int) -> None:
        self.stop = tile[2 * width]

    def _advance(self, *arguments: Any) -> None:
        heads, count = arguments[3:5]
        time.sleep(count * self.seconds_per_orbit)
        self.busy += count * self.seconds_per_orbit
        heads.reshape(-1, count).T[:] = Status.COMPLETED, self.stop, 2

    def _unpack(
        self, tile: Any, _chosen: Any, _packed: Any, _count: int, _: int, width: int
    ) -> None:
        tile[:width], tile[width : 2 * width] = Status.COMPLETED, self.stop


if __name__ == "__main__":
    device = sys.modules["cupy"] = WaitingDevice(float(sys.argv[1]))
    status = main(sys.argv[2:])
    print(device.busy)
    sys.exit(status)
