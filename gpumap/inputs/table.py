"""Tables of initial states: .npy, or text as NumPy, Fortran and spreadsheets write it."""

import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.formula.tokens import MINUS_SIGNS, normal_name
from gpumap.inputs.text import read_bytes, readings

MAX_TEXT_BYTES = 250 * 10**6
_MAX_LINE = 100_000
_COMMENT = "#!%"
_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
# Fortran drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{3}))?"
)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|\*+", re.IGNORECASE)
# A row that starts with #N/A, #DIV/0! or #### is damaged, not commented out.
_SPREADSHEET_ERROR = re.compile(r'#(N/?[A-Z]|[^\sa-z#,;!?]+[!?])"?([,;\s]|$)|#{3,}"?[,;\t]')
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


def read_table(path: Path, variables: Sequence[str]) -> np.ndarray:
    """One row an orbit, with the columns in the order of `variables`."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path, variables)
    return parse_table(read_bytes(path, MAX_TEXT_BYTES), variables)


def _read_npy(path: Path, variables: Sequence[str]) -> np.ndarray:
    try:
        states: np.ndarray = np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except Exception:  # NumPy's header parser raises many kinds.
        raise InputError("is not a whole .npy file of plain numbers") from None
    if states.dtype.names and (order := _column_order(states.dtype.names, variables)):
        states = np.stack([states[states.dtype.names[i]] for i in order], axis=-1)
    if states.ndim == 1:
        states = states[:, None] if len(variables) == 1 else states[None]
    if states.dtype.kind not in "fiu" or states.shape[1:] != (len(variables),) or not states.size:
        raise InputError(
            f"holds {states.dtype} of shape {states.shape}; "
            f"expected real numbers of shape (orbits, {len(variables)})"
        )
    finite = np.isfinite(states).all(axis=1)
    if not finite.all():
        raise InputError(f"row {np.argmin(finite) + 1} holds a number that is not finite")
    return states


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _separator(line: str) -> str | None:
    """The separator of a line; None stands for white space."""
    for separator in ";\t|":
        if separator in line.strip() and not (separator == "\t" and re.search(r",\t|\d +\S", line)):
            return separator
    spaced = len(line.split()) > 1 and not re.search(r",\s|\s,|,$", line) and '"' not in line
    if "," in line and not (spaced and all(map(_is_number, line.split()))):
        return ","
    return None


def _column_order(cells: Sequence[str], variables: Sequence[str]) -> list[int] | None:
    """Where a header has each variable, or None if it lacks one."""
    names = [normal_name(re.sub(r"[\[(][^\[(]*[\])]$", "", cell).strip()) for cell in cells]
    folded = [name.casefold() for name in names]
    distinct = [variable.casefold() for variable in variables]
    order = []
    for variable in variables:
        ignore_case = variable not in names and distinct.count(variable.casefold()) == 1
        pool, wanted = (folded, variable.casefold()) if ignore_case else (names, variable)
        if pool.count(wanted) > 1:
            raise InputError(f"the header names '{variable}' twice")
        if wanted not in pool:
            return None
        order.append(pool.index(wanted))
    return order


def _lines(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE:
            raise InputError(f"line {number}: longer than the limit of {_MAX_LINE} characters")
        if line.strip().strip(",;|\"' \t"):
            yield number, line.rstrip("\n").translate(_SIGNS)


def _is_comment(line: str) -> bool:
    line = line.lstrip(' \t"')
    return line[:1] in _COMMENT and not _SPREADSHEET_ERROR.match(line)


def _without_comment(line: str) -> str:
    start = re.search(r"\s[#!]", line)
    is_comment = start and not _SPREADSHEET_ERROR.match(line, start.start() + 1)
    return line[: start.start()] if start and is_comment else line


def _is_data(line: str) -> bool:
    """Whether the line is mostly numbers, so that a typo in the first row is no title."""
    line = _without_comment(line)
    cells = [cell for cell in _cells(line, _separator(line)) if cell]
    return not _is_comment(line) and 2 * sum(map(_is_number, cells)) > len(cells)


def _header_cells(line: str) -> list[str]:
    line = line.lstrip(" ")
    line = re.sub(r"^(columns?|cols)\s*:", "", line.lstrip(_COMMENT + " "), flags=re.IGNORECASE)
    separator = next((mark for mark in ";\t|," if mark in line), None)
    return _cells(line if separator else re.sub(r"(?<!\s)\s++([\[(])", r"\1", line), separator)


def _find_header(
    preamble: list[tuple[int, str]], variables: Sequence[str]
) -> tuple[list[int], int]:
    """The column of each variable, and the number of columns."""
    for position, (number, line) in reversed(list(enumerate(preamble))):
        cells = _header_cells(line)
        try:
            order = _column_order(cells, variables)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        if order is not None:
            _refuse_rows(preamble[position + 1 :], variables, whole_header=True)
            return order, len(cells)
    _refuse_rows(preamble, variables, whole_header=False)
    return list(range(len(variables))), len(variables)


def _refuse_rows(
    lines: list[tuple[int, str]], variables: Sequence[str], whole_header: bool
) -> None:
    """Refuse to skip a line that may be a damaged row or a header with other names."""
    wanted = {variable.casefold() for variable in variables}
    for number, line in lines:
        cells = _header_cells(line)
        named = wanted & {normal_name(cell).casefold() for cell in cells}
        fits = len(cells) == len(variables)
        numeric = any(re.match(r"[-+]?\.?[0-9]", cell) for cell in cells[:1])
        is_rule_or_units = re.fullmatch(r"(?:[-=_+|,;\s]|\[[^]]*]|\([^)]*\))*", line)
        may_be_row = (numeric and fits) or (whole_header and not is_rule_or_units)
        if may_be_row and not _is_comment(line):
            raise InputError(f"line {number}: {quoted(line.strip())} is not a row of numbers")
        separated = not _is_comment(line) and len(cells) > 1 and _separator(line) is not None
        if not whole_header and ((fits and (named or separated)) or 2 * len(named) > len(cells)):
            missing = [name for name in variables if name.casefold() not in named] or variables
            raise InputError(
                f"line {number}: the header has no column '{missing[0]}'; "
                f"name the columns {', '.join(variables)}"
            )


def _value(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    if match is None:
        what = "a finite number" if _NOT_FINITE.fullmatch(cell) else "a number"
        raise InputError(f"{quoted(cell)} is not {what}" if cell else "a value is missing")
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if abs(value) == float("inf"):
        raise InputError(f"{quoted(cell)} is not a finite number")
    return value


def _parse(text: str, variables: Sequence[str]) -> np.ndarray:
    lines = _lines(text)
    preamble = []
    for first in lines:
        if _is_data(first[1]):
            break
        if not re.match(r'"?sep=.', first[1]):
            preamble.append(first)
    else:
        raise InputError("holds no row of numbers")
    order, width = _find_header(preamble[-100:], variables)
    separator = _separator(_without_comment(first[1])) if width > 1 else ";"
    numbers = array("d")
    marks: dict[str, tuple[int, str]] = {}
    for number, line in itertools.chain([first], lines):
        if _is_comment(line):
            continue
        cells = _cells(_without_comment(line), separator)
        try:
            if not max(order) < len(cells) <= width:
                raise InputError(
                    f"expected {width} values, found {len(cells)}"
                    + ("; decimal commas need ; between values" if len(cells) > width else "")
                )
            for cell in (cells[index] for index in order):
                numbers.append(_value(cell))
                if "," in cell or "." in cell:
                    mark = "." if "." in cell else "?" if _THOUSANDS.fullmatch(cell) else ","
                    marks.setdefault(mark, (number, cell))
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    _check_decimal_marks(marks, separator)
    return np.frombuffer(numbers).reshape(-1, len(variables))


def _check_decimal_marks(marks: dict[str, tuple[int, str]], separator: str | None) -> None:
    """`marks` has the first cell with a point, with a decimal comma, and like 1,234 ("?")."""
    comma = marks.get(",") or marks.get("?")
    if comma and ("." in marks or ("," not in marks and separator != ";")):
        raise InputError(
            f"line {comma[0]}: the comma in {quoted(comma[1])} may mark decimals or thousands; "
            "use decimal points throughout"
        )


def parse_table(data: bytes, variables: Sequence[str]) -> np.ndarray:
    """A legacy code page is settled by the reading whose header names the variables."""
    texts = readings(data)
    foreign = [name.casefold() for name in variables if not name.isascii()]
    fitting = [text for text in texts if all(name in text[:9999].casefold() for name in foreign)]
    try:
        return _parse((fitting or texts)[0], variables)
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
