"""Writes the HDF5 result from a journal's tiles, one at a time."""

import math
import time
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple, Protocol

import h5py
import numpy as np

from gpumap.errors import InputError
from gpumap.fields.storage import stored_arrays
from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.readout import flag_meanings, last_axes, read_out
from gpumap.jobs.records import continued_records
from gpumap.numerics.design import Arrays
from gpumap.numerics.record import Place
from gpumap.results.description import Description, datasets_of, describe, last_axis_names
from gpumap.results.journal import STATE_GROUP as STATE_GROUP
from gpumap.results.journal import Cover, Journal
from gpumap.results.long_names import long_names
from gpumap.results.shield import ShieldedFile, write_shielded
from gpumap.results.whole_datasets import create_guarded, write_whole
from gpumap.status import Status
from gpumap.version import FORMAT_VERSION, __version__
from gpumap.wording import encodable

TABLE_GROUP = "table"
FIELDS_GROUP = "model fields"
KEPT_PREFIX = "kept "
"""Keeps the record's fields apart from the axes, which xarray hands down to every group."""
TABLE_SUFFIX = " table"
"""No dataset has a space in its name, so none can collide with the group of a conclusion."""
_TEXT_ATTRIBUTES = ("run", "gpumap_version", "backend", "device", "integrator", "precision")
_OPTIONAL_TEXTS = ("warnings", "automatic", "origin")
"""Each is a list among the journal's facts, and one item a line in the result."""
AUDIT = "audit"
"""The attribute with the summary's line on the audit. Each further line is a warning."""
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_YIELDING = ("verdict", "cause", "event", "integrator")
_CHUNK_NUMBERS = 2**15
_HEADER_BYTES, _BYTES_OF_DATASET = 10_000, 700
"""About what a file needs beside its numbers: for its attributes and axes, and for each dataset."""
_JOINED_BYTES = 2**22
Tile = tuple[int, Arrays, float]
"""A tile's first cell, its arrays, and the compute time up to it."""


class Conclusion(NamedTuple):
    """What was made from all cells at once."""

    datasets: Arrays
    """These replace the tiles' own."""
    tables: dict[str, Arrays]
    """Each column has one row an entry, and two axes."""


class Audit(Protocol):
    def see(self, start: int, arrays: Arrays) -> None:
        """Take note of a tile, which begins at this cell."""

    def conclude(self) -> list[str]:
        """Return the lines of the attribute AUDIT."""


def last_scales(job: Job) -> dict[str, np.ndarray]:
    """The values along each axis that some dataset has beyond the grid's."""
    scales = {
        "component": np.array(job.system.variables, dtype=h5py.string_dtype()),
        **{name: axis.points for name, axis in job.feature_axes.items()},
        "time": job.model_time(job.history_times),
    }
    return {name: scales[name] for name in last_axis_names(job)}


def text_checksum(attributes: Mapping[str, Any]) -> int:
    """HDF5's own checksums cover numbers in attributes, but no text."""
    others = (key for key in (*_OPTIONAL_TEXTS, "description", AUDIT) if key in attributes)
    keys = [*_TEXT_ATTRIBUTES, *others]
    return zlib.crc32("\0".join(attributes[key] for key in keys).encode())


def flag_attributes(meanings: dict[int, str]) -> dict[str, Any]:
    """Return the attributes that name a dataset's codes, as the CF conventions have them."""
    return {
        "flag_values": np.array(list(meanings), np.int8),
        "flag_meanings": " ".join(meanings.values()),
    }


def check_axis_names(run: Run) -> None:
    job = Job.of(run)
    plain = Job.of(run.with_settings(outputs=None))
    yielding = [x for x, dataset in plain.datasets.items() if dataset.yields_name]
    yielding += map(plain.own_name, _YIELDING)
    taken = {*last_axes(plain), *last_scales(job), STATE_GROUP} - set(yielding)
    for name in taken.intersection(run.grid.axis_names):
        raise InputError(f"grid.axes: the result file has its own '{name}'; rename the variable")
    for name in {*taken, *run.grid.axis_names, "share", "disagreement"}.intersection(
        run.settings.outputs
    ):
        raise InputError(f"run.outputs: the result has its own '{name}'; choose another name")


