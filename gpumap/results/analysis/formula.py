"""A formula of a result's datasets, axes, parameters and starts."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.evaluate import NUMPY, Algebra, evaluate
from gpumap.formula.functions import FUNCTIONS, Function
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse_unsimplified
from gpumap.formula.tokens import normal_name, tokenize
from gpumap.inputs.draws import ERROR
from gpumap.results.analysis.codes import WITHOUT_ORBIT, has_fillers, without_fillers, words_of
from gpumap.results.analysis.quantity import (
    Box,
    Quantity,
    nearest_place,
    selection_of,
    shape_of,
    spread,
)
from gpumap.results.analysis.survival import has_saturation_stops
from gpumap.results.reader import Store
from gpumap.settings import values as checks

_INDEXED = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*\[([^\[\]]*)\]")
_FILLER = "\u01c1"
"""A rare letter. A name made of it stands in for `dataset[place]` while the formula is parsed."""
_NO_EXIT = (
    "some orbits stopped when their indicators saturated, so their t_end is no time of escape; "
    "set early_exit = false"
)


def _unknown_if(is_unknown: Any, values: Any) -> Any:
    return np.where(is_unknown, np.nan, values)


_WITH_GAPS = Algebra(
    NUMPY.number,
    {
        **NUMPY.functions,
        "less": lambda a, b: _unknown_if(np.isnan(a) | np.isnan(b), a < b),
        "both": lambda a, b: np.where((a == 0) | (b == 0), 0.0, np.minimum(a, b)),
        "either": lambda a, b: np.where((a == 1) | (b == 1), 1.0, np.maximum(a, b)),
        "where": lambda holds, a, b: _unknown_if(np.isnan(holds), np.where(holds, a, b)),
        "log10": np.log10,
    },
)
"""A condition on a cell without a value has no value either, unless its other parts decide it."""
_EXACT_LOG10 = Function(lambda x: Node("log10", (x,)) if x.symbols else FUNCTIONS["log10"].build(x))
"""As a quotient of natural logarithms, log10(1000) would fall short of 3."""


class _Leaf(NamedTuple):
    axes: tuple[str, ...]
    read: Callable[[Box], np.ndarray]


def number_datasets(store: Store) -> list[str]:
    """Return the datasets that hold numbers, and not text."""
    return [
        x
        for x in store.dimensions
        if x not in store.carried or store.carried[x].dtype.kind not in "OUS"
    ]


def drawn_parameters(store: Store) -> list[str]:
    """Return the parameters that a table gives with errors."""
    return [x for x in store.swept if x in store.carried and x + ERROR in store.run.grid.given]


def _place(store: Store, axis: str, text: str) -> tuple[int, list[str]]:
    """A place is a value on the axis. A component also goes by its number, from 1."""
    if axis == "component" and text.isdecimal():
        return checks.count(text, len(store.scales[axis])) - 1, []
    try:
        return nearest_place(store, axis, text)
    except InputError as error:
        raise InputError(str(error).removeprefix("at: ")) from None


def _places(store: Store, name: str, written: str) -> dict[str, tuple[int, list[str]]]:
    axes = store.dimensions[name][len(store.shape) :]
    texts = [x.strip() for x in written.split(",")]
    with located(f"{name}[{written}]"):
        if len(texts) > len(axes):
            raise InputError(f"its axes beyond the grid's are: {', '.join(axes) or 'none'}")
        if len(texts) == 1 and "component" in axes and texts[0] in store.system.variables:
            axes = ("component",)
        return {axis: _place(store, axis, text) for axis, text in zip(axes, texts)}


class Formula(Quantity):
    """It keeps the last axes of its datasets from which no place is picked.

    The model's names are those of each cell's start. With `points`, a dataset of many states for
    each cell, they are those of each of these. A dataset that is named alone and `as_stored` keeps
    the codes of its cells without a value.
    """

    def __init__(
        self, store: Store, text: Any, points: str | None = None, as_stored: bool = False
    ) -> None:
        self.store = store
        self.text = checks.text(text).strip()
        self.places: dict[str, int] = {}
        """What it picks from the last axes of its `dataset`."""
        self._points = points
        self._leaves: list[_Leaf] = []
        self._remarks: list[str] = []
        self._is_as_stored = as_stored and self.text in self._datasets
        self._node = self._parsed()
        self.words = words_of(store, self.dataset)
        self._inputs = {symbol: self._leaf_of(*symbol) for symbol in sorted(self._node.symbols)}
        used = (axis for leaf in self._inputs.values() for axis in leaf.axes)
        self.axes = tuple(dict.fromkeys((*store.run.grid.axis_names, *used)))

    @property
    def named_axes(self) -> list[str]:
        """The axes whose own values it uses."""
        return [leaf.axes[0] for leaf in self._inputs.values() if len(leaf.axes) == 1]

    def _symbol(self, leaf: _Leaf) -> Node:
        self._leaves.append(leaf)
        return graph.symbol("leaf", len(self._leaves) - 1)

    def _of_dataset(self, name: str, places: dict[str, int]) -> _Leaf:
        store, axes = self.store, self.store.dimensions[name]
        self.sources |= {name}

        def read(box: Box) -> np.ndarray:
            cells = selection_of({**box, **places}, axes)
            if self._is_as_stored or not has_fillers(store, name):
                return store.read(name, cells)
            return without_fillers(
                store, name, store.read(name, cells), store.read("status", cells)
            )

        return _Leaf(tuple(x for x in axes if x not in places), read)

    def _of_axis(self, name: str) -> _Leaf:
        return _Leaf((name,), lambda box: self.store.scales[name][box.get(name, slice(None))])

    def _of_parameter(self, place: int, carried: list[str]) -> _Leaf:
        """The file does not hold these, so the grid makes its cells again."""
        grid = self.store.run.grid.carrying(carried)

        def read(box: Box) -> np.ndarray:
            parts = selection_of(box, grid.axis_names)
            places = [np.arange(*x.indices(n)) for x, n in zip(parts, grid.shape)]  # type: ignore[union-attr]
            indices = np.ravel_multi_index(np.ix_(*places), grid.shape)
            return np.asarray(grid.cells(indices.ravel()).parameters[place].reshape(indices.shape))

        return _Leaf(grid.axis_names, read)

    def _leaf_of(self, role: str, index: int) -> _Leaf:
        store = self.store
        if role == "leaf":
            return self._leaves[index]
        if role == "parameter":
            name, value = list(store.system.parameters.items())[index]
            if name in store.run.grid.continuous_axes:
                return self._of_axis(name)
            is_swept = name in store.swept
            return (
                self._of_parameter(index, []) if is_swept else _Leaf((), lambda _: np.array(value))
            )
        if role == "time" and self._points:
            return self._of_dataset(store.own_name(f"{self._points.rstrip('_')}_time"), {})
        if role == "time":
            return _Leaf((), lambda _: np.array(store.settings.t_start))
        states = self._points if self._points and role == "state" else "initial_state"
        return self._of_dataset(states, {"component": index})

    def _own_leaves(self) -> dict[str, Callable[[], _Leaf]]:
        """Later ones hide earlier ones of the same name."""
        store, grid = self.store, self.store.run.grid
        axes = [x for x in store.scales if x not in ("component", *grid.share_axes)]
        if self._points:
            axes = [x for x in axes if x not in store.system.variables]
        return {
            **{x: partial(self._of_parameter, -1, [x]) for x in grid.own_names},
            **{
                x: partial(self._of_axis, x)
                for x in axes
                if x in grid.axis_names or self._is_free(x)
            },
            **{x: partial(self._of_dataset, x, {}) for x in self._datasets},
        }

    def _is_free(self, name: str) -> bool:
        system = self.store.system
        return name not in (*system.symbols, *system.definitions, *self.store.run.grid.own_names)

    @property
    def _datasets(self) -> list[str]:
        """Over a section's points, a variable means the point's and not a dataset of its name. A
        parameter means the cell's own, where a table's column has only the mean of its draws."""
        store = self.store
        hidden = [*(store.system.variables if self._points else ()), *drawn_parameters(store)]
        return [x for x in number_datasets(self.store) if x not in hidden]

    def _parsed(self) -> Node:
        store, system = self.store, self.store.system
        if self.text in self._datasets:
            self.dataset = self.text
            return self._symbol(self._of_dataset(self.text, {}))
        if self.text in store.dimensions and self.text not in number_datasets(store):
            raise InputError(f"{quoted(self.text)} holds text, and no numbers")
        names: dict[str, Node | Function] = {"log10": _EXACT_LOG10}
        names |= {"energy": system.energy} if system.is_mechanical else {}
        carriers = list(system.parameters)[system.model_parameter_count :]
        hidden = carriers if self._points else [*carriers, "t"]
        names |= {x: meaning for x, meaning in system.names.items() if x not in hidden}

        def stand_in(match: re.Match[str]) -> str:
            name = normal_name(match[1])
            if name not in store.dimensions:
                if name in names:
                    return match[0]
                raise InputError(f"no field {quoted(name)}; {suggestion(name, store.dimensions)}")
            found = _places(store, name, normal_name(match[2]))
            places = {axis: place for axis, (place, _) in found.items()}
            self._remarks += [x for _, remarks in found.values() for x in remarks]
            if match[0] == self.text:
                self.dataset, self.places = name, places
            word = f"{_FILLER}{len(self._leaves)}".ljust(len(match[0]), _FILLER)
            indexed[word] = self._symbol(self._of_dataset(name, places))
            return word

        indexed: dict[str, Node] = {}
        text = _INDEXED.sub(stand_in, self.text)
        words = {token.text for token in tokenize(text)}
        for name, make in self._own_leaves().items():
            # Those that are not used serve only to suggest the nearest name.
            names[name] = self._symbol(make()) if name in words else graph.ZERO
        return parse_unsimplified(text, names | indexed)

    def values(self, box: Box) -> np.ndarray:
        inputs: dict[str, dict[int, np.ndarray]] = {}
        for (role, index), leaf in self._inputs.items():
            own = np.asarray(leaf.read(box), float)
            inputs.setdefault(role, {})[index] = spread(own, leaf.axes, self.axes)
        shape = shape_of(self.store, box, self.axes)
        if self.store.system.fields:  # Splines take their arguments as rows.
            inputs = {
                role: {i: np.broadcast_to(x, shape).ravel() for i, x in own.items()}
                for role, own in inputs.items()
            }
        with np.errstate(all="ignore"):
            (found,) = evaluate([self._node], inputs, _WITH_GAPS)
        if self.store.system.fields and np.ndim(found):
            return np.asarray(found.reshape(shape))
        return np.broadcast_to(found, shape)

    def counted(self, box: Box) -> np.ndarray:
        """A forbidden cell has a start and parameters, but no orbit."""
        store, status = self.store, self._status(box)
        found = np.where(np.isin(status, WITHOUT_ORBIT), np.nan, self.values(box))
        if self._is_as_stored and has_fillers(store, self.text):
            found = without_fillers(store, self.text, found, status)
        self._note_gaps(found, status)
        if "t_end" in self.sources and _NO_EXIT not in self._remarks:
            cells = selection_of(box, store.run.grid.axis_names)
            self._remarks += [_NO_EXIT] * has_saturation_stops(store, cells)
        return found

    def warnings(self) -> list[str]:
        return [*super().warnings(), *self._remarks]
