"""What a back end must offer: to advance a tile of records by a bounded amount of work."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from gpumap.jobs.job import Job
from gpumap.status import Status

Restart = Callable[[np.ndarray], np.ndarray]
"""Starts anew the orbits in these columns, which have asked for that. It marks those that the same
kernel goes on with."""


class Batch(Protocol):
    """Records on their way through a back end."""

    @property
    def is_busy(self) -> bool:
        """Whether any of its orbits still runs."""

    def advance(self) -> float:
        """Work for a fraction of a second, and update the records' `status` and `time`. Returns
        the seconds in the kernel."""


class Engine(Protocol):
    """A back end with its kernel compiled for one job."""

    name: str
    device: str
    workers: int
    """How many threads should each work on a tile."""

    @property
    def processor(self) -> int:
        """What has advanced this thread's last tile. Those with other numbers ran beside it."""

    @property
    def largest_tile(self) -> int:
        """To how many orbits a tile may grow, where orbits turn out to be short."""

    def tile_size(self, cells: int) -> int:
        """The orbits in a tile, for a run with this many cells to do."""

    def shortfalls(self, cells: int) -> list[str]:
        """Why such a run cannot keep all devices busy."""

    def for_job(self, job: Job) -> "Engine":
        """An engine on the same devices, for the orbits that go to another method."""

    def load(
        self, records: np.ndarray, running: Status, restart: Restart
    ) -> AbstractContextManager[Batch]:
        """Take on the orbits that have this status. The records are up to date when the context
        ends. It may call `restart`, or leave such orbits to the caller."""

    def close(self) -> None:
        """Give the device's memory back. The engine can still be used."""


class Pace:
    """Chooses how many steps the next kernel call makes, from the time that the last one took."""

    def __init__(self, seconds: float, budget: int = 1) -> None:
        self.seconds = seconds
        self.budget = budget

    def update(self, measured: float) -> None:
        growth = min(4.0, self.seconds / max(measured, 1e-9))
        self.budget = max(1, min(int(self.budget * growth), 2**30))
