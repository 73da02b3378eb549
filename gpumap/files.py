"""Files that are either whole or absent, whenever the process or the machine stops."""

import contextlib
import errno
import io
import os
import re
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import platformdirs

from gpumap.errors import DiskError, InputError, quoted

TEMPORARY_SUFFIX = ".tmp"


Destination = str | os.PathLike[str] | BinaryIO
_SIGNATURES = {
    "result": rb"\A\x89HDF(?s:.*)format_version",
    "picture": rb"\A(\x89PNG|%PDF|(<\?xml(?s:.*))?<svg)",
    "archive": rb"\APK(?s:.{28})[\w/]+\.npy",
    "report": rb'\A\{\s*"gpumap": ',
    "run file": rb"\A(?!\x89)(?s:.*)(?m:^)\[(model|grid|run)\b",
}
"""How the kinds of file that gpumap writes begin."""


def cache_folder() -> Path:
    """Where compiled kernels and tabulated potentials are kept."""
    return Path(os.environ.get("GPUMAP_CACHE") or platformdirs.user_cache_dir("gpumap"))


def with_ending(result: Path, ending: str) -> Path:
    """A name beside a result's. In `scan_K0.7` the dot begins no suffix."""
    has_suffix = result.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nc", ".toml")
    return result.parent / ((result.stem if has_suffix else result.name) + ending)


def as_path(name: Any) -> Path:
    if isinstance(name, bytes | os.PathLike):
        name = os.fsdecode(name)
    if not isinstance(name, str) or not name or "\0" in name:
        hint = "; for an open file, see Result.save" if hasattr(name, "write") else ""
        raise InputError(f"expected a file's path, not {quoted(name)}{hint}")
    return Path(os.path.expanduser(name))


def read_stream(stream: Any) -> bytes:
    """A whole file that is open, wherever its position is."""
    with contextlib.suppress(OSError, ValueError):
        if stream.seekable():
            stream.seek(0)
        if isinstance(data := stream.read(), bytes):
            return data
    raise InputError("expected a path, or a file that is open for reading bytes")


def target_of(path: Path) -> Path:
    """The file that a link leads to. Replacing the link itself would leave that file stale."""
    return Path(os.path.realpath(path)) if os.path.islink(path) else path


def is_same_file(path: Path, other: Path | str | None) -> bool:
    both_exist = other is not None and os.path.exists(path) and os.path.exists(other)
    return both_exist and path.samefile(str(other))


def kind_of(path: Path) -> str | None:
    """Tell the kind of a file by its first bytes. It is None for what is absent, empty or no
    ordinary file."""
    if not os.path.isfile(path):
        return None
    try:
        with path.open("rb") as stream:
            head = stream.read(2**16)
    except OSError:
        return None
    kinds = (kind for kind, pattern in _SIGNATURES.items() if re.match(pattern, head))
    kind = next(kinds, "file" if head else None)
    return "result" if kind == "file" and _has_format_version(path, head) else kind


def _has_format_version(path: Path, head: bytes) -> bool:
    """HDF5 may put a result's attributes behind its first data."""
    if not head.startswith(b"\x89HDF"):
        return False
    import h5py

    try:
        # By its path, HDF5 would refuse a file that this process has open in another way.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return "format_version" in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False


def write_arrays(stream: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    """Write an .npz file. numpy.savez would take the names as keywords, and some of those are
    its own."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_arrays(path: Path | BinaryIO) -> dict[str, np.ndarray]:
    """Each member is read to its end, so that its checksum is tested."""
    with zipfile.ZipFile(path) as archive:
        members = ((name, io.BytesIO(archive.read(name))) for name in archive.namelist())
        return {name.removesuffix(".npy"): np.lib.format.read_array(data) for name, data in members}


@contextlib.contextmanager
def write_atomically(
    path: Path, folder: Path | None = None, durable: bool = True
) -> Iterator[BinaryIO]:
    """A stream that replaces `path` once it is complete. It grows in `folder`, or beside `path`.

    A file that is not `durable` survives a kill, but perhaps not a crash of the machine.
    """
    path = target_of(path)
    temporary = (folder or path.parent) / f"{uuid.uuid4().hex}{TEMPORARY_SUFFIX}"
    try:
        with temporary.open("w+b") as stream:
            yield stream
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if durable:
        _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    # Not every system can flush a folder.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def scratch_file(name: str = "result.h5") -> Iterator[Path]:
    """A path in a new temporary folder, which goes with all that it holds when the block ends."""
    with tempfile.TemporaryDirectory(prefix="gpumap-", ignore_cleanup_errors=True) as folder:
        yield Path(folder, name)


def _refusal(destination: Any, error: OSError) -> InputError:
    is_disks_fault = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EFBIG)
    kind = DiskError if is_disks_fault else InputError
    return kind(f"cannot write {destination}: {error.strerror or error}")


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
        raise _refusal(path, error) from None
    if kind and (found := kind_of(path)) not in (None, kind):
        what = {"archive": "an archive", "file": "another kind of file"}.get(found, f"a {found}")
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
        raise _refusal(destination, error) from None