def _chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunk = []
    room = _CHUNK_NUMBERS
    for length in reversed(shape):
        chunk.append(max(min(length, room), 1))
        room //= length
    return tuple(reversed(chunk))


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[tuple[slice, ...]]:
    """Boxes that cover a range of the flattened shape, in order."""
    while start < stop:
        corner = [int(index) for index in np.unravel_index(start, shape)]
        for axis in range(len(shape)):
            unit = math.prod(shape[axis + 1 :])
            if start % unit == 0 and stop - start >= unit:
                break
        length = min((stop - start) // unit, shape[axis] - corner[axis])
        yield (
            *(slice(i, i + 1) for i in corner[:axis]),
            slice(corner[axis], corner[axis] + length),
        )
        start += length * unit


def _put(dataset: Any, shape: tuple[int, ...], start: int, rows: np.ndarray) -> None:
    for box in _boxes(shape, start, start + len(rows)):
        extent = (*(part.stop - part.start for part in box), *shape[len(box) :])
        block, rows = np.split(rows, [math.prod(extent)])
        dataset[box] = block.reshape(*extent, *block.shape[1:])


def journal_tiles(journal: Journal, run: Run) -> Iterator[Tile]:
    """Every cell's arrays. Cells that are not done yet come out as unfinished."""
    job = Job.of(run)
    cover = Cover(journal.tiles(), cell_count(run.grid))
    while tile := cover.take(max(2**20 // job.rows, 1)):
        span, kind = tile
        loaded = journal.load(kind, span) if kind else None
        arrays, seconds = loaded or ({}, 0.0)
        if kind != "done" or not loaded:
            cells = run.grid.cells(np.arange(*span))
            arrays = read_out(job, cells, continued_records(job, cells, arrays, reopen=False))
        yield span[0], arrays, seconds


def _as_one(tiles: list[Tile]) -> Tile:
    if len(tiles) == 1:
        return tiles[0]
    starts, parts, seconds = zip(*tiles)
    return starts[0], {x: np.concatenate([y[x] for y in parts]) for x in parts[0]}, max(seconds)


def _joined(tiles: Iterator[Tile]) -> Iterator[Tile]:
    """Small neighbours as one tile, since each call of h5py costs as much as many numbers."""
    waiting: list[Tile] = []
    size = 0
    for tile in tiles:
        if waiting and (size > _JOINED_BYTES or tile[1].keys() != waiting[0][1].keys()):
            yield _as_one(waiting)
            waiting = []
            size = 0
        waiting.append(tile)
        size += sum(rows.nbytes for rows in tile[1].values())
    yield _as_one(waiting)


def write_result(
    journal: Journal,
    stream: BinaryIO,
    with_state: bool,
    conclusion: Conclusion | None = None,
    audit: Audit | None = None,
) -> bool:
    """Write the result file, and return whether every cell is finished."""
    run, facts = journal.read_for_result()
    tiles = journal_tiles(journal, run)
    return write_shielded(
        stream, lambda target: write_tiles(target, run, facts, tiles, with_state, conclusion, audit)
    )


def _create(group: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Any:
    return create_guarded(group, name, shape, dtype, _chunks(shape))


def _store(group: Any, name: str, values: np.ndarray) -> Any:
    if not values.size:
        return group.create_dataset(name, data=values)
    if values.dtype.kind in "OU":
        return group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
    dataset = _create(group, name, values.shape, values.dtype)
    write_whole(dataset, values)
    return dataset


def _attach(dataset: Any, scales: list[Any]) -> None:
    for dimension, scale in enumerate(scales):
        h5py.h5ds.attach_scale(dataset.id, scale.id, dimension)


def _write_table(file: Any, run: Run, description: Description) -> None:
    carried = run.grid.carried_columns()
    stored = [_store(file, name, carried[name]) for name in description.columns]
    columns = run.grid.unwritten_columns()
    if columns and not run.grid.is_plain:  # Plain rows are the dataset initial_state.
        group = file.create_group(TABLE_GROUP, track_order=True)
        for name, column in columns.items():
            stored.append(
                _store(group, name, np.char.encode(column) if column.dtype.kind == "U" else column)
            )
    for dataset in stored:
        for dimension, axis in zip(dataset.dims, run.grid.axis_names):
            dimension.attach_scale(file[axis])


def _name_dimensions(group: Any, kinds: tuple[str, ...]) -> None:
    """netCDF readers need a scale on every axis of a group's datasets."""
    scales = {}
    for dataset in list(group.values()):
        lengths = {f"{length} {kind}": length for kind, length in zip(kinds, dataset.shape)}
        for name, length in lengths.items():
            if name not in scales:
                scales[name] = group.create_dataset(name, (length,), "f4")
                scales[name].make_scale(f"{_BARE_DIMENSION}{length:10}")
        _attach(dataset, [scales[name] for name in lengths])


def _write_attributes(file: Any, run: Run, facts: dict[str, Any], description: Description) -> None:
    backend = run.settings.backend.replace("auto", "cpu and cuda")
    texts = (
        facts["run"],
        __version__,
        backend,
        facts["device"],
        Job.of(run).design.integrator.name,
        run.settings.precision,
    )
    attributes = dict(zip(_TEXT_ATTRIBUTES, texts))
    attributes |= {key: "\n".join(facts[key]) for key in _OPTIONAL_TEXTS if facts.get(key)}
    attributes["description"] = description.text
    file.attrs.update(format_version=FORMAT_VERSION, first_format=run.first_format)
    file.attrs.update(encodable(attributes))
    if np.isfinite(facts.get("time_scale", np.inf)):
        file.attrs["time_scale"] = facts["time_scale"]


def write_tiles(
    target: ShieldedFile,
    run: Run,
    facts: dict[str, Any],
    tiles: Iterator[Tile],
    with_state: bool,
    conclusion: Conclusion | None = None,
    audit: Audit | None = None,
) -> bool:
    conclusion = conclusion or Conclusion({}, {})
    job = Job.of(run)
    description = describe(run)
    extra_axes = description.datasets
    finished = True
    compute_seconds = 0.0
    # From version 1.10 on, HDF5 has checksums on its own structures.
    with h5py.File(target, "w", track_order=True, libver=("v110", "v110")) as file:
        _write_attributes(file, run, facts, description)
        scales = {}
        for name, values in (run.grid.axes | last_scales(job)).items():
            scales[name] = _store(file, name, values)
            scales[name].make_scale(name)
        _write_table(file, run, description)
        datasets = {}
        for start, arrays, seconds in _joined(tiles):
            target.check()
            finished &= not (arrays["status"] == Status.UNFINISHED).any()
            if audit:
                audit.see(start, arrays)
            compute_seconds = max(compute_seconds, seconds)
            for name, rows in arrays.items():
                is_kept_state = with_state and name.startswith(f"{STATE_GROUP}/")
                if name not in extra_axes and not is_kept_state:
                    continue
                if name in conclusion.datasets:
                    rows = conclusion.datasets[name][start : start + len(rows)]
                shape = run.grid.shape if name in extra_axes else (cell_count(run.grid),)
                if name not in datasets:
                    stored_name = name.replace("/", f"/{KEPT_PREFIX}")
                    datasets[name] = _create(
                        file, stored_name, (*shape, *rows.shape[1:]), rows.dtype
                    )
                if len(rows) == cell_count(run.grid):
                    write_whole(datasets[name], rows)
                else:
                    _put(datasets[name], shape, start, rows)
        for name, axes in extra_axes.items():
            _attach(datasets[name], [scales[axis] for axis in (*run.grid.axis_names, *axes)])
        for name, meanings in description.flag_meanings.items():
            datasets[job.own_name(name)].attrs.update(flag_attributes(meanings))
        for name, label in description.units.items():
            if name in file:
                file[name].attrs["units"] = label
        for name, text in long_names(job, description).items():
            file[name].attrs["long_name"] = text
        _name_dimensions(file.get(STATE_GROUP, {}), ("cells", "slots"))
        for name, columns in conclusion.tables.items():
            group = file.create_group(name + TABLE_SUFFIX, track_order=True)
            for key, column in columns.items():
                _store(group, KEPT_PREFIX + key, column)
            _name_dimensions(group, ("entries", "numbers"))
        if run.system.fields:
            group = file.create_group(FIELDS_GROUP, track_order=True)
            for key, array in stored_arrays(run.system).items():
                _store(group, KEPT_PREFIX + key, array)
            _name_dimensions(group, ("first", "second", "third", "fourth"))
        if audit and finished:
            file.attrs[AUDIT] = "\n".join(audit.conclude())
        file.attrs["checksum"] = text_checksum(file.attrs)
        file.attrs["compute_seconds"] = compute_seconds
        if "began" in facts:
            file.attrs["whole_seconds"] = time.monotonic() - facts["began"]
    return finished


def result_bytes(run: Run, with_state: bool) -> int:
    job = Job.of(run)
    lengths = {name: len(values) for name, values in last_scales(job).items()}
    codes = len(flag_meanings(job))
    numbers = sum(math.prod(lengths[x] for x in axes) for axes in datasets_of(job).values()) - codes
    kept = job.rows - job.layout.size_of(Place.BUFFER) if with_state else 0
    data = sum(x.nbytes for x in stored_arrays(run.system).values())
    return cell_count(run.grid) * (8 * (numbers + kept) + codes) + data


def _chunked_size(shape: tuple[int, ...]) -> int:
    """A chunk at the edge is stored whole."""
    return math.prod(-(-length // chunk) * chunk for length, chunk in zip(shape, _chunks(shape)))


def file_bytes(run: Run, with_state: bool) -> int:
    """Estimate the size of the file, which has more than the `result_bytes` of its numbers."""
    job = Job.of(run)
    lengths = {name: max(len(values), 1) for name, values in last_scales(job).items()}
    codes = set(map(job.own_name, flag_meanings(job)))
    size = _HEADER_BYTES + 2 * len(run.text) + sum(x.nbytes for x in run.grid.axes.values())
    for name, axes in datasets_of(job).items():
        numbers = _chunked_size((*run.grid.shape, *(lengths[x] for x in axes)))
        size += _BYTES_OF_DATASET + numbers * (1 if name in codes else 8)
    size += result_bytes(run, with_state) - result_bytes(run, with_state=False)
    columns = [*run.grid.carried_columns().values(), *stored_arrays(run.system).values()]
    if not run.grid.is_plain:
        columns += run.grid.unwritten_columns().values()
    return size + sum(x.nbytes for x in columns)
