"""Shares the GPUs among the host's threads.

A device has a few seats, each with a stream of its own. While one seat's tile computes, the host
copies another, or packs its orbits for the next launch.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple


class Turns:
    """Orders the launches on one device, and counts the time for which it is busy."""

    def __init__(self) -> None:
        self._turn = threading.Lock()
        self._lock = threading.Lock()
        self._launches = 0
        self._counted_until = 0.0

    def take(self, launch: Callable[[], None], fills_device: bool) -> tuple[float, float]:
        """Launches that fill the device take turns, so that each is timed alone. A few stragglers
        run beside them.

        Returns the launch's seconds, and the device's busy seconds that no other call has counted.
        """
        with self._turn if fills_device else nullcontext():
            with self._lock:
                started = time.perf_counter()
                if not self._launches:
                    self._counted_until = started
                self._launches += 1
            try:
                launch()
            finally:
                with self._lock:
                    ended = time.perf_counter()
                    busy, self._counted_until = ended - self._counted_until, ended
                    self._launches -= 1
        return ended - started, busy


class Seat(NamedTuple):
    device: int
    stream: Any
    """CuPy keeps freed memory for each stream apart, so a seat's stream serves all its tiles."""
    turns: Turns
    """The seats of one device share this."""
    capacity: int
    """The orbits for which the device's memory has room on this seat."""


class Seats:
    def __init__(self, seats: Sequence[Seat]) -> None:
        self._free = list(seats)
        self._changed = threading.Condition()
        self._working: Counter[int] = Counter()
        """How many tiles each device has that do not wait for memory."""
        self._finished: Counter[int] = Counter()

    @contextmanager
    def taken(self, when_idle: Callable[[int], None] = lambda _: None) -> Iterator[Seat]:
        """Wait for a free seat, and take it on the least busy device. `when_idle` is called with a
        device that this leaves without work."""
        with self._changed:
            self._changed.wait_for(lambda: self._free)
            seat = min(self._free, key=lambda x: (self._working[x.device], -x.capacity))
            self._free = [x for x in self._free if x is not seat]
            self._working[seat.device] += 1
        try:
            yield seat
        finally:
            with self._changed:
                self._free.append(seat)
                self._working[seat.device] -= 1
                self._finished[seat.device] += 1
                is_idle = not self._working[seat.device]
                self._changed.notify_all()
            if is_idle:
                when_idle(seat.device)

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
