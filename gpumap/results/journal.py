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
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from gpumap.errors import InputError
from gpumap.fields.storage import stored_arrays
from gpumap.files import TEMPORARY_SUFFIX, read_arrays, target_of, write_arrays, write_atomically
from gpumap.inputs import library
from gpumap.inputs.runfile import Run
from gpumap.inputs.toml import parse_toml
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.results import lock, old_records
from gpumap.results.description import describe
from gpumap.results.migration import Stored, has_old_records, unpacked_tile
from gpumap.results.stored_run import Rows, stored_run
from gpumap.version import FORMAT_VERSION

Span = tuple[int, int]
"""The first cell of a tile and the one after its last, in the flattened grid."""
SUFFIX = ".partial"
_TILE = re.compile(r"(done|live)-(\d+)-(\d+)\.npz")
STATE_GROUP = "state"
"""A done tile has its kept record fields as `state/<name>`, with one row an orbit."""
_SECONDS = "gpumap/seconds"
"""It holds a tile's compute time, its number of arrays, and its format."""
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
        self._run: Run | None = None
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

    def check_folder(self) -> None:
        """Refuse a folder that `locked` could not make, without making it."""
        try:
            self.folder.lstat()
        except FileNotFoundError:
            return
        except OSError as error:  # Its name is longer than the output's.
            raise InputError(f"cannot write {self.output}: {error.strerror}") from None
        if not os.path.isdir(self.folder):
            raise InputError(f"cannot write {self.output}: {self.folder} is in the way; remove it")
        if not os.access(self.folder, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {self.output}: {self.folder} is not writable")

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
        own = {
            "format": FORMAT_VERSION,
            "first_format": run.first_format,
            "run": run.text,
            "description": describe(run).text,
            "library": library.used_by(run.origin, run.system.document)._asdict(),
        }
        self._write_facts(own | facts)

    def _write_facts(self, facts: dict[str, Any]) -> None:
        with write_atomically(self._manifest) as stream:
            stream.write(json.dumps(facts | {"checksum": _checksum(facts)}).encode())

    def _rows(self) -> Rows:
        """Return a long table's rows. Format 1 kept them as states.npy."""
        return read_arrays(self._table) if self._table.exists() else np.load(self._states)

    def go_on(self, run: Run, device: str) -> None:
        """Note that the run resumes here."""
        self._run = run
        with self._refusing_damage():
            facts = dict(self._stored().facts)
        if device not in facts["device"]:
            document = parse_toml(facts["run"])
            if document["run"]["backend"] != run.settings.backend:
                document["run"]["backend"] = "auto"
            changes = {"run": tomli_w.dumps(document), "device": f"{facts['device']}; {device}"}
            self._write_facts(facts | changes)

    @contextlib.contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception:  # Damage can raise nearly anything.
            raise InputError(f"{self.folder} is damaged; start again with --force") from None

    def _stored(self) -> Stored:
        facts = json.loads(self._manifest.read_bytes())
        stored = Stored(int(facts["format"]), facts)
        if stored.is_sealed and facts["checksum"] != _checksum(facts):
            raise ValueError("the manifest has changed")
        return stored

    def read(self) -> tuple[Run, dict[str, Any]]:
        """The run, and the facts that it was begun with."""
        with self._refusing_damage():
            stored = self._stored()
        if stored.format > FORMAT_VERSION:
            raise InputError(f"{self.folder} is from a newer gpumap; upgrade to go on")
        with self._refusing_damage():
            fields = read_arrays(self._fields) if self._fields.exists() else {}
            run, _ = stored.read(partial(stored_run, self._rows, fields))
            return run, stored.todays_manifest(run)

    def read_for_result(self) -> tuple[Run, dict[str, Any]]:
        run, facts = self.read()
        return run, facts | ({} if self.began is None else {"began": self.began})

    def _path(self, kind: str, span: Span) -> Path:
        return self.folder / f"{kind}-{span[0]}-{span[1]}.npz"

    def save(self, kind: str, span: Span, arrays: Arrays, compute_seconds: float) -> None:
        mark = np.array([compute_seconds, len(arrays), FORMAT_VERSION])
        with write_atomically(self._path(kind, span), durable=self.durable) as stream:
            write_arrays(stream, {**arrays, _SECONDS: mark})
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
        if (tile := self._read_tile(kind, span)) is None:
            return None
        arrays, seconds, format_number = tile
        if has_old_records(format_number):
            arrays = self._with_todays_records(kind, span, arrays)
        return arrays, seconds

    def _read_tile(self, kind: str, span: Span) -> tuple[Arrays, float, int] | None:
        """Each tile has its own format, since a later release may go on with the journal."""
        try:
            return unpacked_tile(read_arrays(self._path(kind, span)), _SECONDS)
        except Exception:  # Damage can raise nearly anything.
            return None

    def _with_todays_records(self, kind: str, span: Span, arrays: Arrays) -> Arrays:
        prefix = f"{STATE_GROUP}/"
        state = {
            x.removeprefix(prefix): rows.T for x, rows in arrays.items() if x.startswith(prefix)
        }
        if kind == "done" and not state:
            return arrays
        if self._run is None:
            self._run = self.read()[0]
        job = Job.of(self._run)
        cells = self._run.grid.cells(np.arange(*span))
        if kind == "live":
            return old_records.translated(job, cells, arrays)
        results = {name: rows for name, rows in arrays.items() if not name.startswith(prefix)}
        state = old_records.translated(job, cells, state)
        return results | {prefix + name: rows.T for name, rows in state.items()}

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
            if loaded := self._read_tile(kind, span):
                seconds = max(seconds, loaded[1])
            else:
                for each in ("live", "done"):
                    self._path(each, span).unlink(missing_ok=True)
        return seconds


class Cover:
    """Hands out the known tiles, with new ones in the gaps, in the grid's order."""

    def __init__(self, known: dict[Span, str], cells: int) -> None:
        self._ahead = deque(known.items())
        self._position = 0
        self._cells = cells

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
