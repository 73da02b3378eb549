"""A result as a table with one row a cell, for pandas and for CSV files."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gpumap.errors import InputError, notify
from gpumap.results.analysis.codes import words_of
from gpumap.results.analysis.formula import Formula, drawn_parameters
from gpumap.results.analysis.quantity import (
    Box,
    Picks,
    Quantity,
    as_box,
    blocks_of,
    part_of,
    selection_of,
    shape_of,
    spread,
)
from gpumap.results.analysis.survival import survival_of
from gpumap.results.reader import Store

FEW_VALUES = 32
"""A dataset with more values a cell gets no columns, unless it is a state."""
_NUMBERS_AT_ONCE = 2**19
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
"""A spreadsheet takes a text that begins with one of these for a formula, even in quotes."""


class Words(NamedTuple):
    """A column of codes."""

    places: np.ndarray
    words: list[str]


Columns = dict[str, np.ndarray | Words]


def _as_words(codes: np.ndarray, meanings: Mapping[int, str]) -> np.ndarray | Words:
    """Numbers without `meanings` stay as they are."""
    if not meanings:
        return codes
    known = sorted(meanings)
    words = [meanings[code] for code in known]
    # NaN sorts after all the codes, and gets an empty word there.
    return Words(np.searchsorted(known, codes), words + [""] * bool(np.isnan(codes).any()))


def _place_texts(points: np.ndarray) -> list[str]:
    return [x if isinstance(x, str) else f"{x:.15g}" for x in points.tolist()]


class Table:
    """Without `quantities` it has the result's datasets. Otherwise it has those alone, and one row
    for each point of their axes."""

    def __init__(self, store: Store, quantities: Sequence[Quantity] = ()) -> None:
        self.store = store
        grid = store.run.grid
        self._quantities = {x.text: x for x in quantities}
        self.axes = tuple(dict.fromkeys(x for own in quantities for x in own.axes))
        self._datasets: list[str] = []
        self.left_out: list[str] = []
        """The datasets that have too many values a cell."""
        if quantities:
            return
        self.axes = grid.axis_names
        for name, axes in store.dimensions.items():
            own = axes[len(self.axes) :]
            is_few = math.prod(shape_of(store, {}, own)) <= FEW_VALUES or own == ("component",)
            (self._datasets if is_few else self.left_out).append(name)
        # The file does not hold these, and a reader could not work out those that were drawn.
        rules = {**grid.fixed, **({} if grid.energy is None else {"energy": grid.energy})}
        derived = [x for x, value in rules.items() if isinstance(value, str)]
        taken = (*store.dimensions, *store.system.variables)
        names = [*grid.share_axes, *(x for x in derived if x not in taken)]
        self._quantities = {x: Formula(store, x) for x in names}
        self._quantities |= {f"{x} drawn": Formula(store, x) for x in drawn_parameters(store)}

    def _flat(self, values: np.ndarray, own: Sequence[str], box: Box) -> np.ndarray:
        shape = shape_of(self.store, box, self.axes)
        return np.broadcast_to(spread(values, own, self.axes), shape).flatten()

    def _of_dataset(self, name: str, box: Box) -> Columns:
        store = self.store
        values = store.read(name, selection_of(box, self.axes))
        if last := store.dimensions[name][len(self.axes) :]:
            places = product(*(_place_texts(store.scales[axis]) for axis in last))
            names = [f"{name}[{', '.join(place)}]" for place in places]
            return dict(zip(names, values.reshape(-1, len(names)).T))
        return {name: _as_words(values.ravel(), words_of(store, name))}

    def columns(self, box: Box) -> Columns:
        store, grid = self.store, self.store.run.grid
        found: Columns = {}
        if "id" in store.carried and "orbit" in self.axes:
            of_rows: Picks = {"orbit": box.get("orbit", slice(None)), "draw": 0}
            ids = store.read("id", selection_of(of_rows, grid.axis_names))
            found["id"] = self._flat(ids, ["orbit"], box)
        for axis in self.axes:
            points = store.scales[axis][box.get(axis, slice(None))]
            points = points.astype(int) if axis in grid.repeat_axes else points
            name = f"{axis} share" if axis in grid.share_axes else axis
            found[name] = self._flat(points, [axis], box)
        for name, quantity in self._quantities.items():
            values = self._flat(quantity.values(box), quantity.axes, box)
            found[name] = _as_words(values, quantity.words)
        for name in self._datasets:
            found |= self._of_dataset(name, box)
        return found

    @property
    def _first_row(self) -> Columns:
        return self.columns(dict.fromkeys(self.axes, slice(0, 1)))

    def to_pandas(self) -> Any:
        try:
            import pandas
        except ImportError:
            raise InputError(
                "to_pandas needs pandas: install it, or gpumap's extra tables"
            ) from None
        columns = {
            name: pandas.Categorical.from_codes(*x) if isinstance(x, Words) else x
            for name, x in self.columns({}).items()
        }
        return pandas.DataFrame(columns, copy=False)

    @property
    def header(self) -> bytes:
        return (",".join(map(_as_field, self._first_row)) + "\n").encode()

    def _blocks(self) -> Iterator[Box]:
        rows = max(_NUMBERS_AT_ONCE // len(self._first_row), 1)
        for block in blocks_of(shape_of(self.store, {}, self.axes), rows):
            yield part_of(self.store, {}, self.axes, block)

    def warnings(self) -> list[str]:
        """About the rows that have been written so far."""
        return [x for quantity in self._quantities.values() for x in quantity.warnings()]

    def write_csv(self, stream: BinaryIO) -> None:
        stream.write(self.header)
        has_guarded = False
        for box in self._blocks():
            columns = self.columns(box)
            if isinstance(ids := columns.get("id"), np.ndarray) and ids.dtype.kind in "OU":
                has_guarded |= any(map(_looks_like_formula, ids.tolist()))
            stream.write(_rows(columns.values()))
        if has_guarded:
            notify("ids that a spreadsheet would run as formulas have an apostrophe in front")


class SurvivalTable:
    """One survival curve after another, for each point of these axes."""

    left_out = ()

    def __init__(self, store: Store, axes: Sequence[str], name: str) -> None:
        self._store, self._axes = store, axes
        self._warnings: list[str] = []
        names = [f"{x} share" if x in store.run.grid.share_axes else x for x in axes]
        self.header = (",".join(map(_as_field, [*names, "t", name])) + "\n").encode()

    def warnings(self) -> list[str]:
        return self._warnings

    def write_csv(self, stream: BinaryIO) -> None:
        store = self._store
        stream.write(self.header)
        for place in np.ndindex(*shape_of(store, {}, self._axes)):
            picks = dict(zip(self._axes, place))
            times, shares, warnings = survival_of(store, as_box(picks))
            points = [np.full(len(times), store.scales[x][i]) for x, i in picks.items()]
            stream.write(_rows([*points, times, shares]))
            self._warnings = self._warnings or warnings
        if self._warnings and self._axes:  # These count the orbits of all the curves.
            self._warnings = survival_of(store, {}).warnings


def _rows(columns: Iterable[np.ndarray | Words]) -> bytes:
    rows = map(",".join, zip(*map(_texts, columns)))
    return ("\n".join(rows) + "\n").encode("utf-8", "replace")


def _looks_like_formula(text: str) -> bool:
    text = text.lstrip(" ")
    return text.startswith(_FORMULA_SIGNS) and not (text[0] in "+-" and text[1:].isdecimal())


def _as_field(text: str, is_quoted: bool = False) -> str:
    text = "'" + text if _looks_like_formula(text) else text
    needs_quotes = is_quoted or any(sign in text for sign in ',"\r\n')
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _texts(column: np.ndarray | Words) -> list[str]:
    """Each number gets the shortest text that reads back as itself, and NaN none."""
    if isinstance(column, Words):
        texts, places = list(map(_as_field, column.words)), column.places
    elif column.dtype.kind in "OU":
        return [_as_field(text, is_quoted=True) for text in column.tolist()]
    else:  # Printing a number takes ten times as long as sorting it, and many are the same.
        numbers, places = np.unique(column, return_inverse=True)
        texts = list(map(repr, numbers.tolist()))
        texts[-1] = texts[-1].replace("nan", "")
    return list(np.array(texts, object)[places].tolist())
