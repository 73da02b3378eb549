"""Reads the files that a [model] names for its matrices and for its sequence.

The model then holds their numbers, so that a result needs none of these files.
"""

import csv
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.files import as_path
from gpumap.inputs.tables.cells import is_number, lines_of, separator_of, split, trimmed, value_of
from gpumap.inputs.tables.files import candidates_in, read_table
from gpumap.inputs.tables.objects import column_names, from_object
from gpumap.inputs.tables.request import Request, Table
from gpumap.inputs.text import readings
from gpumap.settings import values


def _file_of(value: Any) -> Any:
    """A sequence may be given as columns, of which one is called file."""
    is_named = isinstance(value, Mapping) and isinstance(value.get("file"), str | Path)
    return value["file"] if is_named else None


def with_array_files_in(model: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The [model] table of a run file in this folder, which names its files from there."""

    def placed(value: Any) -> Any:
        file = _file_of(value)
        return value if file is None else {**value, "file": str(folder / as_path(file))}

    model = dict(model)
    if isinstance(parameters := model.get("parameters"), Mapping):
        model["parameters"] = {name: placed(value) for name, value in parameters.items()}
    if "sequence" in model:
        given = model["sequence"]
        model["sequence"] = placed({"file": given} if isinstance(given, str) else given)
    return model


def names_files(model: Mapping[str, Any]) -> bool:
    parameters = model.get("parameters")
    entries = [*(parameters.values() if isinstance(parameters, Mapping) else ())]
    sequence = model.get("sequence")
    return isinstance(sequence, str) or any(map(_file_of, [*entries, sequence]))


def _counts(cells: list[str]) -> bool:
    """Whether these cells number the rows or the columns."""
    return any(cells == [str(x) for x in range(first, first + len(cells))] for first in (0, 1))


def _rows_of_text(data: bytes) -> list[tuple[int, list[str]]]:
    lines = [line for line in lines_of(readings(data)[0]) if not line.is_comment]
    if not lines:
        raise InputError("holds no row of numbers")
    marks = {separator_of(line.without_comment) for line in lines}
    separator = next((x for x in ";\t|," if x in marks), None)
    # Rows of whole numbers among the pairs show that those are one column with decimal commas.
    if marks == {",", None} and all(re.fullmatch(r"[^,.]*(,\d+)?\s*", x.text) for x in lines):
        separator = ";"
    try:
        return [(x.number, trimmed(split(x.without_comment, separator))) for x in lines]
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None


def _matrix_of_text(data: bytes, warnings: list[str]) -> np.ndarray:
    """A spreadsheet or pandas may have put labels above the columns and before the rows."""
    rows = _rows_of_text(data)
    top, left = rows[0][1], [cells[0] for _, cells in rows[1:]]
    has_corner = not is_number(top[0]) and len(top) > 1 and (not top[0] or top[1:] == left)
    has_labels = has_corner or (bool(left) and not any(map(is_number, left)))
    is_numbered = _counts(top) and len(rows) == len(top) + 1 > 2
    if is_numbered:
        warnings.append("its first row counts the columns, and is taken as their header")
    if has_corner or is_numbered or not any(map(is_number, top)):
        rows = rows[1:]
    found = []
    for number, cells in rows:
        with located(f"line {number}"):
            found.append([value_of(cell) for cell in cells[has_labels:]])
            if len(found[-1]) != len(found[0]):
                raise InputError(f"expected {len(found[0])} values, found {len(found[-1])}")
    if not found:
        raise InputError("holds no row of numbers")
    return np.array(found)


def _is_column_with_decimal_commas(data: bytes) -> bool:
    rows = [cells for _, cells in _rows_of_text(data)]
    is_pairs = len(rows) > 2 and all(len(x) == 2 and x[1].isdigit() for x in rows[1:])
    return is_pairs and not set(data) & set(b";.\t")


def _array_in(path: Path, warnings: list[str]) -> np.ndarray:
    found = []
    for candidate in candidates_in(path):
        if isinstance(candidate, bytes):
            if _is_column_with_decimal_commas(candidate):
                warnings.append(
                    "it is read as two columns; for decimal commas, end each line with ;"
                )
            found.append(_matrix_of_text(candidate, warnings))
        elif names := column_names(candidate):
            found.append(np.column_stack([candidate[name] for name in names]))
        else:
            found.append(np.asarray(candidate))
    if len(found) != 1:
        raise InputError("holds several tables, or none; save the one on its own")
    return found[0].ravel() if 1 in found[0].shape else found[0]


def with_parameter_files_read(given: Any, warnings: list[str]) -> dict[str, Any]:
    """A file with one row or one column is a list."""
    found = values.table(given)
    for name, value in found.items():
        if isinstance(value, Mapping):
            with located(name[:64]):
                if not (file := values.table(value, ["file"]).get("file")):
                    raise InputError('name its file, as in { file = "A.csv" }')
                own: list[str] = []
                with located(str(file)):
                    found[name] = _array_in(as_path(file), own)
                warnings += [f"model.parameters.{name}: {text}" for text in own]
        elif hasattr(value, "toarray"):  # A sparse matrix of SciPy's.
            found[name] = value.toarray()
    return found


def read_sequence(given: Any, needed: list[str], optional: Collection[str]) -> Table:
    """Return the columns that the formulas need, and those of the `optional` that it has."""
    request = Request(needed, list(optional))
    file = given if isinstance(given, str | Path) else _file_of(given)
    if file is not None:
        with located(str(file)):
            table = read_table(as_path(file), request)
    elif column_names(given) is None:
        raise InputError(f"expected a file, or columns with names, not {quoted(given)}")
    else:
        table = from_object(given, request)
    if not all(isinstance(x, str) for x in table.origins.values()):
        raise InputError(f"its columns need a header, which names {', '.join(needed)}")
    return table
