"""How many orbits a GPU's tile should hold."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from gpumap.cuda.kernel import Kernel
from gpumap.cuda.source import LARGEST_BLOCK, WARP, cuda_source
from gpumap.jobs.job import Job

_SHARE_OF_DEVICE_MEMORY = 0.7
_SHARE_OF_HOST_MEMORY = 0.5
"""These shares of the free memory leave room for other programs. They are not tuned."""
TILES_AT_WORK = 3
"""For each device: while one tile computes, the others are prepared, copied or read out."""
_HOST_COPIES = 3
"""For each tile at work, the host holds its records, those of a paused tile that waits, and a copy
while it makes, restarts or reads out the orbits."""
_WRITE_BUFFERS = 2**25
"""NumPy writes a tile to the journal through up to so many bytes."""
_LARGE_RECORD = 2**20
"""From so many bytes on, a few orbits are not padded to a whole warp."""
_WAVES = 8
"""A tile holds this many times the threads that run at once. That keeps the device full while
orbits end one by one. The number has not been tuned on a GPU."""


class Room(NamedTuple):
    processors: int
    resident: int
    """The threads that the device runs at once."""
    on_device: int
    """The orbits that fit into its memory."""
    host_records: int
    """The records that fit into its share of the host's memory."""
    free_bytes: int
    least_bytes: int
    """What the device needs for the first orbit."""

    @property
    def tiles_at_work(self) -> int:
        """Where the host's memory is short, a tile that fills the device matters more than a
        third."""
        has_room = self.host_records >= _HOST_COPIES * TILES_AT_WORK * self.resident
        return TILES_AT_WORK if has_room else min(TILES_AT_WORK, 2)

    @property
    def on_host(self) -> int:
        return self.host_records // (_HOST_COPIES * self.tiles_at_work)

    @property
    def tile_size(self) -> int:
        return max(min(self.on_device, self.on_host, _WAVES * self.resident), 1)

    @property
    def seats(self) -> int:
        """How many tiles may be on the device at once. Another must not make the first smaller."""
        return max(min(self.on_device // self.tile_size, self.tiles_at_work), 1)

    def lack(self, number: int) -> str:
        free = f"GPU {number} has only {self.free_bytes / 1e6:,.0f} MB free"
        if self.on_device:
            return f"{free}, for {self.on_device:,} orbits at once"
        return f"{free}, and one orbit of this run needs {math.ceil(self.least_bytes / 1e6):,} MB"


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


def _table_bytes(job: Job) -> int:
    return sum(x.nbytes for x in job.tables.values())


def _orbit_bytes(job: Job) -> int:
    """A record is on the device twice: in the tile, and packed. A launch adds a few numbers."""
    scratch_rows = max(cuda_source(design).scratch_rows for design in job.designs)
    return 8 * (2 * job.rows + scratch_rows + 4)


def group_for(device: Any, job: Job, cells: int) -> int:
    """Return how many orbits should lie together in memory. The last group takes its whole room."""
    size = _orbit_bytes(job)
    fit = _SHARE_OF_DEVICE_MEMORY * (device.mem_info[0] - _table_bytes(job)) / size
    is_wasteful = fit < 2 * WARP or (0 < cells < WARP and size > _LARGE_RECORD)
    return 1 if is_wasteful else WARP


def room_on(device: Any, job: Job, kernels: Sequence[Kernel], devices: int) -> Room:
    """`device` is current. `devices` of them share the host's memory."""
    facts = device.attributes
    processors, most_threads = facts["MultiProcessorCount"], facts["MaxThreadsPerMultiProcessor"]
    registers = -(-max(x.advance.num_regs for x in kernels) // 8) * 8 * LARGEST_BLOCK
    blocks = min(facts["MaxRegistersPerMultiprocessor"] // registers, most_threads // LARGEST_BLOCK)
    # The driver sets a stack aside for every thread that could be resident with any kernel.
    stacks = max(x.advance.local_size_bytes for x in kernels) * processors * most_threads
    free, fixed = device.mem_info[0], stacks + _table_bytes(job)
    each = math.ceil(_orbit_bytes(job) / _SHARE_OF_DEVICE_MEMORY)
    group = kernels[0].source.group
    on_device = max(free - fixed, 0) // each // group * group
    budget = _SHARE_OF_HOST_MEMORY * free_host_bytes()
    on_host = (budget - min(_WRITE_BUFFERS, budget / 4)) / (8 * job.rows * devices)
    resident = processors * blocks * LARGEST_BLOCK
    return Room(processors, resident, on_device, int(on_host), free, fixed + each)
