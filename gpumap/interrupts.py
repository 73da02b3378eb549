"""Makes Ctrl-C and SIGTERM arrive where they do no harm, and makes sure that they do arrive.

Python raises KeyboardInterrupt wherever the main thread happens to be. Inside a thread pool or the
compiler that can leave a lock taken. Inside a destructor it is swallowed, and ctypes turns it into
another error.
"""

import _thread
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.02


@contextmanager
def _handled_by(handle: Callable[[int, Any, Callable[..., Any]], None]) -> Iterator[None]:
    """`handle` gets the signal's number, the frame and the handler that it replaces."""
    is_main = threading.current_thread() is threading.main_thread()
    known = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: own for number, own in known.items() if is_main and callable(own)}
    try:
        for number in handlers:
            signal.signal(
                number, lambda which, frame: handle(which, frame, handlers[signal.Signals(which)])
            )
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """A signal that comes within this block is handled at its end."""
    held: list[int] = []
    try:
        with _handled_by(lambda number, *_: held.append(number)):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


class _Token:
    """It lives as long as the interrupt that carries it."""


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """After a signal this block ends with its KeyboardInterrupt, whatever became of the first."""
    kinds: list[type[KeyboardInterrupt]] = []
    has_ended = threading.Event()
    watches: list[Any] = []

    def send_again(number: int) -> None:
        if not has_ended.wait(_RETRY_SECONDS):
            _thread.interrupt_main(signal.Signals(number))

    def handle(number: int, frame: Any, usual: Callable[..., Any]) -> None:
        try:
            usual(number, frame)
        except KeyboardInterrupt as interrupt:
            kinds.append(type(interrupt))
            # An interrupt that is freed before the block has ended was swallowed. Blocks may be
            # nested, so each adds its own token.
            vars(interrupt).setdefault("tokens", []).append(token := _Token())
            watches.append(weakref.finalize(token, _thread.start_new_thread, send_again, (number,)))
            del token
            raise

    def report(lost: Any) -> None:
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            usual_report(lost)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual_report, sys.unraisablehook = sys.unraisablehook, report
    try:
        with _handled_by(handle):
            try:
                yield
            finally:
                has_ended.set()
                for watch in watches:
                    watch.detach()
    except Exception:
        if not kinds:
            raise
    finally:
        sys.unraisablehook = usual_report
    if kinds:
        raise kinds[0] from None
