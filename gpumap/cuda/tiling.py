"""How many orbits a GPU's tile should hold."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from gpumap.cuda.source import BLOCK_SIZE

_SHARE_OF_DEVICE_MEMORY = 0.7
_SHARE_OF_HOST_MEMORY = 0.5
"""These shares of the free memory leave room for other programs. They are not tuned."""
TILES_AT_WORK = 3
"""For each device: while one tile computes, the others are prepared, copied or read out."""
_HOST_COPIES = 2 * TILES_AT_WORK
"""The host holds this many copies of a tile, as a paused one is also kept in its task."""
_WAVES = 8
"""A tile holds this many times the threads that run at once. That keeps the device full while
orbits end one by one. The number has not been tuned on a GPU."""


class Room(NamedTuple):
    resident: int
    """The threads that the device runs at once."""
    on_device: int
    on_host: int
    """The orbits that fit into each memory."""

    @property
    def tile_size(self) -> int:
        return max(min(self.on_device, self.on_host, _WAVES * self.resident), 1)

    @property
    def seats(self) -> int:
        """How many tiles may be on the device at once. A second must not make the first smaller."""
        return 2 if self.on_device >= 2 * self.tile_size else 1


def free_host_bytes() -> int:
    """Return the free memory, within the limit of a container or a batch job, which psutil does
    not see."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(
                        int(Path("/sys/fs/cgroup", controller, folder, str(name)).read_text())
                    )
    return int(min(limits))


def room_on(device: Any, kernel: Any, rows: int, scratch_rows: int, devices: int) -> Room:
    """`device` is current. `devices` of them share the host's memory."""
    facts = device.attributes
    processors, most_threads = facts["MultiProcessorCount"], facts["MaxThreadsPerMultiProcessor"]
    registers = -(-kernel.num_regs // 8) * 8 * BLOCK_SIZE
    blocks = min(facts["MaxRegistersPerMultiprocessor"] // registers, most_threads // BLOCK_SIZE)
    # The driver sets a stack aside for every thread that could be resident with any kernel.
    free = device.mem_info[0] - kernel.local_size_bytes * processors * most_threads
    # The records are there twice: as the tile, and packed.
    on_device = _SHARE_OF_DEVICE_MEMORY * max(free, 0) / (8 * (2 * rows + scratch_rows + 3))
    on_host = _SHARE_OF_HOST_MEMORY * free_host_bytes() / (8 * rows * _HOST_COPIES * devices)
    return Room(processors * blocks * BLOCK_SIZE, int(on_device), int(on_host))
