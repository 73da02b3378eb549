"""Text tables, as NumPy, pandas, R, Fortran, VizieR and spreadsheets write them."""

import csv
import itertools
import re
from array import array

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.inputs.tables.cells import Line, is_number, lines_of, split, trimmed, value_of
from gpumap.inputs.tables.header import Layout, places_in, read_head
from gpumap.inputs.tables.request import ID, Request, Table, as_ids
from gpumap.inputs.text import readings

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|somme|"
    r"mean|average|avg|mittelwert|median|std|stdev|min|max)\W*",
    re.IGNORECASE,
)


class _Rows:
    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.request = layout, request
        self.numeric = {name: place for name, place in layout.places.items() if name != ID}
        self.unused = [i for i in range(layout.width) if i not in self.numeric.values()]
        self.numbers, self.ids = array("d"), list[str]()
        self.marks: dict[str, tuple[Line, str]] = {}
        """The first cell with a point, with a decimal comma, and like 1,234 ("?")."""
        self.first: list[tuple[Line, list[str]]] = []
        self.last: Line | None = None
        self.summaries: list[Line] = []
        """The rows at the end that are labelled as totals or means."""
        self.commented: list[Line] = []

    def _cells(self, line: Line) -> list[str]:
        width, separator = self.layout.width, self.layout.separator
        cells = trimmed(split(line.without_comment, separator), width)
        if (
            len(cells) < width
            and len(whole := trimmed(split(line.text, separator), width)) == width
        ):
            return whole  # The mark stood within a cell.
        return cells

    def _is_row(self, comment: Line, has_numbered_ids: bool) -> bool:
        """`#2` may be an id, unless the other ids are plain numbers."""
        cells = self._cells(comment._replace(text=comment.text.lstrip("#!% ")))
        places = places_in(comment, self.request) if len(cells) == self.layout.width else None
        if self.last and places not in (None, self.layout.places):
            raise comment.error("a second header orders the columns otherwise; split the file")
        if len(cells) != self.layout.width or not all(
            is_number(cells[i]) for i in self.numeric.values()
        ):
            return False
        is_id = (
            0 in self.unused and not has_numbered_ids and re.match(r'"?#\d+"?[,;\t]', comment.text)
        )
        self.commented += [comment] * (not is_id)
        return bool(is_id)

    def add(self, line: Line, has_numbered_ids: bool) -> None:
        if re.fullmatch(r"[-=_+|\s]+", line.text):
            return
        if line.is_comment and not self._is_row(line, has_numbered_ids):
            return
        cells, width = self._cells(line), self.layout.width
        if len(cells) != width:
            hint = "; decimal commas need ; between values" * (
                len(cells) > width and self.layout.separator == ","
            )
            hint = hint or "; a blank cell or a name of two words needs commas or quotes" * bool(
                self.layout.names and not self.layout.separator
            )
            raise line.error(f"expected {width} values, found {len(cells)}{hint}")
        is_summary = any(_SUMMARY.fullmatch(cells[i]) for i in self.unused[:2])
        self.summaries = [*self.summaries, line] if is_summary else []
        try:
            for cell in (cells[place] for place in self.numeric.values()):
                self.numbers.append(value_of(cell))
                if "," in cell or "." in cell:
                    mark = "." if "." in cell else "?" if _THOUSANDS.fullmatch(cell) else ","
                    self.marks.setdefault(mark, (line, cell))
        except InputError as error:
            raise line.error(error) from None
        if ID in self.layout.places:
            self.ids.append(cells[self.layout.places[ID]])
        self.first += [(line, cells)] * (len(self.first) < 2)
        self.last = line

    def _refuse_doubts(self, matrix: np.ndarray) -> None:
        marks, separator = self.marks, self.layout.separator
        comma = marks.get(",") or marks.get("?")
        if comma and ("." in marks or ("," not in marks and separator != ";")):
            raise comma[0].error(
                f"the comma in {quoted(comma[1])} may mark decimals or thousands; "
                "use decimal points throughout"
            )
        if self.layout.names is None and len(self.first) == 2:
            (line, cells), (_, later) = self.first
            counts = ([str(i + start) for i in range(len(cells))] for start in (0, 1))
            if cells in counts and all(
                re.search("[.,eE]", cell) for cell in later[len(later) > 2 :]
            ):
                example = f'{self.request.required[0]} = "{cells[0]}"'
                raise line.error(
                    "this may be a header that numbers the columns; if so say which is which, as "
                    f"in grid.columns = {{ {example} }}, and if not write it with decimal points"
                )
        total, rest = matrix[-1], matrix[:-1].sum(axis=0)
        is_total = (
            np.allclose(total, rest, rtol=1e-12, atol=0)
            and (np.count_nonzero(matrix[:-1], axis=0) > 2).sum() > 1
        )
        if is_total and self.last:
            raise self.last.error("this row is the sum of the others; remove it, or move it up")

    @np.errstate(all="ignore")
    def table(self) -> Table:
        count = len(self.numbers) // max(len(self.numeric), 1)
        if not count:
            raise InputError("holds no row of numbers")
        skipped = self.summaries if 2 * len(self.summaries) < count + 1 and count > 1 else []
        matrix = np.frombuffer(self.numbers).reshape(count, -1)[: count - len(skipped)]
        self._refuse_doubts(matrix)
        columns = dict(zip(self.numeric, matrix.T))
        columns |= {ID: as_ids(self.ids[: len(matrix)])} if self.ids else {}
        names = self.layout.names
        origins: dict[str, str | int] = {
            x: names[i] if names else i + 1 for x, i in self.layout.places.items()
        }
        remarks = [f"line {line.number} sums up the others, and is left out" for line in skipped]
        remarks += [
            f"{len(self.commented)} row(s) are commented out, from line {x.number}"
            for x in self.commented[:1]
        ]
        remarks += self.request.near_misses(names or [], self.layout.places)
        return Table(columns, origins, tuple(remarks))


def parse_table(data: bytes, request: Request) -> Table:
    """A legacy code page is settled by the reading whose header names the variables."""
    texts = readings(data)
    foreign = [name.casefold() for name in request.required if not name.isascii()]
    fitting = [text for text in texts if all(name in text[:9999].casefold() for name in foreign)]
    lines = lines_of((fitting or texts)[0])
    try:
        layout, read = read_head(lines, request)
        rows = _Rows(layout, request)
        has_numbered_ids = is_number(split(read[-1].text, layout.separator)[0])
        for line in itertools.chain(read, lines):
            rows.add(line, has_numbered_ids)
    except csv.Error as error:
        raise InputError(f"is not a table: {error}") from None
    if len(texts) > 1 and not all(map(str.isascii, rows.ids)):
        raise InputError("the ids have letters in an unknown code page; save the file as UTF-8")
    return rows.table()
