"""Opens a table's file. Its first bytes tell its format, whatever its name."""

import csv
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, first_line
from gpumap.inputs.tables.objects import column_names, from_object
from gpumap.inputs.tables.request import Request, Table
from gpumap.inputs.tables.text import parse_table
from gpumap.inputs.text import read_bytes, readings

MAX_BYTES = 250 * 10**6
Source = Path | bytes
_ASTROPY_TEXT = {
    "ascii.ecsv": r"\A\s*# %ECSV",
    "ascii.mrt": r"^\s*Byte-by-byte Description",
    "ascii.ipac": r"\A(?:\\.*\n|\s*\n)*(?:\|.*\| *\n)+[^|]",
}
_UNREAD = {b"PAR1": "Parquet", b"\xd0\xcf\x11\xe0": "an old Excel file", b"ARROW1": "Feather"}


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}: install gpumap's extra tables, "
            'as in pip install ".[tables]"'
        ) from None


def _opened(source: Source) -> Any:
    return source.open("rb") if isinstance(source, Path) else io.BytesIO(source)


def _npy(source: Source) -> Iterator[Any]:
    try:
        yield (
            np.lib.format.open_memmap(source, mode="r")
            if isinstance(source, Path)
            else np.load(_opened(source))
        )
    except Exception:  # NumPy's header parser raises many kinds.
        raise InputError("is not a whole .npy file of plain numbers") from None


def _arrays(arrays: dict[str, Any], load: Callable[[str], Any]) -> Iterator[Any]:
    """Arrays side by side are columns, and each record array or matrix is a table."""
    tables = [name for name, x in arrays.items() if x.dtype.names or x.ndim == 2]
    columns = [name for name, x in arrays.items() if x.ndim == 1 and not x.dtype.names]
    yield from [{name: load(name) for name in columns}] if columns else []
    yield from map(load, tables)


def _as_shown(cell: Any) -> Any:
    """A sheet keeps an id such as 007 as the number 7, with a format that pads it."""
    is_padded = type(cell.value) is int and re.fullmatch("00+", cell.number_format)
    return f"{cell.value:0{len(cell.number_format)}d}" if is_padded else cell.value


def _zip(source: Source) -> Iterator[Any]:
    with _opened(source) as stream:
        names = zipfile.ZipFile(stream).namelist()
        stream.seek(0)
        if all(name.endswith(".npy") for name in names):
            arrays = dict(np.load(stream))
            yield from _arrays(arrays, arrays.__getitem__)
            return
        if "xl/workbook.xml" not in names:
            raise InputError("is an archive, but neither .npz nor .xlsx; save the table as CSV")
        for sheet in _library("openpyxl").load_workbook(stream, data_only=True):
            text = io.StringIO()
            csv.writer(text, delimiter=";").writerows(map(_as_shown, x) for x in sheet.iter_rows())
            if text.getvalue().strip():
                yield text.getvalue().encode()


def _hdf5(source: Source) -> Iterator[Any]:
    import h5py

    with _opened(source) as stream, h5py.File(stream) as file:
        if "initial_state" in file and "table" not in file:  # A result of gpumap's.
            states, names = file["initial_state"][()], file["component"].asstr()[()]
            yield dict(zip(names, states.reshape(-1, len(names)).T))
            return
        groups = [file]
        file.visititems(lambda _, x: groups.append(x) if isinstance(x, h5py.Group) else None)
        for group in [file["table"]] if "initial_state" in file else groups:
            datasets = {x: item for x, item in group.items() if isinstance(item, h5py.Dataset)}
            yield from _arrays(datasets, partial(_as_astropy_stored_it, group))


class _Column(np.ma.MaskedArray):
    unit: str | None = None


