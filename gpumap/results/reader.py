"""Opens a result file, or the journal of an unfinished run, and reads it in pieces."""

import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.fields.storage import look_beside
from gpumap.formula.system import System
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import Settings
from gpumap.jobs.job import Job
from gpumap.numerics.datasets import Selection
from gpumap.numerics.design import Arrays
from gpumap.numerics.feature import Feature
from gpumap.results import old_records
from gpumap.results.contents import MAX_BYTES_IN_MEMORY, Contents
from gpumap.results.description import datasets_of
from gpumap.results.journal import SUFFIX, Journal, Span
from gpumap.results.migration import Stored, has_old_records, quirks
from gpumap.results.stored_run import Rows, stored_run
from gpumap.results.whole_datasets import open_dataset, read_whole
from gpumap.results.writer import (
    AUDIT,
    FIELDS_GROUP,
    KEPT_PREFIX,
    STATE_GROUP,
    TABLE_GROUP,
    TABLE_SUFFIX,
    text_checksum,
    write_result,
)
from gpumap.settings import values
from gpumap.version import FORMAT_VERSION

_BLOCK_NUMBERS = 2**20
_SMALL_BYTES = 2**20
"""A result of up to this size is read at once. Opening it for each read would take longer."""


class MissingDatasetError(InputError):
    """The result has no dataset of that name."""


class Store:
    """The contents of a result. It keeps its own hold on the data, should the file be replaced."""

    def __init__(self, contents: Contents, name: str, path: Path | None = None) -> None:
        self.name = name
        self.path = path
        self.asked_end: float | None = None
        """The earlier t_max that the user asked for, of a file that has been extended since."""
        self._contents = contents
        self._tables: dict[str, Arrays] = {}
        self._held: Arrays = {}
        """The datasets of a small result. Only copies of them are handed out."""
        with self._refusing_damage():
            contents.check_heaps()
        with self._file() as file:
            self._format = int(file.attrs["format_version"])
            if self._format <= FORMAT_VERSION:
                self._read_description(file)
        if self._format > FORMAT_VERSION:
            raise InputError(
                f"{name} has format version {self._format}, and this gpumap reads up to "
                f"{FORMAT_VERSION}; upgrade gpumap"
            )

    def _read_description(self, file: Any) -> None:
        self.attrs = {
            key: value.item() if isinstance(value, np.generic) else value
            for key, value in file.attrs.items()
        }
        self._read_run(file)
        self._read_datasets(file)
        self.has_state = STATE_GROUP in file

    def _read_run(self, file: Any) -> None:
        stored = Stored(self._format, self.attrs)
        if stored.is_sealed and self.attrs.pop("checksum") != text_checksum(self.attrs):
            raise ValueError("its attributes have changed")
        fields = {
            name.removeprefix(KEPT_PREFIX): array[()]
            for name, array in file.get(FIELDS_GROUP, {}).items()
            if name.startswith(KEPT_PREFIX)
        }
        make_run = partial(stored_run, partial(_table_rows, file), fields)
        run, self.description = stored.read(make_run, partial(_unlisted_datasets, file))
        warnings = tuple(self.attrs.get("warnings", "").splitlines())
        self.run = replace(
            run, warnings=warnings, origin=run.origin or self.attrs.get("origin", "")
        )
        if self.path:
            look_beside(run.system, self.path)
        self.job = Job.of(self.run)

    def _read_datasets(self, file: Any) -> None:
        description = self.description
        grid = self.run.grid
        self.scales: dict[str, np.ndarray] = {
            axis: read_whole(open_dataset(file, axis))
            if names is None
            else np.array(names, h5py.string_dtype())
            for axis, names in (dict.fromkeys(grid.axis_names) | description.axes).items()
        }
        if tuple(len(self.scales[axis]) for axis in grid.axis_names) != grid.shape:
            raise ValueError("its axes are not the grid's")
        self.dimensions = {x: (*grid.axis_names, *own) for x, own in description.datasets.items()}
        for field, axes in self.dimensions.items():
            dataset = open_dataset(file, field)
            if dataset.shape != tuple(len(self.scales[axis]) for axis in axes):
                raise ValueError(f"{field} does not have the grid's shape")
            size = max(self._contents.size, 8 * math.prod(dataset.shape))
            if self._contents.is_in_memory and size <= _SMALL_BYTES:
                with suppress(OSError):  # Its damage is told to whoever asks for it.
                    self._held[field] = read_whole(dataset)
        columns = grid.carried_columns()
        self.carried = {name: columns[name] for name in description.columns}
        self.dimensions |= dict.fromkeys(self.carried, grid.axis_names)
        self.datasets = description.styled_datasets(self.job.datasets)
        """How to draw the features' datasets."""
        self.flag_meanings = description.flag_meanings
        self.units = description.units

    def from_features(self, ask: Callable[[Feature], Iterable[str]]) -> list[str]:
        """Return the distinct texts that the run's features give about this result.

        A feature may have gained a dataset since the run began. It is heard until it needs that.
        """
        texts = []
        for feature in self.job.features:
            with suppress(MissingDatasetError):
                for text in ask(feature):
                    texts.append(text)
        return list(dict.fromkeys(texts))

    def computable_part(self) -> "Store":
        """Return the result without the datasets that today's code no longer computes."""
        kept = {*datasets_of(self.job), *self.carried}
        part = object.__new__(Store)  # A copy would read the file again, as a pickle does.
        vars(part).update(vars(self))
        part.dimensions = {name: axes for name, axes in self.dimensions.items() if name in kept}
        return part

    @property
    def repeats_exactly(self) -> bool:
        return quirks.repeats_exactly(self.run)

    def __reduce__(self) -> tuple[Any, ...]:
        self._refuse_overwritten()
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
        self._refuse_overwritten()
        with self._refusing_damage(), h5py.File(self._contents.stream(), "r") as file:
            yield file
        self._refuse_overwritten()

    def _refuse_overwritten(self) -> None:
        if self._contents.is_overwritten:
            raise InputError(
                f"{self.name} has been written over since it was loaded; load it again"
            )

    def check_data(self) -> None:
        """Test every checksum of a small file now. A large file's are tested as it is read."""
        if self._contents.size <= MAX_BYTES_IN_MEMORY:
            with self._file() as file:
                for item in (*file.values(), *file.get(STATE_GROUP, {}).values()):
                    if getattr(item, "fletcher32", False):
                        item[()]

    def read(self, field: str, selection: Selection = ()) -> np.ndarray:
        if not isinstance(field, str) or field not in self.dimensions:
            hint = suggestion(field, self.dimensions)
            raise MissingDatasetError(f"no field {quoted(field)}; {hint}")
        if (whole := self._in_memory(field)) is not None:
            return np.array(whole[selection])
        with self._file() as file:
            return _selected(file[field], selection)

    def read_cells(self, field: str, places: Sequence[Selection]) -> np.ndarray:
        if (whole := self._in_memory(field)) is not None:
            return np.array([whole[place] for place in places])
        with self._file() as file:
            dataset = file[field]
            return np.array([dataset[place] for place in places])

    def _in_memory(self, field: str) -> np.ndarray | None:
        return self.carried.get(field, self._held.get(field))

    @property
    def audit(self) -> list[str]:
        """The summary's line on the audit and then its warnings, if the run had one."""
        return str(self.attrs.get(AUDIT, "")).splitlines()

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
        return self.job.own_name(dataset) if dataset in self.flag_meanings else None

    def blocks(self, numbers_per_cell: int = 1) -> Iterator[Selection]:
        """Selections that cover the grid, each small enough to hold in memory."""
        shape = self.run.grid.shape
        room = max(_BLOCK_NUMBERS // numbers_per_cell, 1)
        axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= room)
        step = room // math.prod(shape[axis + 1 :])
        for outer in np.ndindex(shape[:axis]):
            for start in range(0, shape[axis], step):
                yield (*outer, slice(start, start + step))

    def kept_fields(self, span: Span) -> Arrays:
        with self._file() as file:
            fields = {x.removeprefix(KEPT_PREFIX): rows for x, rows in file[STATE_GROUP].items()}
            kept = {name: rows[slice(*span)].T for name, rows in fields.items() if rows.ndim == 2}
        if has_old_records(self._format):
            return old_records.translated(self.job, self.run.grid.cells(np.arange(*span)), kept)
        return kept

    def copy_to(self, stream: BinaryIO) -> None:
        self._refuse_overwritten()
        shutil.copyfileobj(self._contents.stream(), stream)


