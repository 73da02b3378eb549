"""Opens a result file, or the journal of an unfinished run, and reads it in pieces."""

import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.formula.system import System
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import Settings
from gpumap.jobs.job import Job
from gpumap.jobs.readout import flag_meanings, last_axes
from gpumap.numerics.datasets import Selection
from gpumap.numerics.design import Arrays
from gpumap.results.contents import MAX_BYTES_IN_MEMORY, Contents
from gpumap.results.journal import SUFFIX, Journal, Span
from gpumap.results.stored_run import Rows, stored_run
from gpumap.results.writer import (
    FIELDS_GROUP,
    KEPT_PREFIX,
    STATE_GROUP,
    TABLE_GROUP,
    TABLE_SUFFIX,
    carried_columns,
    last_scales,
    text_checksum,
    write_result,
)
from gpumap.settings import values
from gpumap.version import FORMAT_VERSION

_BLOCK_NUMBERS = 2**20


class Store:
    """The contents of a result. It keeps its own hold on the data, should the file be replaced."""

    def __init__(self, contents: Contents, name: str, path: Path | None = None) -> None:
        self.name, self.path, self._contents = name, path, contents
        self._tables: dict[str, Arrays] = {}
        with self._refusing_damage():
            contents.check_heaps()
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
            if version > 1 and self.attrs.pop("checksum") != text_checksum(self.attrs):
                raise ValueError("its attributes have changed")
            first_format = self.attrs.get("first_format", 1)
            fields = {
                name.removeprefix(KEPT_PREFIX): array[()]
                for name, array in file.get(FIELDS_GROUP, {}).items()
                if name.startswith(KEPT_PREFIX)
            }
            self.run = stored_run(
                self.attrs["run"], lambda: _table_rows(file), fields, first_format
            )
            warnings = tuple(self.attrs.get("warnings", "").splitlines())
            self.run = replace(self.run, warnings=warnings, origin=self.attrs.get("origin", ""))
            self.job = Job.of(self.run)
            self.scales = self.run.grid.axes | last_scales(self.job)
            grid_axes = self.run.grid.axis_names
            self.dimensions = {x: (*grid_axes, *axes) for x, axes in last_axes(self.job).items()}
            for field, axes in self.dimensions.items():
                if file[field].shape != tuple(len(self.scales[axis]) for axis in axes):
                    raise ValueError(f"{field} does not have the grid's shape")
            self.carried = carried_columns(self.run)
            self.dimensions |= dict.fromkeys(self.carried, grid_axes)
            self.has_state = STATE_GROUP in file

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self._contents, self.name)

    @contextmanager
    def _refusing_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Damage can raise nearly anything.
            cause = " ".join(str(error).split())[:120]
            raise InputError(f"{self.name} is damaged or no gpumap result ({cause})") from None

    @contextmanager
    def _file(self) -> Iterator[Any]:
        with self._refusing_damage(), h5py.File(self._contents.stream(), "r") as file:
            yield file

    def check_data(self) -> None:
        """Test every checksum of a small file now. A large file's are tested as it is read."""
        if self._contents.size <= MAX_BYTES_IN_MEMORY:
            with self._file() as file:
                for item in (*file.values(), *file.get(STATE_GROUP, {}).values()):
                    if getattr(item, "fletcher32", False):
                        item[()]

    def read(self, field: str, selection: Selection = ()) -> np.ndarray:
        if not isinstance(field, str) or field not in self.dimensions:
            raise InputError(f"no field {quoted(field)}; {suggestion(field, self.dimensions)}")
        if field in self.carried:
            return np.array(self.carried[field][selection])
        with self._file() as file:
            return _selected(file[field], selection)

    def read_cells(self, field: str, places: Sequence[Selection]) -> np.ndarray:
        with self._file() as file:
            dataset = self.carried[field] if field in self.carried else file[field]
            return np.array([dataset[place] for place in places])

    @property
    def title(self) -> str:
        return self.run.title

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def system(self) -> System:
        return self.run.system

    @property
    def shape(self) -> tuple[int, ...]:
        return self.run.grid.shape

    @property
    def run_as_asked(self) -> Run:
        """The run without the settings that followed from its length, as a longer one needs it."""
        automatic = self.attrs.get("automatic", "").splitlines()
        return self.run.with_settings(**dict.fromkeys(automatic)) if automatic else self.run

    @cached_property
    def parameter_axes(self) -> list[str]:
        return self.run.grid.parameter_axes()

    @property
    def swept(self) -> list[str]:
        return self.run.grid.swept

    def table(self, name: str) -> Arrays:
        if name not in self._tables:
            with self._file() as file:
                columns = file.get(name + TABLE_SUFFIX, {}).items()
                self._tables[name] = {
                    x.removeprefix(KEPT_PREFIX): y[()] for x, y in columns if y.ndim == 2
                }
        return self._tables[name]

    def nearest_index(self, axis: str, value: Any) -> int:
        scale = self.scales[axis]
        with located(f"at: {axis}"):
            if axis == "component":
                if not isinstance(value, str) or value not in list(scale):
                    raise InputError(f"no variable {quoted(value)}; {suggestion(value, scale)}")
                return list(scale).index(value)
            number = values.number(value)
            margin = np.ptp(scale) / len(scale) + 1e-9 * abs(number)
            if not scale.min() - margin <= number <= scale.max() + margin:
                raise InputError(f"{number:g} is outside {scale.min():g} to {scale.max():g}")
        return int(np.argmin(abs(scale - number)))

    def own_name(self, dataset: str) -> str:
        return self.job.own_name(dataset)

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

    def kept_fields(self, span: Span) -> Arrays:
        with self._file() as file:
            fields = {x.removeprefix(KEPT_PREFIX): rows for x, rows in file[STATE_GROUP].items()}
            return {name: rows[slice(*span)].T for name, rows in fields.items() if rows.ndim == 2}

    def copy_to(self, stream: BinaryIO) -> None:
        shutil.copyfileobj(self._contents.stream(), stream)


