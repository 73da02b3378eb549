"""Opens a result file, or the journal of an unfinished run, and reads it in pieces."""

import io
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from gpumap.errors import InputError, notify, quoted, suggestion
from gpumap.kernels.design import Fields
from gpumap.numerics.job import Job
from gpumap.numerics.readout import flag_meanings, last_axes
from gpumap.results.journal import SUFFIX, Journal, Span
from gpumap.results.stored_run import stored_run
from gpumap.results.writer import STATE_GROUP, last_scales, write_result
from gpumap.version import FORMAT_VERSION

_MAX_BYTES_IN_MEMORY = 32 * 2**20
_BLOCK_NUMBERS = 2**20
Selection = tuple[int | slice, ...]


class Store:
    """The contents of a result. It keeps its own hold on the data, should the file be replaced."""

    def __init__(self, stream: BinaryIO, name: str) -> None:
        self.name, self._stream = name, stream
        weakref.finalize(self, stream.close)
        with self._file() as file:
            version = int(file.attrs["format_version"])
        if version > FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {version}, and this gpumap reads up to "
                f"{FORMAT_VERSION}; upgrade gpumap"
            )
        with self._file() as file:
            self.attrs = {
                key: value.item() if isinstance(value, np.generic) else value
                for key, value in file.attrs.items()
            }
            self.run = stored_run(
                self.attrs["run"],
                lambda: file["initial_state"][()],
                self.attrs.get("first_format", 1),
            )
            self.job = Job.of(self.run)
            self.scales = self.run.grid.axes | last_scales(self.job)
            grid_axes = self.run.grid.axis_names
            self.dimensions = {x: (*grid_axes, *axes) for x, axes in last_axes(self.job).items()}
            for field, axes in self.dimensions.items():
                if file[field].shape != tuple(len(self.scales[axis]) for axis in axes):
                    raise ValueError(f"{field} does not have the grid's shape")
            self.own_id: str | None = None
            self.has_state = STATE_GROUP in file

    @contextmanager
    def _file(self) -> Iterator[Any]:
        try:
            with h5py.File(self._stream, "r") as file:
                yield file
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            cause = " ".join(str(error).split())[:120]
            raise InputError(f"{self.name} is damaged or no gpumap result ({cause})") from None

    def read(self, field: str, selection: Selection = ()) -> np.ndarray:
        if field not in self.dimensions:
            raise InputError(f"no field {quoted(field)}; {suggestion(field, self.dimensions)}")
        with self._file() as file:
            return np.asarray(file[field][selection])

    def read_cells(self, field: str, places: Sequence[Selection]) -> np.ndarray:
        with self._file() as file:
            dataset = file[field]
            return np.array([dataset[place] for place in places])

    def own(self, dataset: str) -> str | None:
        """What this result calls its verdict, cause or event, if it has that dataset."""
        return self.job.own_name(dataset) if dataset in flag_meanings(self.job) else None

    def blocks(self, numbers_per_cell: int = 1) -> Iterator[Selection]:
        """Selections that cover the grid, each small enough to hold in memory."""
        shape, room = self.run.grid.shape, max(_BLOCK_NUMBERS // numbers_per_cell, 1)
        axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= room)
        step = room // math.prod(shape[axis + 1 :])
        for outer in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                yield (*outer, slice(start, start + step))

    def kept_fields(self, span: Span) -> Fields:
        with self._file() as file:
            return {name: rows[slice(*span)].T for name, rows in file[STATE_GROUP].items()}

    def copy_to(self, stream: BinaryIO) -> None:
        self._stream.seek(0)
        shutil.copyfileobj(self._stream, stream)


def open_file(path: Path) -> Store:
    try:
        small = path.stat().st_size <= _MAX_BYTES_IN_MEMORY
        return Store(io.BytesIO(path.read_bytes()) if small else path.open("rb"), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def open_journal(journal: Journal) -> Store:
    stream: Any = tempfile.TemporaryFile()  # noqa: SIM115 - the Store closes it
    write_result(journal, stream, with_state=False)
    return Store(stream, str(journal.output))


def open_store(path: Path) -> Store:
    """The finished file if there is one, else what an unfinished run has stored so far."""
    if not path.name:
        raise InputError(f"cannot read {path}: it is a folder")
    if path.suffix == SUFFIX and Journal(path.with_suffix("")).exists:
        return open_journal(Journal(path.with_suffix("")))
    journal = Journal(path)
    if journal.exists and not path.exists():
        return open_journal(journal)
    if journal.exists:
        notify(f"reading the finished {path}; newer, unfinished work is in {journal.folder}")
    return open_file(path)
