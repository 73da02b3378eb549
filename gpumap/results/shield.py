"""Keeps full disks and Ctrl-C away from HDF5, which can crash when a write fails under it."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO, TypeVar

Value = TypeVar("Value")


class ShieldedFile:
    """A file for h5py that never fails. It keeps the first error for `check` to raise."""

    def __init__(self, stream: BinaryIO) -> None:
        self._raw = open(stream.fileno(), "r+b", buffering=0, closefd=False)  # noqa: SIM115
        self.error: BaseException | None = None
        self.read = self._raw.read
        self.readinto = self._raw.readinto
        self.tell = self._raw.tell
        self.flush = self._raw.flush

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._raw.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest):
                rest = rest[self._raw.write(rest) :]
        except OSError as error:
            self.error = self.error or error
        return len(whole)

    def truncate(self, size: int) -> int:
        try:
            self._raw.truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size

    def sync(self) -> None:
        try:
            os.fsync(self._raw.fileno())
        except OSError as error:
            self.error = self.error or error

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def write_shielded(stream: BinaryIO, write: Callable[[ShieldedFile], Value]) -> Value:
    """Run `write` in a thread, where no signal handler can raise inside HDF5."""
    file = ShieldedFile(stream)
    with ThreadPoolExecutor(1) as executor:
        try:
            return executor.submit(write, file).result()
        except KeyboardInterrupt as interrupt:
            file.error = interrupt
            raise
        finally:
            file.check()
