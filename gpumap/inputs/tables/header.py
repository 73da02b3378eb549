"""Finds a text table's header, and refuses what only looks like one."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gpumap.errors import InputError, quoted
from gpumap.inputs.tables.cells import COMMENT, Line, bare, is_number, separator_of, split, trimmed
from gpumap.inputs.tables.request import ID, Request, unit_in

_RULE = re.compile(r"[-=_+|,;:\s]*")
_UNIT = re.compile(r"(\[.*\]|\(.*\)|(1/|10[*^+-]+\d+ ?)?[^\W\d][\w/^*. ()+-]{0,24}|[%°]|-*)")
_NO_VALUE = re.compile(r"n/?a|nan|null|none|inf(inity)?|missing|true|false|error", re.IGNORECASE)
_PROSE = re.compile(
    r"\b(the|of|for|from|by|with|and|to|my|our|these|this|is|are|initial|conditions?|orbits|states|"
    r"data|table|list|test|generated|created)\b",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    places: dict[str, int]
    names: list[str] | None
    """The header's names, or None if the table has no header."""
    width: int
    separator: str | None
    warnings: tuple[str, ...] = ()
    units: Sequence[str] = ()
    """The cells of a row of units below the header."""


def header_cells(line: Line) -> tuple[list[str], str | None]:
    text = line.text.lstrip(" ")
    text = re.sub(
        r"^(columns?|cols|fields)\s*:", "", text.lstrip(COMMENT + " "), flags=re.IGNORECASE
    )
    plain = re.sub(r'"[^"]*"|\[[^]]*]', "", text)
    separator = next((mark for mark in ";\t|," if mark in plain), None)
    numbered = re.findall(r"(?:^|[\s,;])[(\[]?(\d+)[:.)\]]\s*([^\W\d][^\s,;]*)", text)
    if len(numbered) > 1 and [int(x) for x, _ in numbered] == list(range(1, len(numbered) + 1)):
        return [name for _, name in numbered], None
    if separator is None:  # A unit in brackets belongs to the name before it.
        text = re.sub(r"\s*+([\[(][^\[\]()]*[\])])", lambda unit: "".join(unit[1].split()), text)
    return trimmed(list(map(bare, split(text, separator)))), separator


def places_in(line: Line, request: Request) -> dict[str, int] | None:
    try:
        return None if request.is_by_number else request.match(header_cells(line)[0])
    except InputError as error:
        if line.is_comment and _PROSE.search(line.text):
            return None
        raise line.error(error) from None


def _with_and_without_label(line: Line) -> list[Line]:
    """A comment may open with a label, as in "# Variables: x y". The rows' width tells."""
    match = re.match(rf"(\s*[{COMMENT}]+)[^:,;\t|\d]+:\s(.*)", line.text)
    return [line, line._replace(text=f"{match[1]} {match[2]}")] if match else [line]


def _row_cells(line: Line) -> list[str]:
    return trimmed(split(line.without_comment, separator_of(line.without_comment)))


def _is_mostly_numbers(line: Line, request: Request) -> bool:
    """A typo in the first row must not make it a title."""
    cells = _row_cells(line)
    if request.is_by_number and (places := request.match(cells)):
        return any(is_number(cells[place]) for place in places.values())
    return 2 * sum(map(is_number, cells)) > sum(map(bool, cells))


def _is_units(line: Line, header: Line, places: dict[str, int]) -> bool:
    row = _row_cells(line)
    if any(is_number(row[place]) for place in places.values() if place < len(row)):
        return False
    cells, separator = header_cells(line._replace(text=line.text.replace("#", "?")))
    if separator and len(cells) <= len(header_cells(header)[0]):
        cells = [cells[place] for place in places.values() if place < len(cells)]
        if not any(cells):
            cells += header_cells(line)[0]
    is_unit = [(bool(_UNIT.fullmatch(x)) and not _NO_VALUE.fullmatch(x)) or x == "/" for x in cells]
    opens_quote = line.text.lstrip().startswith('"') and line.text.count('"') % 2
    return all(is_unit) and not opens_quote


def _judge_lookalikes(preamble: list[Line], request: Request, width: int) -> list[str]:
    """Without a header the columns are in the model's order.

    A line that plainly gives other names or another order is refused. One that only may is
    warned of.
    """
    doubtful: list[Line] = []
    folded = [name.casefold() for name in request.required]
    mentions: dict[int, Line] = {}
    for line in preamble:
        cells, separator = header_cells(line)
        words = [
            re.sub(r"_?(0|ini\w*)$", "", x) if x not in folded else x
            for x in re.findall(r"[^\W\d]\w*", line.text.casefold())
        ]
        named = [folded.index(word) for word in words if word in folded]
        for place in named:
            mentions.setdefault(place, line)
        fits = len(cells) == width or (len(cells) == width - 1 > 1 and bool(separator))
        if fits and not line.is_comment and re.match(r"[-+]?\.?[0-9]", cells[0] if cells else ""):
            raise line.error(f"{quoted(line.text.strip())} is not a row of numbers")
        is_row = line.is_comment and all(map(is_number, cells))
        is_units = all(re.fullmatch(r"(\[.*\]|\(.*\))+", cell) for cell in cells)
        is_prose = _PROSE.search(line.text) or "=" in line.text or (line.is_comment and width == 1)
        is_description = re.match(r"\W*col(umn)?\.? ?\d", line.text, re.IGNORECASE)
        if _RULE.fullmatch(line.text.lstrip(COMMENT)) or is_row or is_units:
            continue
        if is_description or ((fits or 2 * len(set(named)) > len(cells)) and not is_prose):
            exact = set(folded).intersection(cell.casefold() for cell in cells)
            is_delimited = separator and not line.is_comment
            if not (
                (len(cells) == width and (exact or is_delimited)) or 2 * len(exact) > len(cells)
            ):
                doubtful.append(line)
                continue
            missing = request.missing(cells) or list(request.required)
            raise line.error(
                f"the header has no column {quoted(missing[0])}; {request.hint(cells)}"
            )
    if list(mentions) != sorted(mentions):
        line = list(mentions.values())[-1]
        raise line.error(
            f"this names the variables in another order than the model; {request.hint()}"
        )
    return [
        f"line {line.number} is NOT taken as a header, so the columns count as "
        f"{', '.join(request.required)}; if that is wrong, {request.hint()}"
        for line in doubtful[-1:]
    ]


