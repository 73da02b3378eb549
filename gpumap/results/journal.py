"""The folder OUT.h5.partial, where a run keeps its tiles until all are done.

HDF5 does not survive a kill, so each tile is a file of its own, renamed into place when whole.
"""

import contextlib
import hashlib
import json
import os
import re
import sys
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.fields.storage import stored_arrays
from gpumap.files import TEMPORARY_SUFFIX, read_arrays, target_of, write_arrays, write_atomically
from gpumap.inputs.runfile import Run
from gpumap.numerics.design import Arrays
from gpumap.results import lock
from gpumap.results.stored_run import Rows, stored_run
from gpumap.version import FORMAT_VERSION

Span = tuple[int, int]
"""The first cell of a tile and the one after its last, in the flattened grid."""
SUFFIX = ".partial"
_TILE = re.compile(r"(done|live)-(\d+)-(\d+)\.npz")
_SECONDS = "gpumap/seconds"
_HELD_BYTES = 2**25
"""Finished tiles stay in memory up to this size, which spares the writer reading them again."""


def _checksum(facts: dict[str, Any]) -> str:
    contents = {key: value for key, value in facts.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(contents).encode()).hexdigest()


class Journal:
    """A "done" tile holds result arrays; a "live" tile holds the fields of its records."""

    def __init__(self, output: Path, durable: bool = True) -> None:
        self.durable = durable
        self.began: float | None = None
        """When a run that works on it began, by time.monotonic, as if it had never paused."""
        self._held: dict[Span, tuple[Arrays, float]] = {}
        output = self.output = target_of(output)
        self.folder = output.with_name(output.name + SUFFIX)
        self._manifest = self.folder / "manifest.json"
        self._states = self.folder / "states.npy"
        self._table = self.folder / "table.npz"
        self._fields = self.folder / "fields.npz"
        self._lock = self.folder / "lock"

    @property
    def exists(self) -> bool:
        return os.path.exists(self._manifest)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                self.folder.mkdir(exist_ok=True)
                stack.enter_context(lock.locked(self.folder))
            except lock.Busy:
                raise InputError(f"{self.output} is being written by another gpumap run") from None
            except OSError as error:
                raise InputError(f"cannot write {self.output}: {error.strerror}") from None
            try:
                for leftover in self.folder.glob(f"*{TEMPORARY_SUFFIX}"):
                    leftover.unlink()
                yield
            finally:
                self._remove_if_unused(stack.close)

    def _remove_if_unused(self, unlock: Callable[[], None]) -> None:
        if not self.exists:
            with contextlib.suppress(OSError):
                self.clear()
                if sys.platform == "win32":  # It cannot remove an open file.
                    unlock()
                self._lock.unlink()
                unlock()
                self.folder.rmdir()

    def clear(self) -> None:
        """Remove the journal. The manifest goes first, because without it, whatever a kill
        leaves behind is ignored."""
        self._manifest.unlink(missing_ok=True)
        self._states.unlink(missing_ok=True)
        self._table.unlink(missing_ok=True)
        self._fields.unlink(missing_ok=True)
        for path in self.folder.iterdir():
            if _TILE.fullmatch(path.name):
                path.unlink()

    def begin(self, run: Run, facts: dict[str, Any]) -> None:
        self.clear()
        if columns := run.grid.unwritten_columns():
            with write_atomically(self._table) as stream:
                write_arrays(stream, columns)
        if run.system.fields:
            with write_atomically(self._fields, durable=self.durable) as stream:
                write_arrays(stream, stored_arrays(run.system))
        self._write_facts(
            {"format": FORMAT_VERSION, "first_format": run.first_format, "run": run.text, **facts}
        )

    def _write_facts(self, facts: dict[str, Any]) -> None:
        with write_atomically(self._manifest) as stream:
            stream.write(json.dumps(facts | {"checksum": _checksum(facts)}).encode())

    def _rows(self) -> Rows:
        """Return a long table's rows. Format 1 kept them as states.npy."""
        return read_arrays(self._table) if self._table.exists() else np.load(self._states)

    def go_on(self, backend: str, device: str) -> None:
        """Note that the run resumes here."""
        run, facts = self.read()
        if device not in facts["device"]:
            run = run if backend == run.settings.backend else run.with_settings(backend="auto")
            self._write_facts(facts | {"run": run.text, "device": f"{facts['device']}; {device}"})

    def read(self) -> tuple[Run, dict[str, Any]]:
        """The run, and the facts that it was begun with."""
        try:
            facts = json.loads(self._manifest.read_bytes())
            is_sealed = "checksum" in facts or facts["format"] > 1
            if is_sealed and facts["checksum"] != _checksum(facts):
                raise ValueError
            if facts["format"] <= FORMAT_VERSION:
                fields = read_arrays(self._fields) if self._fields.exists() else {}
                first_format = facts.get("first_format", 1)
                return stored_run(facts["run"], self._rows, fields, first_format), facts
        except MemoryError:
            raise
        except Exception:  # Damage can raise nearly anything.
            raise InputError(f"{self.folder} is damaged; start again with --force") from None
        raise InputError(f"{self.folder} is from a newer gpumap; upgrade to go on")

    def read_for_result(self) -> tuple[Run, dict[str, Any]]:
        run, facts = self.read()
        return run, facts | ({} if self.began is None else {"began": self.began})

    def _path(self, kind: str, span: Span) -> Path:
        return self.folder / f"{kind}-{span[0]}-{span[1]}.npz"

    def save(self, kind: str, span: Span, arrays: Arrays, compute_seconds: float) -> None:
        with write_atomically(self._path(kind, span), durable=self.durable) as stream:
            write_arrays(stream, {**arrays, _SECONDS: np.array([compute_seconds, len(arrays)])})
        if kind == "done":
            self._path("live", span).unlink(missing_ok=True)
            held = (x for own, _ in list(self._held.values()) for x in own.values())
            if sum(rows.nbytes for rows in held) < _HELD_BYTES:
                # A view would hold all of the tile's records.
                own = {x: rows if rows.base is None else rows.copy() for x, rows in arrays.items()}
                self._held[span] = own, compute_seconds

    def load(self, kind: str, span: Span) -> tuple[Arrays, float] | None:
        """The arrays and the compute time so far; None if the file is gone or damaged."""
        if kind == "done" and span in self._held:
            return self._held.pop(span)
        try:
            arrays = read_arrays(self._path(kind, span))
            if _SECONDS not in arrays:  # Format 1.
                return arrays, float(arrays.pop("compute_seconds"))
            seconds, count = arrays.pop(_SECONDS)
            return (arrays, float(seconds)) if count == len(arrays) else None
        except Exception:  # Damage can raise nearly anything.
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


class Cover:
    """Hands out the known tiles, with new ones in the gaps, in the grid's order."""

    def __init__(self, known: dict[Span, str], cells: int) -> None:
        self._ahead = deque(known.items())
        self._position, self._cells = 0, cells

    @property
    def cells_left(self) -> int:
        return self._cells - self._position

    def take(self, size: int) -> tuple[Span, str | None] | None:
        """The next tile and its kind. A new one has no kind, and up to `size` cells."""
        gap_end = self._ahead[0][0][0] if self._ahead else self._cells
        tile: tuple[Span, str | None]
        if self._position < gap_end:
            tile = (self._position, min(self._position + size, gap_end)), None
        elif self._ahead:
            tile = self._ahead.popleft()
        else:
            return None
        self._position = tile[0][1]
        return tile
