"""Text tables, as NumPy, pandas, R, Fortran, VizieR and spreadsheets write them."""

import csv
import itertools
import re
from array import array
from collections import defaultdict

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.inputs.tables.archives import commented_units
from gpumap.inputs.tables.cells import Line, bare, is_number, lines_of, split, trimmed, value_of
from gpumap.inputs.tables.header import Layout, places_in, read_head
from gpumap.inputs.tables.request import ID, Request, Table, as_ids, unit_in
from gpumap.inputs.tables.totals import LABEL, last_rows
from gpumap.inputs.text import readings

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_GAP = re.compile(r"|-+|n/?a|nan|null|none", re.IGNORECASE)
_RULE = re.compile(r"[-=_+|\s]+")
_COMMENTED_OUT = "are commented out, and left out"
_SHORT = "have fewer cells than the header; the last ones count as empty"
_DITTO = "lie within a quoted cell that opens with what may be a ditto mark, and are no rows"
_CUT_ID = "end in what counts as a comment, and not as part of the id; quote such ids"


class _Rows:
    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout = layout
        self.request = request
        self.numeric = {name: place for name, place in layout.places.items() if name != ID}
        self.needed = [place for name, place in self.numeric.items() if name in request.required]
        self.unused = [i for i in range(layout.width) if i not in self.numeric.values()]
        self.last_required = max((layout.places[name] for name in request.required), default=0)
        self.numbers = {name: array("d") for name in self.numeric}
        self.ids = list[str]()
        self.marks: dict[str, dict[str, tuple[Line, str]]] = {name: {} for name in self.numeric}
        """For each column, the first cell with a point, a decimal comma, and like 1,234 ("?")."""
        self.first: list[tuple[Line, list[str]]] = []
        self.last: Line | None = None
        self.labelled: list[tuple[Line, str]] = []
        """The rows at the end whose labels are words such as total or mean."""
        self.oddities: dict[str, list[int]] = defaultdict(list)
        """The numbers of the lines that a warning is about."""
        self.unreadable: dict[str, InputError] = {}
        """For a column that may have gaps, the first cell that is neither a number nor empty."""
        self.warnings = list(layout.warnings)

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) == self.layout.width and all(is_number(cells[i]) for i in self.needed)

    def _cells(self, line: Line) -> list[str]:
        """A # or ! within the line starts a comment only where it cannot be a cell's text."""
        width = self.layout.width
        separator = self.layout.separator
        whole = trimmed(split(line.text, separator), width)
        text = line.without_comment
        if text == line.text:
            return whole
        cells = trimmed(split(text, separator), width)
        is_in_number = len(cells) == width and width - 1 in self.numeric.values()
        if self._fits(whole) and not is_in_number:
            return whole
        if self.layout.places.get(ID) == len(cells) - 1 and line.text[len(text) + 2 :][:1].strip():
            self.oddities[_CUT_ID].append(line.number)
        return cells

    def _is_row(self, comment: Line, has_numbered_ids: bool) -> bool:
        """`#2` or `!a` may be an id, unless the other ids are plain numbers."""
        unmarked = comment._replace(text=comment.text.lstrip("#!% "))
        cells = self._cells(unmarked)
        places = places_in(comment, self.request) if len(cells) == self.layout.width else None
        if self.last and places not in (None, self.layout.places):
            raise comment.error("a second header orders the columns otherwise; split the file")
        may_have_id = 0 in self.unused and comment.may_start_with_id and not has_numbered_ids
        if may_have_id and self._fits(self._cells(comment)):
            return True
        if self._fits(cells) or self._fits(self._cells(comment)):
            self.oddities[_COMMENTED_OUT].append(comment.number)
        return False

    def _wrong_width(self, line: Line, count: int) -> InputError:
        layout = self.layout
        hint = ""
        if count > layout.width and layout.separator == ",":
            hint = "; decimal commas need ; between values"
        elif layout.names and not layout.separator:
            hint = "; a blank cell or a name of two words needs commas or quotes"
        return line.error(f"expected {layout.width} values, found {count}{hint}")

    def _completed(self, line: Line, cells: list[str]) -> list[str]:
        """A row may lack cells at its end that the run can do without."""
        layout = self.layout
        # Where spaces line the columns up, a row as long as a full one has its gap elsewhere.
        is_long = self.first and len(line.text) >= len(self.first[0][0].text)
        has_gap = is_long and not layout.separator and re.search(r"\S {3,}", line.text)
        if has_gap or not (layout.names and self.last_required < len(cells) < layout.width):
            raise self._wrong_width(line, len(cells))
        self.oddities[_SHORT].append(line.number)
        return cells + [""] * (layout.width - len(cells))

    def _check_names_of_two_words(self, count: int) -> None:
        """If no row is as wide as a header with spaces, two of its words may be one name."""
        is_never_full = not self.layout.separator and len(self.oddities.get(_SHORT, ())) == count
        if is_never_full and any({i, i + 1} <= {*self.unused} for i in range(self.last_required)):
            raise self._wrong_width(self.first[0][0], len(trimmed(self.first[0][1])))

    def _ignore(self, name: str, error: InputError) -> None:
        """A column may bear a parameter's name by chance."""
        if name in self.request.required:
            raise error
        self.numeric = {x: place for x, place in self.numeric.items() if x != name}
        self.warnings.append(self.request.ignoring(name, error))

    def add(self, line: Line, has_numbered_ids: bool) -> None:
        if _RULE.fullmatch(line.text):
            return
        if line.is_comment and not self._is_row(line, has_numbered_ids):
            return
        if len(cells := self._cells(line)) != self.layout.width:
            cells = self._completed(line, cells)
        for name, place in self.numeric.items():
            cell = cells[place]
            try:
                is_gap = name in self.request.may_have_gaps and _GAP.fullmatch(bare(cell))
                self.numbers[name].append(np.nan if is_gap else value_of(cell))
            except InputError as error:
                if name not in self.request.may_have_gaps:
                    self._ignore(name, line.error(error))
                    continue
                self.numbers[name].append(np.nan)
                self.unreadable.setdefault(name, line.error(error))
                continue
            if "," in cell or "." in cell:
                mark = "." if "." in cell else "?" if _THOUSANDS.fullmatch(cell) else ","
                self.marks[name].setdefault(mark, (line, cell))
        if "\n" in line.text and re.search(
            r'(?<![^,;|\s])"[,;|\s]', line.text.partition("\n")[0] + " "
        ):
            self.oddities[_DITTO].append(line.number + 1)
        if ID in self.layout.places:
            self.ids.append(cells[self.layout.places[ID]])
        label = next((cells[i] for i in self.unused[:2] if LABEL.fullmatch(cells[i])), None)
        self.labelled = [*self.labelled[-9:], (line, label)] if label else []
        if len(self.first) < 2:
            self.first += [(line, cells)]
        self.last = line

    def _check_decimal_marks(self) -> None:
        marks: dict[str, tuple[Line, str]] = {}
        for name in list(self.numeric):  # The required columns come first.
            both = self.marks[name] | marks
            comma = both.get(",") or both.get("?")
            is_required = name in self.request.required
            is_last = is_required and self.numeric[name] == self.needed[-1]
            is_mixed = "." in both or ("," not in both and self.layout.separator != ";")
            if comma and is_mixed and (is_last or not is_required):
                hint = "may mark decimals or thousands; use decimal points throughout"
                self._ignore(name, comma[0].error(f"the comma in {quoted(comma[1])} {hint}"))
            else:
                marks = both

    def _check_numbered_header(self) -> None:
        """pandas heads unnamed columns with 0, 1, 2. In one or two columns that is a usual row."""
        if self.layout.names is not None or len(self.first) < 2:
            return
        (line, cells), (_, later) = self.first
        counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
        if cells in counts and all(re.search("[.,eE]", cell) for cell in later[len(later) > 2 :]):
            advice = (
                "may be a header that numbers the columns; if so say which is which, as in "
                f'grid.columns = {{ {self.request.required[0]} = "{cells[0]}" }}, and if not '
                "write it with decimal points"
            )
            if len(cells) > 2:
                raise line.error(f"this {advice}")
            self.warnings.append(f"line {line.number} is read as a row, but {advice}")

    def _check_gaps(self) -> None:
        """A few cells that are no numbers cost their rows. A column of them is no such column."""
        for name in list(self.numeric):
            error = self.unreadable.get(name)
            is_empty = self.last and np.isnan(self.numbers[name]).all()
            if is_empty and error:
                self._ignore(name, error)
            elif is_empty and name not in (*self.request.required, *self.request.in_any_case):
                self._ignore(name, InputError("it is empty"))
            elif error:
                self.warnings.append(f"{error}, and counts as a missing {name}")

    def table(self) -> Table:
        self._check_gaps()
        if not (self.last and self.numeric):
            raise InputError("holds no row of numbers")
        self._check_decimal_marks()
        self._check_numbered_header()
        matrix = np.stack([np.frombuffer(self.numbers[name]) for name in self.numeric], axis=1)
        self._check_names_of_two_words(len(matrix))
        count, warnings = last_rows(matrix, self.labelled, self.last)
        columns = dict(zip(self.numeric, matrix[:count].T))
        columns |= {ID: as_ids(self.ids[:count])} if self.ids else {}
        names = self.layout.names
        places = self.layout.places
        origins: dict[str, str | int] = {
            x: names[i] if names else i + 1 for x, i in places.items() if x in columns
        }
        warnings += [
            f"{len(lines):,} line(s), from line {lines[0]}, {oddity}"
            for oddity, lines in self.oddities.items()
        ]
        warnings += self.request.near_misses(names or [], places)
        row = self.layout.units
        units = {
            x: unit_in(names[i]) or (row[i] if row else "") for x, i in places.items() if names
        }
        return Table(columns, origins, (*self.warnings, *warnings), units)


def parse_table(data: bytes, request: Request) -> Table:
    """A legacy code page is chosen by the reading whose header names the variables."""
    texts = readings(data)
    foreign = [name.casefold() for name in request.required if not name.isascii()]
    fitting = [text for text in texts if all(name in text[:9999].casefold() for name in foreign)]
    lines = lines_of(whole := (fitting or texts)[0])
    try:
        layout, read = read_head(lines, request)
        rows = _Rows(layout, request)
        has_numbered_ids = is_number(split(read[-1].text, layout.separator)[0])
        for line in itertools.chain(read, lines):
            rows.add(line, has_numbered_ids)
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
    guessed = [text for text in rows.ids if not text.isascii()] if len(texts) > 1 else []
    rows.warnings += [
        f"the file names no code page, so ids such as {quoted(text)} are a guess; save it as UTF-8"
        for text in guessed[:1]
    ]
    table = rows.table()
    units = commented_units(whole)
    return table._replace(
        commented_units={x: units[str(at)] for x, at in table.origins.items() if at in units}
    )
