"""The lines of a text table, their cells, and the numbers in those."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from gpumap.errors import InputError, quoted
from gpumap.formula.tokens import MINUS_SIGNS

COMMENT = "#!%"
_MAX_LINE = 100_000
_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
# Fortran drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{3}))?"
)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|\*+", re.IGNORECASE)
# A row that starts with #N/A, #DIV/0! or #### is damaged, not commented out.
_SPREADSHEET_ERROR = re.compile(r'#(N/?[A-Z]|[^\sa-z#,;!?]+[!?])"?([,;\s]|$)|#{3,}"?[,;\t]')
_WORD = re.compile(r'"[^"]*"(?!\S)|\S+')


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        text = self.text.lstrip(' \t"')
        return text[:1] in COMMENT and not _SPREADSHEET_ERROR.match(text)

    @property
    def without_comment(self) -> str:
        start = re.search(r"\s[#!]", self.text)
        is_comment = start and not _SPREADSHEET_ERROR.match(self.text, start.start() + 1)
        return self.text[: start.start()] if start and is_comment else self.text

    def error(self, message: object) -> InputError:
        return InputError(f"line {self.number}: {message}")


def lines_of(text: str) -> Iterator[Line]:
    """Those that are not blank."""
    skipped = int(text.startswith(("sep=", '"sep=')))
    for number, line in enumerate(io.StringIO(text), 1):
        if len(line) > _MAX_LINE:
            raise InputError(f"line {number}: longer than the limit of {_MAX_LINE} characters")
        if number > skipped and line.strip().strip(",;|\"' \t"):
            yield Line(number, line.rstrip("\n").translate(_SIGNS))


def split(line: str, separator: str | None) -> list[str]:
    """None stands for white space."""
    if separator is None:
        cells = _WORD.findall(line) if '"' in line else line.split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def trimmed(cells: list[str], least: int = 0) -> list[str]:
    """Without the empty cells at the end, beyond the first `least`."""
    while len(cells) > least and not cells[-1]:
        cells = cells[:-1]
    return cells


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def separator_of(line: str) -> str | None:
    bare = re.sub(r'"[^"]*"', "0", line)
    for separator in ";\t|":
        if separator in bare.strip() and not (
            separator == "\t" and re.search(r",\t|\d +[-+.\d]", bare)
        ):
            return separator
    spaced = len(bare.split()) > 1 and not re.search(r",\s|\s,|,$", bare)
    if "," in bare and not (spaced and all(map(is_number, bare.split()))):
        return ","
    return None


def value_of(cell: str) -> float:
    match = _NUMBER.fullmatch(cell)
    if match is None:
        what = "a finite number" if _NOT_FINITE.fullmatch(cell) else "a number"
        raise InputError(f"{quoted(cell)} is not {what}" if cell else "a value is missing")
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if abs(value) == float("inf"):
        raise InputError(f"{quoted(cell)} is not a finite number")
    return value
