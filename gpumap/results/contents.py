"""A hold on a file's bytes that threads, forked processes and pickles can all share."""

import io
import os
import shutil
import struct
import tempfile
import threading
import weakref
import zlib
from pathlib import Path
from typing import Any, BinaryIO, cast

MAX_BYTES_IN_MEMORY = 32 * 2**20
_END_BYTES = 2**22
_HEAP = b"GCOL\x01\0\0\0"


class _Cursor(io.RawIOBase):
    """A reader with its own position. That of a file is shared with every process forked from
    this one."""

    def __init__(self, contents: "Contents") -> None:
        self._contents = contents
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (0, self._position, self._contents.size)[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = self._contents.read_into(memoryview(buffer).cast("B"), self._position)
        self._position += count
        return count


class Contents:
    def __init__(self, source: bytes | BinaryIO) -> None:
        self._source = source
        self._lock = threading.Lock()
        if isinstance(source, bytes):
            self.size = len(source)
        else:
            self.size = source.seek(0, os.SEEK_END)
            weakref.finalize(self, source.close)
            self._seen = self._stamp(), self._fingerprint()

    def _stamp(self) -> tuple[int, int]:
        facts = os.fstat(cast(BinaryIO, self._source).fileno())
        return facts.st_size, facts.st_ctime_ns

    def _fingerprint(self) -> int:
        """Each end of a result holds attributes that no other run has, such as its seconds."""
        return zlib.crc32(
            self.read(0, _END_BYTES) + self.read(max(self.size - _END_BYTES, 0), _END_BYTES)
        )

    @property
    def is_overwritten(self) -> bool:
        """A large file is held open, which outlasts its replacement, but not a copy onto it."""
        if isinstance(self._source, bytes) or (stamp := self._stamp()) == self._seen[0]:
            return False
        if stamp[0] != self.size or self._fingerprint() != self._seen[1]:
            return True
        self._seen = stamp, self._seen[1]
        return False

    @classmethod
    def of_file(cls, path: Path) -> "Contents":
        if path.stat().st_size <= MAX_BYTES_IN_MEMORY:
            return cls(path.read_bytes())
        if hasattr(os, "pread"):
            return cls(path.open("rb"))
        # Windows cannot replace a file that is open, as `extend` must, so there a copy is held.
        copy: Any = tempfile.TemporaryFile()  # noqa: SIM115 - closed with the Contents
        with path.open("rb") as stream:
            shutil.copyfileobj(stream, copy)
        return cls(copy)

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self._source, bytes)

    def read(self, start: int, count: int) -> bytes:
        start = min(start, self.size)
        if isinstance(self._source, bytes):
            return self._source[start : start + count]
        if hasattr(os, "pread"):
            return os.pread(self._source.fileno(), count, start)
        with self._lock:
            self._source.seek(start)
            return self._source.read(count)

    def read_into(self, view: memoryview, start: int) -> int:
        if hasattr(os, "preadv") and not isinstance(self._source, bytes):  # This saves a copy.
            return os.preadv(self._source.fileno(), [view], min(start, self.size))
        data = self.read(start, len(view))
        view[: len(data)] = data
        return len(data)

    def stream(self) -> Any:
        return _Cursor(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Contents, (b"".join(self.read(i, 2**26) for i in range(0, self.size, 2**26)),)

    def check_heaps(self) -> None:
        """HDF5 keeps text in heaps without a checksum, and loops for ever on an empty entry.

        The heaps that gpumap reads are written first.
        """
        data = self.read(0, 32 * 2**20)
        start = data.find(_HEAP)
        while 0 <= start <= len(data) - 16:
            position, end = start + 16, start + struct.unpack_from("<Q", data, start + 8)[0]
            while position + 16 <= min(end, len(data)):
                number, size = struct.unpack_from("<H6xQ", data, position)
                position += 16 + -(-size // 8) * 8 if number else size
                if position > end or (not number and size < 16):
                    raise ValueError("a heap of text is broken")
            start = data.find(_HEAP, start + 16)
