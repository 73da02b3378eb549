"""The folder OUT.h5.partial, where a run keeps its tiles until all are done.

HDF5 does not survive a kill, so each tile is a file of its own, renamed into place when whole.
"""

import contextlib
import json
import os
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.files import TEMPORARY_SUFFIX, write_atomically
from gpumap.inputs.grid import StateList
from gpumap.inputs.runfile import Run
from gpumap.numerics.records import Fields
from gpumap.results.stored_run import stored_run

Span = tuple[int, int]
"""The first cell of a tile and the one after its last, in the flattened grid."""
SUFFIX = ".partial"
_FORMAT = 1
_TILE = re.compile(r"(done|live)-(\d+)-(\d+)\.npz")
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class Journal:
    """A "done" tile holds result arrays; a "live" tile holds the fields of its records."""

    def __init__(self, output: Path) -> None:
        self.output = output
        self.folder = output.with_name(output.name + SUFFIX)
        self._manifest = self.folder / "manifest.json"
        self._states = self.folder / "states.npy"
        self._lock = self.folder / "lock"

    @property
    def exists(self) -> bool:
        return os.path.exists(self._manifest)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Own the folder. The system drops the lock when the process dies."""
        import filelock

        lock = filelock.FileLock(self._lock, blocking=False)
        try:
            self.folder.mkdir(exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"{self.output} is being written by another gpumap run") from None
        except OSError as error:
            raise InputError(f"cannot write {self.output}: {error.strerror}") from None
        with contextlib.ExitStack() as stack:
            stack.callback(lock.release)
            stack.callback(self._remove_if_unused)
            for leftover in self.folder.glob(f"*{TEMPORARY_SUFFIX}"):
                leftover.unlink()
            yield

    def _remove_if_unused(self) -> None:
        if not self.exists:
            with contextlib.suppress(OSError):
                self.clear()
                self._lock.unlink()
                self.folder.rmdir()

    def clear(self) -> None:
        """The manifest goes first: without it, whatever a kill leaves behind counts for nothing."""
        self._manifest.unlink(missing_ok=True)
        self._states.unlink(missing_ok=True)
        for path in self.folder.iterdir():
            if _TILE.fullmatch(path.name):
                path.unlink()

    def begin(self, run: Run, facts: dict[str, Any]) -> None:
        self.clear()
        if isinstance(run.grid, StateList) and "file" in run.grid.document:
            with write_atomically(self._states) as stream:
                np.save(stream, run.grid.states)
        with write_atomically(self._manifest) as stream:
            stream.write(json.dumps({"format": _FORMAT, "run": run.text, **facts}).encode())

    def read(self) -> tuple[Run, dict[str, Any]]:
        """The run, and the facts that it was begun with."""
        try:
            facts = json.loads(self._manifest.read_bytes())
            if facts["format"] <= _FORMAT:
                return stored_run(facts["run"], lambda: np.load(self._states, "r")), facts
        except (*_UNREADABLE, TypeError):
            raise InputError(f"{self.folder} is damaged; start again with --force") from None
        raise InputError(f"{self.folder} is from a newer gpumap; upgrade to go on")

    def _path(self, kind: str, span: Span) -> Path:
        return self.folder / f"{kind}-{span[0]}-{span[1]}.npz"

    def save(self, kind: str, span: Span, arrays: Fields, compute_seconds: float) -> None:
        contents: dict[str, Any] = {**arrays, "compute_seconds": compute_seconds}
        with write_atomically(self._path(kind, span)) as stream:
            np.savez(stream, **contents)
        if kind == "done":
            self._path("live", span).unlink(missing_ok=True)

    def load(self, kind: str, span: Span) -> tuple[Fields, float] | None:
        """The arrays and the compute time so far; None if the file is gone or damaged."""
        try:
            with self._path(kind, span).open("rb") as stream, np.load(stream) as archive:
                arrays = dict(archive)
            return arrays, float(arrays.pop("compute_seconds"))
        except _UNREADABLE:
            return None

    def tiles(self) -> dict[Span, str]:
        """The kind of each stored tile, in the order of the grid."""
        found = filter(None, (_TILE.fullmatch(path.name) for path in self.folder.iterdir()))
        # "done" sorts last here, and so wins over a "live" file that a kill left behind.
        pairs = sorted((((int(m[2]), int(m[3])), m[1]) for m in found), reverse=True)
        return dict(sorted(dict(pairs).items()))

    def check_tiles(self) -> float:
        """Drop damaged tiles, which are then computed again. Returns the compute time so far."""
        seconds = 0.0
        for span, kind in self.tiles().items():
            if loaded := self.load(kind, span):
                seconds = max(seconds, loaded[1])
            else:
                for each in ("live", "done"):
                    self._path(each, span).unlink(missing_ok=True)
        return seconds


def cover(known: dict[Span, str], cells: int, size: int) -> Iterator[tuple[Span, str | None]]:
    """The known tiles, with new ones of up to `size` cells in the gaps, in the grid's order."""
    position = 0
    for (start, stop), kind in [*known.items(), ((cells, cells), None)]:
        for first in range(position, start, size):
            yield (first, min(first + size, start)), None
        if kind is not None:
            yield (start, stop), kind
        position = stop
