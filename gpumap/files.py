"""Files that are either whole or absent, whenever the process or the machine stops."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from gpumap.errors import InputError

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


def check_writable(path: Path) -> None:
    """Refuse now what would otherwise fail after the computing."""
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is no ordinary file")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
