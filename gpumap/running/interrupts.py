"""Holds Ctrl-C back for a moment.

Python raises KeyboardInterrupt wherever the main thread happens to be. Inside a thread pool's own
code that can leave a lock taken, and the workers then wait for it for ever.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """A signal that comes within this block is handled at its end."""
    is_main = threading.current_thread() is threading.main_thread()
    known = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: own for number, own in known.items() if is_main and callable(own)}
    held: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda which, _: held.append(which))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if held:
            signal.raise_signal(held[0])
