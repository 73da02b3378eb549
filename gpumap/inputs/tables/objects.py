"""Tables in memory: arrays, record arrays, DataFrames, astropy tables and dictionaries."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.inputs.tables.request import ID, Request, Table, as_ids, unit_in
from gpumap.settings import values


def column_names(table: Any) -> list[Any] | None:
    """Return the names of the table's columns, or None for rows of plain numbers."""
    if isinstance(table, Mapping):
        return list(table)
    if isinstance(table, np.ndarray):
        return list(table.dtype.names) if table.dtype.names else None
    names = getattr(table, "colnames", None) or getattr(table, "columns", None)
    is_numbered = names is not None and list(names) == list(range(len(names)))
    return None if names is None or is_numbered else list(names)


def _from_list(items: list[Any]) -> np.ndarray:
    return np.array(items) if all(type(x) is float for x in items) else np.fromiter(items, object)


def _unmasked(column: Any) -> np.ndarray:
    mask = column.isna() if hasattr(column, "isna") else getattr(column, "mask", False)
    if np.any(mask):
        raise InputError(
            f"row {np.argmax(np.asarray(mask)) + 1} is masked or missing; drop that row"
        )
    array = np.asarray(
        column if hasattr(column, "__array__") else _from_list(values.listed(column))
    )
    if array.ndim != 1 or not len(array):
        raise InputError("expected one value for each orbit")
    return np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array


def _numbers(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "O":
        numbers = []
        for row, item in enumerate(array, 1):
            with located(f"row {row}"):
                numbers.append(values.number(item))
        return np.array(numbers)
    if array.dtype.kind not in "fiu":
        raise InputError(f"holds {array.dtype}, not real numbers")
    if not (finite := np.isfinite(array)).all():
        raise InputError(f"row {np.argmin(finite) + 1} holds a number that is not finite")
    return array


def _with_gaps(column: Any) -> np.ndarray:
    mask = column.isna() if hasattr(column, "isna") else getattr(column, "mask", False)
    items = (
        np.asarray(getattr(column, "unmasked", column))
        if hasattr(column, "__array__")
        else _from_list(values.listed(column))
    )
    if items.ndim != 1 or not len(items):
        raise InputError("expected one value for each orbit")
    is_gap = np.broadcast_to(np.asarray(mask), items.shape).copy()
    if items.dtype.kind == "f":
        is_gap |= ~np.isfinite(items)
    elif items.dtype.kind == "O":
        is_gap |= [x is None or (isinstance(x, float) and np.isnan(x)) for x in items]
    items = items.copy()
    items[is_gap] = 0
    return np.where(is_gap, np.nan, _numbers(items).astype(float))


def _ids(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f":
        if not ((array % 1 == 0) & (abs(array) < 2**53)).all():
            raise InputError(
                "an id must be text or a whole number; these floats may have lost digits"
            )
        return array.astype(np.int64)
    is_text = array.dtype.kind == "U" or isinstance(array[0], str)
    return array.astype(str) if is_text else as_ids(array)


def from_matrix(matrix: np.ndarray, request: Request) -> Table:
    if matrix.ndim == 1:
        matrix = matrix[:, None] if len(request.required) == 1 else matrix[None]
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu" or not matrix.size:
        raise InputError(
            f"holds {matrix.dtype} of shape {matrix.shape}; "
            f"expected real numbers of shape (orbits, {len(request.required)})"
        )
    with located(f"with its shape {matrix.shape}"):
        places = request.by_position(matrix.shape[1])
    unit, matrix = getattr(matrix, "unit", None), np.asarray(matrix)
    readers = {ID: _ids} | dict.fromkeys(request.may_have_gaps, _with_gaps)
    columns = {x: readers.get(x, _numbers)(matrix[:, i]) for x, i in places.items()}
    units = {} if unit is None else dict.fromkeys(columns, unit)
    return Table(columns, {name: place + 1 for name, place in places.items()}, (), units)


def from_object(table: Any, request: Request) -> Table:
    keys = column_names(table)
    if keys is None:
        return from_matrix(table, request)
    names = [values.text(key) if values.is_formula(key) else str(key) for key in keys]
    if (places := request.match(names)) is None:
        raise InputError(
            f"has no column {quoted(request.missing(names)[0])}; {request.hint(names)}"
        )
    columns = {}
    units = {}
    warnings = request.near_misses(names, places)
    for name, place in places.items():
        column = table[keys[place]]
        try:
            if name in request.may_have_gaps:
                columns[name] = _with_gaps(column)
            else:
                columns[name] = (_ids if name == ID else _numbers)(_unmasked(column))
        except InputError as error:
            if name in request.required or not isinstance(table, np.ndarray):
                raise InputError(f"column {quoted(names[place])}: {error}") from None
            warnings.append(request.ignoring(name, error))
        unit = getattr(column, "unit", None)
        units[name] = unit_in(names[place]) if unit is None else unit
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError("the columns differ in length")
    origins: dict[str, str | int] = {name: names[places[name]] for name in columns}
    return Table(columns, origins, tuple(warnings), units)