def _selected(dataset: Any, selection: Selection) -> np.ndarray:
    """HDF5 takes many times longer to skip cells than to read them. So this reads whole blocks of
    rows, and NumPy does the skipping."""
    picks = enumerate(selection)
    ranges = {i: range(*x.indices(dataset.shape[i])) for i, x in picks if isinstance(x, slice)}
    if not all(ranges.values()) or all(x.step == 1 for x in ranges.values()):
        return np.asarray(dataset[selection])
    first, steps = min(ranges), tuple(slice(None, None, x.step) for x in ranges.values())
    row_size = math.prod(dataset.shape[first + 1 :])
    rows, count = ranges[first], max(_BLOCK_NUMBERS // (row_size * ranges[first].step), 1)
    blocks = []
    for start in range(0, len(rows), count):
        own = ranges | {first: rows[start : start + count]}
        whole = (
            slice(own[i][0], own[i][-1] + 1) if i in own else x for i, x in enumerate(selection)
        )
        blocks.append(dataset[tuple(whole)][steps].copy())
    return np.concatenate(blocks)


def _table_rows(file: Any) -> Rows:
    if TABLE_GROUP not in file:
        return np.asarray(file["initial_state"][()])
    columns = {name: column[()] for name, column in file[TABLE_GROUP].items()}
    return {x: np.char.decode(c) if c.dtype.kind == "S" else c for x, c in columns.items()}


def open_file(path: Path) -> Store:
    try:
        return Store(Contents.of_file(path), str(path), path.absolute())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def open_journal(journal: Journal) -> Store:
    stream: Any = tempfile.TemporaryFile()  # noqa: SIM115 - the Contents close it
    write_result(journal, stream, with_state=False)
    return Store(Contents(stream), str(journal.output))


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
