"""Keeps two runs from writing the same output."""

import errno
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gpumap.errors import notify

HEARTBEAT_SECONDS = 5.0
_MISSED_BEATS = 14
"""A holder counts as gone after so many beats, which is longer than the minute for which NFS may
cache a file."""


class Busy(Exception):
    """Another process holds the lock."""


def _lock_by_system(path: Path, stack: ExitStack) -> bool:
    """The system drops such a lock when the process dies. False if the file system has none."""
    stream = stack.enter_context(path.open("ab"))
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(stream.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES, errno.EDEADLK):
            raise Busy from None
        return False
    if not (path.exists() and os.path.samestat(path.stat(), os.fstat(stream.fileno()))):
        raise Busy  # Its last holder has just removed it.
    return True


def _is_dead(claim: str) -> bool:
    import psutil

    host, pid, *_ = [*claim.split(), "", ""]
    return host == socket.gethostname() and pid.isdigit() and not psutil.pid_exists(int(pid))


def _wait_for_silence(path: Path) -> None:
    """A holder on another machine shows that it lives by rewriting its claim."""
    claim = path.read_text(errors="replace")
    beats = 0 if _is_dead(claim) else 10 * _MISSED_BEATS
    for beat in range(beats):
        if beat == 12:
            notify(f"waiting about a minute for a sign of the run that left {path}")
        time.sleep(HEARTBEAT_SECONDS / 10)
        if path.read_text(errors="replace") != claim:
            raise Busy
    path.unlink()


def _lock_by_claim(path: Path, stack: ExitStack) -> None:
    with suppress(FileNotFoundError):
        _wait_for_silence(path)
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise Busy from None
    done = threading.Event()

    def claim() -> None:
        with suppress(OSError), path.open("r+") as stream:
            stream.write(f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}")

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            claim()

    claim()
    threading.Thread(target=beat, daemon=True).start()
    stack.callback(done.set)
    stack.callback(path.unlink, missing_ok=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lustre and some NFS mounts have no locks, so there a file claims the folder."""
    with ExitStack() as stack:
        if not _lock_by_system(folder / "lock", stack):
            _lock_by_claim(folder / "claim", stack)
        yield
