"""The records of a text table, their cells, and the numbers in those.

Python's csv module reads the quotes, as RFC 4180 has them: a quoted cell may hold separators, line
ends and doubled quotes. Cells keep their text, and only numbers and names are tidied.
"""

import csv
import re
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpumap.errors import InputError, quoted
from gpumap.formula.tokens import MINUS_SIGNS

COMMENT = "#!%"
_LINES_PER_REPORT = 10_000
_MAX_LINE = 100_000
_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))
# Fortran drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"([-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{3}))?"
)
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|\*+", re.IGNORECASE)
# A row that starts with #N/A, #DIV/0! or #### is damaged, not commented out.
_SPREADSHEET_ERROR = re.compile(r'#(N/?[A-Z]|[^\sa-z#,;!?]+[!?])"?([,;\s]|$)|#{3,}"?[,;\t]')
_QUOTED_CELL = re.compile(r'"[^"]*"')
_WHOLE_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"(?:[^"]|"")*+"')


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

    @property
    def may_start_with_id(self) -> bool:
        """Whether a comment may instead be a row whose first cell begins with a comment's mark."""
        return re.match(r'\s*(#\d+[,;\t]|[!%]\S|"[#!%])', self.text) is not None

    @property
    def may_go_on(self) -> bool:
        """Whether a quote in it may open a cell that ends on a later line."""
        # If a quoted cell follows, a # before it belongs to a cell and starts no comment.
        has_quote = '"' in self.without_comment or any(f'{x}"' in self.text for x in ",;\t|")
        own = self.text if has_quote else ""
        return '"' in _WHOLE_QUOTED_CELL.sub("", own) and not re.match(
            rf"\s*[{COMMENT}](\s|#|$)", self.text
        )

    def error(self, message: object) -> InputError:
        return InputError(f"line {self.number}: {message}")


def _last_line_of_record(lines: list[str], first: int) -> int:
    """A later line, if a quoted cell is still open at the end of this one.

    The separator is not known yet, so each is tried. A quote that the standard does not allow, as
    in a title or in 5" disc, is plain text.
    """
    for separator in ",;\t| ":
        following = (lines[i] + "\n" for i in range(first, len(lines)))
        reader = csv.reader(following, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            next(reader)
        except csv.Error:
            continue
        # Spaces separate cells only where nothing else does.
        is_delimited = separator == " " and separator_of(lines[first].partition('"')[0] + "0")
        if reader.line_num > 1 and not is_delimited:
            return first + reader.line_num - 1
    return first


def _progress_bar(total: int) -> Any:
    from tqdm import tqdm

    return tqdm(
        desc="gpumap: reading the table",
        total=total,
        delay=1,
        mininterval=0.2 if sys.stderr.isatty() else 5,
        bar_format="{l_bar}{bar}| {n:,} of {total:,} lines",
    )


def lines_of(text: str) -> Iterator[Line]:
    """The records that are not blank. Each has the number of its first line."""
    lines = text.split("\n")
    first = int(text.startswith(("sep=", '"sep=')))
    bar = None
    while first < len(lines):
        if first and not first % _LINES_PER_REPORT:
            bar = bar or _progress_bar(len(lines))
            bar.update(first - bar.n)
        line = Line(first + 1, lines[first])
        if len(line.text) >= _MAX_LINE:
            raise line.error(f"longer than the limit of {_MAX_LINE} characters")
        if '"' in line.text and line.may_go_on:
            last = _last_line_of_record(lines, first)
            line, first = line._replace(text="\n".join(lines[first : last + 1])), last
        if line.text.strip().strip(",;|\"' \t"):
            yield line
        first += 1
    if bar:
        bar.update(len(lines) - bar.n)
        bar.close()


def split(line: str, separator: str | None) -> list[str]:
    """Split a record into cells. A separator of None stands for any run of white space, and " "
    for exactly one space."""
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    text = line if separator else re.sub(r"[^\S\n]", " ", line.strip())
    dialect: dict[str, Any] = {"delimiter": separator or " ", "skipinitialspace": separator != " "}
    try:
        cells = next(csv.reader([text], strict=separator is None, **dialect))
    except csv.Error:
        if separator:
            raise
        cells = line.split()
    return [cell.strip() for cell in cells]


def bare(cell: str) -> str:
    """A number or a name, without stray quotes, and with any minus sign as a hyphen."""
    return cell.strip("\"'").strip().translate(_SIGNS)


def trimmed(cells: list[str], least: int = 0) -> list[str]:
    """Drop the empty cells at the end, but keep the first `least`."""
    while len(cells) > least and not cells[-1]:
        cells = cells[:-1]
    return cells


def is_number(cell: str) -> bool:
    cell = bare(cell)
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def separator_of(line: str) -> str | None:
    plain = _QUOTED_CELL.sub("0", line).translate(_SIGNS)
    for separator in ";\t|":
        if separator in plain.strip() and not (
            separator == "\t" and re.search(r",\t|\d +[-+.\d]", plain)
        ):
            return separator
    spaced = len(plain.split()) > 1 and not re.search(r",\s|\s,|,$", plain)
    if "," in plain and not (spaced and all(map(is_number, plain.split()))):
        return ","
    return None


def value_of(cell: str) -> float:
    match = _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(cell := bare(cell))
    if match is None:
        what = "a finite number" if _NOT_FINITE.fullmatch(cell) else "a number"
        raise InputError(f"{quoted(cell)} is not {what}" if cell else "a value is missing")
    value = float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if abs(value) == float("inf"):
        raise InputError(f"{quoted(cell)} is not a finite number")
    return value
