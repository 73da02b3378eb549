"""Files that are either whole or absent, whenever the process or the machine stops."""

import contextlib
import io
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gpumap.errors import InputError, quoted

TEMPORARY_SUFFIX = ".tmp"


Destination = str | os.PathLike[str] | BinaryIO
_SIGNATURES = {
    "result": (b"\x89HDF",),
    "picture": (b"\x89PNG", b"%PDF", b"<?xml", b"<svg"),
    "archive": (b"PK",),
}
"""How the kinds of file that gpumap writes begin. A run file is any other text."""


def as_path(name: Any) -> Path:
    if isinstance(name, bytes | os.PathLike):
        name = os.fsdecode(name)
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"expected a file's path, not {quoted(name)}")
    return Path(os.path.expanduser(name))


def target_of(path: Path) -> Path:
    """The file that a link leads to. Replacing the link itself would leave that file stale."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def kind_of(path: Path) -> str | None:
    """None for a file that is absent or empty."""
    try:
        with path.open("rb") as stream:
            head = stream.read(512)
    except OSError:
        return None
    kind = next((x for x, starts in _SIGNATURES.items() if head.startswith(starts)), None)
    if kind == "archive" and not re.search(rb"\.npy", head):
        return "file"
    is_run_file = re.search(rb"^\[(model|grid|run)", head, re.MULTILINE)
    return kind or ("run file" if is_run_file else "file" if head else None)


@contextlib.contextmanager
def write_atomically(path: Path, folder: Path | None = None) -> Iterator[BinaryIO]:
    """A stream that replaces `path` once it is complete. It grows in `folder`, or beside `path`."""
    path = target_of(path)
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


def check_writable(path: Path, kind: str | None = None) -> None:
    """Refuse now what would otherwise fail after the computing, or replace another kind of file."""
    path = target_of(path)
    if os.path.isdir(path):
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"cannot write {path}: it is no ordinary file")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
        with contextlib.suppress(FileNotFoundError):
            path.stat()  # Fails for a name that is too long, and for a circle of links.
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    if kind and (found := kind_of(path)) not in (None, kind):
        what = f"a{'n' * (found == 'archive')} {found}".replace("a file", "another kind of file")
        raise InputError(f"cannot write {path}: that would replace {what}; choose another name")


@contextlib.contextmanager
def writing(destination: Any, kind: str) -> Iterator[BinaryIO]:
    """A stream to a path or to an open binary file."""
    is_stream = hasattr(destination, "write")
    if is_stream and (
        isinstance(destination, io.TextIOBase) or getattr(destination, "closed", False)
    ):
        raise InputError("expected a path, or a file that is open for writing bytes")
    try:
        if is_stream:
            yield destination
        else:
            check_writable(as_path(destination), kind)
            with write_atomically(as_path(destination)) as stream:
                yield stream
    except OSError as error:
        raise InputError(f"cannot write {destination}: {error.strerror or error}") from None
