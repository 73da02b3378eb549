"""Finds the root of a formula that is nearest to zero, in many cells at once.

It walks outwards from zero over a ladder of magnitudes, and watches many signs: those of the
formula, its slope and its curvature, and of every term whose zero is a pole, a corner, a jump or
the end of a domain. Where one changes, bisection cuts the step there. So a root is found beside a
pole or an edge too, and in a domain that lies between two rungs.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.graph import ONE, Node, difference
from gpumap.formula.lowering import expand_powers

MAGNITUDES = np.concatenate(
    [10.0 ** np.arange(-60, -3), np.geomspace(1e-3, 1e3, 97), 10.0 ** np.arange(4, 61)]
)
HALVINGS = 60
_MOST_CUTS, _MOST_CUTS_FOR_CURVATURE, _SPARE_CUTS = 48, 12, 8
"""On each side of zero. A wave has no end of extremes, and the sign of a curvature may be noise.
The spare cuts are for the formula's own sign."""
_ROUNDING = 1e-12
_UNDEFINED = 0.5
"""This stands for NaN among signs and whole numbers."""
Evaluate = Callable[[Sequence[Node], np.ndarray, np.ndarray], np.ndarray]
"""Values from (formulas, values of the unknown, indices of the cells)."""


def _borders(node: Node) -> Iterator[Node]:
    """Yield the terms at whose zeros this operation is not smooth."""
    first = node.args[0]
    is_root_or_pole = node.op == "power" and (node.value < 0 or node.value.denominator != 1)
    if is_root_or_pole or node.op in ("pow", "log", "abs", "cbrt", "atan2"):
        yield first
    elif node.op in ("log1p", "asin", "acos", "acosh", "atanh"):
        yield from (difference(first, ONE), graph.total([first, ONE]))
    elif node.op in ("min", "max", "less"):
        yield difference(*node.args)
    elif node.op == "tan":
        yield Node("cos", [first])
    elif node.op == "gammainc":
        yield node.args[1]
    elif node.op == "spline":
        for axis, argument in zip(node.value.spline.axes, node.args):
            yield from (difference(argument, graph.const(x)) for x in (axis.first, axis.last))


def _stairs(node: Node) -> Iterator[Node]:
    """Yield the whole numbers at whose changes this operation jumps."""
    if node.op == "floor":
        yield node
    elif node.op == "mod":
        yield Node("floor", [graph.product(node.args[0], graph.reciprocal(node.args[1]))])


