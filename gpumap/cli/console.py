"""Standard output and error, for commands whose work matters more than their words."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from gpumap.errors import notify

_PATIENCE = 2.0


def discard(stream: Any) -> None:
    """Python flushes a stream once more when it exits."""
    with suppress(OSError, ValueError, AttributeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Lenient:
    """It escapes what the console cannot encode. If `deaf`, it also outlives the reader."""

    def __init__(self, stream: Any, deaf: bool) -> None:
        self._stream = stream
        self._deaf = deaf

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def _try(self, method: str, *arguments: str) -> None:
        try:
            getattr(self._stream, method)(*arguments)
        except (OSError, ValueError):
            if not self._deaf:
                raise
            discard(self._stream)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        self._try("write", text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        self._try("flush")


@contextmanager
def lenient_streams(only_prints: bool) -> Iterator[None]:
    with open(os.devnull, "w") as nowhere:
        out: Any = _Lenient(sys.stdout or nowhere, deaf=not only_prints)
        err: Any = _Lenient(sys.stderr or nowhere, deaf=True)
        with redirect_stdout(out), redirect_stderr(err):
            yield
            out.flush()


@contextmanager
def telling_of(repeated_flags: list[str]) -> Iterator[None]:
    """Warn of flags that were given twice. It waits a moment, so that an error stays one line."""
    waiting = list(dict.fromkeys(repeated_flags))

    def tell() -> None:
        while waiting:
            notify(f"warning: {waiting.pop(0)} is given twice, and only the last counts")

    timer = threading.Timer(_PATIENCE, tell)
    if waiting:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
    tell()