def _without_header(preamble: list[Line], first: Line, request: Request) -> Layout:
    cells = _row_cells(first)
    if len(request.required) == 1 and not request.renamed and len(first.text.split()) == 1:
        cells = cells[:1]
    warnings = [] if request.is_by_number else _judge_lookalikes(preamble, request, len(cells))
    try:
        places = request.by_position(len(cells))
    except InputError as error:
        has_only_commas = "." not in first.text and "," in first.text
        is_split = len(cells) > len(request.required) and has_only_commas
        commas = "; decimal commas need ; between values" if is_split else ""
        raise first.error(f"{error}{commas}") from None
    separator = separator_of(first.without_comment) if len(cells) > 1 else ";"
    return Layout(places, None, len(cells), separator, tuple(warnings))


def _has_pandas_index(header: Line, first: Line, names: list[str], request: Request) -> bool:
    """Tell whether pandas wrote its index as the first column. With single spaces between the
    cells, the index's empty name shows only as a space before the header."""
    cells = split(first.without_comment, " ")
    if not re.fullmatch(r"( \S+)+", header.text) or len(cells) != len(names) + 1 or not cells[0]:
        return False
    # A space at the end of the row is a missing value only beside pandas' own first index.
    places = (request.match(names) or {}).items()
    has_numbers = all(is_number(cells[i + 1]) for name, i in places if name != ID)
    return bool(cells[-1]) or (cells[0] == "0" and has_numbers)


def _with_header(headers: list[Line], first: Line, request: Request) -> Layout:
    """Comments may name the variables too, so the header is the line that is as wide as the row."""
    layouts = {}
    for line in [x for x in headers if not x.is_comment][-1:] or headers:
        names, separator = header_cells(line)
        if (
            separator is None
            or separator not in first.text
            or (line.is_comment and separator != "\t")
        ):
            separator = separator_of(first.without_comment) if len(names) > 1 else ";"
            if separator and separator not in line.text and not line.is_comment:
                separator = None
        cells = split(first.without_comment, separator)
        if first.text.lstrip().startswith('"') and len(cells) == len(names) + 1 and cells[-1]:
            names = ["", *names]  # R writes the rows' names without one of their own.
        elif separator is None and _has_pandas_index(line, first, names, request):
            names, separator = ["", *names], " "
        layouts[line] = Layout(request.match(names) or {}, names, len(names), separator)
    fitting = {
        line: x
        for line, x in layouts.items()
        if len(trimmed(split(first.without_comment, x.separator), x.width)) == x.width
    }
    (line, layout), *others = reversed((fitting or layouts).items())
    others = [(x, other) for x, other in others if x.number != line.number]
    if fitting and any(other.places != layout.places for _, other in others):
        doubt = "counts as the header, but an earlier comment names the columns in another order"
        return layout._replace(warnings=(f"line {line.number} {doubt}",))
    return layout


def _with_units(layout: Layout, line: Line | None) -> Layout:
    if line is None:
        return layout
    cells = (
        re.findall(r"\[[^]]*\]|\([^)]*\)|\S+", line.text)
        if layout.separator is None
        else split(line.text, layout.separator)
    )
    cells = [unit_in(x) if x.strip()[:1] in "[(" else bare(x).strip("-") and bare(x) for x in cells]
    if layout.separator is None and len(cells) != layout.width:
        doubt = "may hold units, which are NOT converted, as it has not one for each column"
        return layout._replace(warnings=(*layout.warnings, f"line {line.number} {doubt}"))
    return layout._replace(units=cells + [""] * layout.width)


def read_head(lines: Iterator[Line], request: Request) -> tuple[Layout, list[Line]]:
    """The layout, and the lines that have been read and may be rows."""
    preamble: list[Line] = []
    headers: list[Line] = []
    since_header: list[Line] = []
    places: dict[str, int] = {}
    units: Line | None = None
    for line in lines:
        if readings := {
            x: y for x in _with_and_without_label(line) if (y := places_in(x, request))
        }:
            headers += readings
            places = readings[headers[-1]]
            since_header = []
            units = None
        elif line.is_comment or _RULE.fullmatch(line.text):
            (since_header if headers else preamble).extend([line] if line.is_comment else [])
        elif headers and not _is_units(line, headers[-1], places):
            return _with_units(_with_header(headers, line, request), units), [*since_header, line]
        elif headers:
            units = line
        elif not headers and _is_mostly_numbers(line, request):
            return _without_header(preamble, line, request), [line]
        elif not headers:
            preamble.append(line)
    for line in since_header:
        if line.may_start_with_id:
            return _with_header(headers, line, request), since_header
    rows = [line for line in preamble if not line.is_comment]
    if len(rows) > 1 and not headers and (missing := request.missing(header_cells(rows[0])[0])):
        raise rows[0].error(f"the header has no column {quoted(missing[0])}; {request.hint()}")
    raise InputError("holds no row of numbers")
