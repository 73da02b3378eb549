"""Work in a thread whose results the interface collects, as matplotlib is not thread-safe."""

import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any

Work = Callable[[threading.Event], Iterator[Any]]


class _Cancel(threading.Event):
    """A request to stop. It also counts as set once the program ends, so that no work holds the
    exit up."""

    def is_set(self) -> bool:
        return super().is_set() or not threading.main_thread().is_alive()


class Background:
    """One piece of work at a time: starting another cancels it and drops what it still yields."""

    def __init__(self) -> None:
        self._cancel = _Cancel()
        self._results: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def start(self, work: Work) -> None:
        self.cancel()
        threading.Thread(target=_carry_out, args=(work, self._cancel, self._results)).start()

    def cancel(self) -> None:
        self._cancel.set()
        self._cancel = _Cancel()
        self._results = queue.SimpleQueue()

    def collect(self) -> Iterator[Any]:
        """What has come in, errors included."""
        while not self._results.empty():
            yield self._results.get()


def _carry_out(work: Work, cancel: threading.Event, results: queue.SimpleQueue[Any]) -> None:
    try:
        for result in work(cancel):
            results.put(result)
            if cancel.is_set():
                return
    except KeyboardInterrupt:  # How a cancelled run ends.
        return
    except Exception as error:  # The interface shows it; nobody would see it here.
        results.put(error)