def _selected(dataset: Any, selection: Selection) -> np.ndarray:
    """HDF5 takes many times longer to skip cells than to read them. So this reads whole blocks of
    rows, and NumPy does the skipping."""
    picks = enumerate(selection)
    ranges = {i: range(*x.indices(dataset.shape[i])) for i, x in picks if isinstance(x, slice)}
    if not all(ranges.values()) or all(x.step == 1 for x in ranges.values()):
        return np.asarray(dataset[selection])
    first = min(ranges)
    steps = tuple(slice(None, None, x.step) for x in ranges.values())
    row_size = math.prod(dataset.shape[first + 1 :])
    rows = ranges[first]
    count = max(_BLOCK_NUMBERS // (row_size * ranges[first].step), 1)
    blocks = []
    for start in range(0, len(rows), count):
        own = ranges | {first: rows[start : start + count]}
        whole = (
            slice(own[i][0], own[i][-1] + 1) if i in own else x for i, x in enumerate(selection)
        )
        blocks.append(dataset[tuple(whole)][steps].copy())
    return np.concatenate(blocks)


def _unlisted_datasets(file: Any, run: Run) -> dict[str, list[str]]:
    """Return the datasets over the grid that the run does not list, with their last axes."""
    listed = run.settings.rules.datasets or ()
    grid_axes = list(run.grid.axis_names)
    found = {}
    for name, item in file.items():
        if name not in listed and isinstance(item, h5py.Dataset) and not item.is_scale:
            axes = [own[0].name.lstrip("/") for own in item.dims if len(own)]
            if len(axes) == item.ndim and axes[: len(grid_axes)] == grid_axes:
                found[name] = axes[len(grid_axes) :]
    return found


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