class _Signs:
    """Its rows are the residual's sign, the breaks, the slopes' signs and the curvature's."""

    def __init__(self, formula: Node, unknown: Node, evaluate: Evaluate, level: np.ndarray) -> None:
        self._evaluate = evaluate
        self._level = level
        nodes = [x for x in graph.ordered([formula]) if x.args and unknown.value in x.symbols]
        stairs = list(dict.fromkeys(x for node in nodes for x in _stairs(node)))
        borders = list(dict.fromkeys(x for node in nodes for x in _borders(node)))
        slopes = [gradient(x, [unknown])[0] for x in (*borders, formula)]
        (curvature,) = gradient(slopes[-1], [unknown])
        self._nodes = expand_powers([formula, *stairs, *borders, *slopes, curvature])
        self._first_sign = 1 + len(stairs)
        self._breaks = slice(1, self._first_sign + len(borders))
        self._most_cuts = np.full((len(self._nodes), 1), float(_MOST_CUTS))
        self._most_cuts[0] = _MOST_CUTS + _SPARE_CUTS
        self._most_cuts[-1] = _MOST_CUTS_FOR_CURVATURE

    def at(self, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
        found = self._evaluate(self._nodes, places, cells)
        found[0] = np.heaviside(found[0] - self._level[cells], 0)
        found[self._first_sign :] = np.sign(found[self._first_sign :])
        found[np.isnan(found)] = _UNDEFINED
        return found

    def counted(self, cuts: np.ndarray) -> np.ndarray:
        """Mark the rows that still count for walks with so many cuts."""
        return np.asarray(cuts < self._most_cuts)

    def is_root(
        self, low: np.ndarray, high: np.ndarray, cells: np.ndarray, sense: int
    ) -> np.ndarray:
        """Tell whether the formula rises (with the sense 1) or falls (-1) through its level between
        these neighbouring numbers, and does not leap over it."""
        under, over = (low, high)[::sense]
        below = self.at(under, cells)
        above = self.at(over, cells)
        level = self._level[cells]
        gaps = [abs(self._evaluate(self._nodes[:1], x, cells)[0] - level) for x in (under, over)]
        passes = (below[0] == 0) & (above[0] == 1) & np.isfinite(gaps).all(axis=0)
        is_smooth = (below == above)[self._breaks].all(axis=0) & (sense * above[-2] >= 0)
        return np.asarray(passes & (is_smooth | (gaps[0] <= _ROUNDING * abs(level))))


def _first_change(
    signs: _Signs, near: np.ndarray, far: np.ndarray, cells: np.ndarray, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return two neighbouring numbers, of which only the first has the signs of `near`."""
    own = signs.at(near, cells)
    for _ in range(HALVINGS):
        middle = (near + far) / 2
        differs = ((signs.at(middle, cells) != own) & counted).any(axis=0)
        near = np.where(differs, near, middle)
        far = np.where(differs, middle, far)
    return near, far


class _Walks:
    """Each cell has one for each of the `sides`. A root must have one of the `senses`."""

    def __init__(
        self, signs: _Signs, count: int, sides: Sequence[int], senses: Sequence[int]
    ) -> None:
        self._signs = signs
        self._senses = senses
        self._cells = np.tile(np.arange(count), len(sides))
        self._sides = np.repeat(np.array(sides, float), count)
        self._places = np.zeros(len(self._cells))
        self._present = signs.at(self._places, self._cells)
        self._rungs = np.zeros(len(self._cells), int)
        self._cuts = np.zeros(len(self._cells), int)
        self.roots = np.full(count, np.inf)

    def _next_rungs(self, walks: np.ndarray) -> np.ndarray:
        return np.asarray(self._sides[walks] * MAGNITUDES[self._rungs[walks]])

    def to_next_changes(self) -> np.ndarray:
        """Walk on, and return the walks that have a change of sign before their next rung. The
        other walk of such a cell waits too, as that change may be the root."""
        walks = np.flatnonzero(abs(self._places) < abs(self.roots[self._cells]))
        is_held = np.zeros(len(self.roots), bool)
        held = [walks[:0]]
        while len(walks := walks[self._rungs[walks] < len(MAGNITUDES)]):
            ends = self._next_rungs(walks)
            differs = self._signs.at(ends, self._cells[walks]) != self._present.take(walks, axis=1)
            changes = (differs & self._signs.counted(self._cuts[walks])).any(axis=0)
            held.append(walks[changes])
            is_held[self._cells[held[-1]]] = True
            walks = walks[~changes]
            self._places[walks] = ends[~changes]
            self._rungs[walks] += 1
            cells = self._cells[walks]
            walks = walks[~is_held[cells] & (abs(ends[~changes]) < abs(self.roots[cells]))]
        return np.concatenate(held)

    def cut(self, walks: np.ndarray) -> None:
        """Take these walks just past their first change of sign, and keep it if it is a root."""
        cells = self._cells[walks]
        counted = self._signs.counted(self._cuts[walks])
        ends = self._next_rungs(walks)
        near, far = _first_change(self._signs, self._places[walks], ends, cells, counted)
        low = np.minimum(near, far)
        high = np.maximum(near, far)
        is_root = np.any([self._signs.is_root(low, high, cells, x) for x in self._senses], axis=0)
        for side in (1, -1):  # Of two roots that are equally near, the negative one wins.
            wins = is_root & (self._sides[walks] == side) & (abs(low) <= abs(self.roots[cells]))
            self.roots[cells[wins]] = low[wins]
        self._places[walks] = far
        self._present[:, walks] = self._signs.at(far, cells)
        self._cuts[walks] += 1

    def to_roots(self) -> np.ndarray:
        while len(held := self.to_next_changes()):
            self.cut(held)
        return np.where(np.isfinite(self.roots), self.roots, np.nan)


def nearest_rising_root(
    formula: Node, unknown: Node, evaluate: Evaluate, level: np.ndarray
) -> np.ndarray:
    """Return where the formula rises through each cell's level, or NaN."""
    return _Walks(_Signs(formula, unknown, evaluate, level), len(level), (-1, 1), (1,)).to_roots()


def first_root(
    formula: Node, unknown: Node, evaluate: Evaluate, level: np.ndarray, side: int
) -> np.ndarray:
    """Return where the formula first meets each cell's level on this side of zero, or NaN."""
    signs = _Signs(formula, unknown, evaluate, level)
    return _Walks(signs, len(level), (side,), (1, -1)).to_roots()