def _as_astropy_stored_it(group: Any, name: str) -> Any:
    """astropy keeps a mask as the column NAME.mask, and the units in a dataset beside the table."""
    data = group[name]
    unit = group[name].attrs.get("units", group[name].attrs.get("unit"))
    if not data.dtype.names:
        column = _Column(data[()])
        column.unit = unit.decode(errors="replace") if isinstance(unit, bytes) else unit
        return column
    header = b"\n".join(group.get(f"{name}.__table_column_meta__", [])).decode(errors="replace")
    units = dict(re.findall(r"name: '?([^,'\n]+)'?[,\s]+unit: '?([^,'}\n]+)", header))
    rows = data[()]
    columns = {}
    for key in data.dtype.names:
        mask = rows[f"{key}.mask"] if f"{key}.mask" in data.dtype.names else False
        columns[key] = _Column(rows[key], mask)
        columns[key].unit = units.get(key)
    return columns


def _fits(source: Source) -> Iterator[Any]:
    fits = _library("astropy.io.fits")
    tables = _library("astropy.table")
    with _opened(source) as stream, fits.open(stream, memmap=False) as units:
        yield from (
            tables.Table.read(x) for x in units if isinstance(x, fits.TableHDU | fits.BinTableHDU)
        )


def _votable(source: Source) -> Iterator[Any]:
    with _opened(source) as stream:
        for table in _library("astropy.io.votable").parse(stream).iter_tables():
            yield table.to_table(use_names_over_ids=True)


def _text(source: Source) -> Iterator[Any]:
    data = read_bytes(source, MAX_BYTES) if isinstance(source, Path) else source
    text = readings(data)[0]
    for form, pattern in _ASTROPY_TEXT.items():
        if re.search(pattern, text[:100_000], re.MULTILINE):
            read = partial(_library("astropy.table").Table.read, text.splitlines(), format=form)
            try:
                table = read()
            except ValueError:  # Gaia's archive writes null for a missing number.
                table = read(fill_values=[(word, "0") for word in ("", "null", "NULL")])
            yield table
            return
    yield data


def _gzip(source: Source) -> Iterator[Any]:
    with _opened(source) as stream:
        data = gzip.GzipFile(fileobj=stream).read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES or data.startswith(b"\x1f\x8b"):
        raise InputError(f"unpacks to more than the limit of {MAX_BYTES // 10**6} MB; unpack it")
    yield from _reader(data[:4096])(data)


def _reader(head: bytes) -> Callable[[Source], Iterator[Any]]:
    for start, name in _UNREAD.items():
        if head.startswith(start):
            raise InputError(
                f"is {name}, which gpumap does not read; save it as CSV, or pass a DataFrame"
            )
    if b"<VOTABLE" in head:
        return _votable
    starts = {
        b"\x93NUMPY": _npy,
        b"PK\x03\x04": _zip,
        b"\x89HDF": _hdf5,
        b"SIMPLE  =": _fits,
        b"\x1f\x8b": _gzip,
    }
    return next((reader for start, reader in starts.items() if head.startswith(start)), _text)


def _only_fit(candidates: Iterator[Any], request: Request) -> Table:
    """A file may hold several tables. One with the names goes before one without."""
    named: list[Table] = []
    bare: list[Table] = []
    errors = []
    for candidate in candidates:
        try:
            is_text = isinstance(candidate, bytes)
            table = parse_table(candidate, request) if is_text else from_object(candidate, request)
            (named if is_text or column_names(candidate) else bare).append(table)
        except InputError as error:
            errors.append(error)
    if len(named or bare) > 1 or (errors and bare and not named):
        raise InputError("holds several tables that could be meant; save the one on its own")
    if not (named or bare):
        raise errors[-1] if errors else InputError("holds no table")
    return (named or bare)[0]


@contextmanager
def _opened_tables(path: Path) -> Iterator[Iterator[Any]]:
    try:
        with path.open("rb") as stream:
            head = stream.read(4096)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    reader = _npy if path.suffix.lower() == ".npy" else _reader(head)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield reader(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise InputError(f"is damaged, or no table ({first_line(error)})") from None


def read_table(path: Path, request: Request) -> Table:
    with _opened_tables(path) as candidates:
        return _only_fit(candidates, request)


def candidates_in(path: Path) -> list[Any]:
    """Return all that may be a table in the file. Text comes as bytes."""
    with _opened_tables(path) as candidates:
        return list(candidates)
