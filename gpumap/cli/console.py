"""Standard output and error, for commands whose work matters more than their words."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any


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
