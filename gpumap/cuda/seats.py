"""Shares the GPUs among the host's threads.

A device has up to two seats, each with a stream of its own. Their tiles take turns to launch.
While one computes, the host copies the other, or packs its orbits for the next launch.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple


class Seat(NamedTuple):
    device: int
    stream: Any
    """CuPy keeps freed memory for each stream apart, so a seat's stream serves all its tiles."""
    turn: threading.Lock
    """The seats of one device share this."""


class Seats:
    def __init__(self, seats: Sequence[Seat]) -> None:
        self._free, self._changed = list(seats), threading.Condition()

    @contextmanager
    def taken(self) -> Iterator[Seat]:
        """Wait for a free seat, and take it on the device that has the most of them."""
        with self._changed:
            self._changed.wait_for(lambda: self._free)
            devices = [x.device for x in self._free]
            seat = self._free.pop(devices.index(max(devices, key=devices.count)))
        try:
            yield seat
        finally:
            with self._changed:
                self._free.append(seat)
                self._changed.notify()
