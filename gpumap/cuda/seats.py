"""Shares the GPUs among the host's threads.

A device has up to two seats, each with a stream of its own. Their tiles take turns to launch.
While one computes, the host copies the other, or packs its orbits for the next launch.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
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
        self._free = list(seats)
        self._changed = threading.Condition()
        self._working: Counter[int] = Counter()
        """How many tiles each device has that do not wait for memory."""
        self._finished: Counter[int] = Counter()

    @contextmanager
    def taken(self) -> Iterator[Seat]:
        """Wait for a free seat, and take it on the device that has the most of them."""
        with self._changed:
            self._changed.wait_for(lambda: self._free)
            devices = [x.device for x in self._free]
            seat = self._free.pop(devices.index(max(devices, key=devices.count)))
            self._working[seat.device] += 1
        try:
            yield seat
        finally:
            with self._changed:
                self._free.append(seat)
                self._working[seat.device] -= 1
                self._finished[seat.device] += 1
                self._changed.notify_all()

    def room_waiter(self, seat: Seat) -> Callable[[], bool]:
        """Return a function for a tile that finds no memory on this seat's device.

        It waits until another tile has finished there. It returns False if there is no other.
        """
        device = seat.device
        seen = self._finished[seat.device]

        def wait() -> bool:
            nonlocal seen
            with self._changed:
                self._working[device] -= 1
                self._changed.wait_for(
                    lambda: self._finished[device] > seen or not self._working[device]
                )
                self._working[device] += 1
                earlier = seen
                seen = self._finished[device]
            return seen > earlier

        return wait
