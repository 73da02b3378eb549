"""Files that are either whole or absent, whenever the process or the machine stops."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

TEMPORARY_SUFFIX = ".tmp"


@contextlib.contextmanager
def write_atomically(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """A stream that replaces `path` once it is complete. It grows in `folder`, or beside `path`."""
    temporary = (folder or path.parent) / f"{uuid.uuid4().hex}{TEMPORARY_SUFFIX}"
    try:
        with temporary.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        descriptor = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
