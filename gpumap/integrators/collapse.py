"""Finds the orbits of a map that rounding has ended on an unstable cycle.

The tent map shifts one bit out of its state in each iteration, so every float ends at 0. The
logistic map does so by chance, when 1 - 1e-17 is rounded to 1. Repeating the cell shows neither.
A true orbit reaches such a cycle only from a special start: within a few iterations, by a flat
piece of the map, or gradually along a stable manifold.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.graph import Node
from gpumap.formula.system import Cells, System
from gpumap.numerics.angle_gaps import shortest_gaps
from gpumap.numerics.report import Ended
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.trace.formats import FORMATS

_SHORT_CYCLE, _LONG_CYCLE = 2, 128
"""Only a piecewise linear map that expands volumes shifts all its bits out, and so may collapse
onto a long cycle. Any other does where a fold lands on a point or a pair."""
_REPLAYED = 256
"""So many iterations from the start are repeated. Shifting out all bits takes 53."""
_MOST_EXACT_GROWTH = 2.0**16
"""An orbit that arrives before its neighbours have parted by this factor had a special start."""
_ABRUPT = 1e-4
"""Just before an abrupt arrival, the orbit is this share of its size away from the cycle."""


class _Group(NamedTuple):
    """Variables that drive each other. Other variables may go on when these have collapsed."""

    members: np.ndarray
    sources: np.ndarray
    """They, and all that drives them."""
    is_piecewise_linear: bool


def _degrees(roots: list[Node]) -> dict[Node, float]:
    """Return the degree in the state that each node has between its corners."""
    degrees: dict[Node, float] = {}
    for node in graph.ordered(roots):
        below = [degrees[x] for x in node.args]
        if not node.uses("state") or node.op in ("floor", *graph.LOGIC):
            degrees[node] = 0
        elif node.op in ("symbol", "sum", "where", *graph.CORNER_FUNCTIONS):
            degrees[node] = max(below, default=1)
        elif node.op == "mul":
            degrees[node] = sum(below)
        else:
            degrees[node] = np.inf if any(below) else 0
    return degrees


def _keeps_volume(system: System) -> bool:
    """Try it at scattered states and parameters."""
    random = np.random.default_rng(0)
    cells = Cells(*(random.uniform(0, 0.3, (x, 8)) for x in (system.size, len(system.parameters))))
    return bool((abs(snapshot(system, cells).shrinking) < 1e-10).all())


@lru_cache(maxsize=64)
def _groups(system: System) -> list[_Group]:
    if system.sequence:  # Its formulas are those of one row, and tell nothing of the whole.
        return []
    formulas = system.right_sides
    needs = np.eye(system.size, dtype=bool)
    for row, formula in zip(needs, formulas):
        row[[index for role, index in formula.symbols if role == "state"]] = True
    for _ in range(system.size.bit_length()):
        needs = needs @ needs
    degrees = _degrees(formulas)
    may_fold = not _keeps_volume(system)
    groups = []
    for together in np.unique(needs & needs.T, axis=0):
        members = np.flatnonzero(together)
        sources = np.flatnonzero(needs[members[0]])
        if any(formulas[i].uses("time") for i in sources):
            continue
        is_piecewise_linear = all(degrees[formulas[i]] <= 1 for i in members)
        if is_piecewise_linear or may_fold:
            groups.append(_Group(members, sources, is_piecewise_linear))
    return groups


class _Map:
    """Iterates some cells in NumPy, and rounds their states as the kernel does."""

    def __init__(self, first: Snapshot, precision: str) -> None:
        self.first = first
        self.equations = first.equations
        self._precision = precision
        self._lengths = {i: first.evaluate([x])[0] for i, x in self.equations.periods.items()}

    def of(self, columns: np.ndarray) -> "_Map":
        system = self.first.system
        symbols = [graph.symbol("parameter", i) for i in range(len(system.parameters))]
        cells = Cells(self.first.state, self.first.evaluate(symbols)).take(columns)
        return _Map(snapshot(system, cells), self._precision)

    def image(self, state: np.ndarray) -> np.ndarray:
        image = self.first.evaluate(self.equations.right_sides, state=state)
        for index, length in self._lengths.items():
            image[index] %= length
        return image.astype(FORMATS[self._precision].pick(np.float64, np.float32)).astype(float)

    def gaps(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = abs(first - second)
        for index, length in self._lengths.items():
            gaps[index] = shortest_gaps(gaps[index], length)
        return np.asarray(gaps)

    def are_equal(self, first: np.ndarray, second: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """NumPy does not fuse products, so its last bits may differ from the kernel's."""
        rounding = 4 * FORMATS[self._precision].epsilon * abs(second)
        return np.asarray((self.gaps(first, second) <= rounding)[rows].all(axis=0))

    def derivative(self, state: np.ndarray, group: _Group) -> np.ndarray:
        """Return the group's own part of the Jacobian, as (orbit, row, column)."""
        entries = self.first.evaluate(self.equations.entries, state=state)
        places = {int(index): place for place, index in enumerate(group.members)}
        matrix = np.zeros((state.shape[1], len(places), len(places)))
        for index, row in places.items():
            for column, factor, entry in self.equations.jacobian[index]:
                if column in places:
                    value = 1.0 if entry is None else entries[entry]
                    matrix[:, row, places[column]] = float(factor) * value
        return np.nan_to_num(matrix)

    def underflows(self, state: np.ndarray, group: _Group) -> np.ndarray:
        nodes = graph.ordered(self.equations.right_sides[i] for i in group.members)
        values = self.first.evaluate([x for x in nodes if x.op == "exp"], state=state)
        return np.asarray((values < FORMATS[self._precision].tiny).any(axis=0))


def _short_periods(model: _Map, images: list[np.ndarray], group: _Group) -> np.ndarray:
    returns = [model.are_equal(x, images[0], group.sources) for x in images[1:]]
    return np.select(returns, range(1, len(images)), 0)


def _long_periods(model: _Map, ends: np.ndarray, group: _Group) -> np.ndarray:
    """Among so many iterates one may come close by chance, so only exact returns count."""
    periods = np.zeros(ends.shape[1], int)
    state = ends
    for count in range(1, _LONG_CYCLE + 1):
        state = model.image(state)
        periods[(periods == 0) & (state == ends)[group.sources].all(axis=0)] = count
    return periods


def _periods(model: _Map, images: list[np.ndarray], group: _Group) -> np.ndarray:
    """Return after how many iterations the group repeats in each orbit, or 0."""
    ends = images[0]
    periods = _short_periods(model, images, group)
    if group.is_piecewise_linear:
        expands = abs(np.linalg.det(model.derivative(ends, group))) > 1 + 1e-6
        if len(cells := np.flatnonzero(expands & (periods == 0))):
            periods[cells] = _long_periods(model.of(cells), ends[:, cells], group)
    return periods


def _multipliers(model: _Map, ends: np.ndarray, group: _Group, period: int) -> np.ndarray:
    product = np.eye(len(group.members))
    state = ends
    for _ in range(period):
        product = np.nan_to_num(model.derivative(state, group) @ product)
        state = model.image(state)
    return np.asarray(abs(np.linalg.eigvals(product)))


def _arrives_by_rounding(model: _Map, group: _Group, period: int, repels: np.ndarray) -> np.ndarray:
    """Repeat the first iterations. `repels` marks the cycles that have no stable manifold, and
    decides for the orbits that arrive later."""
    found = repels.copy()
    is_open = np.ones(len(repels), bool)
    is_false = np.zeros(len(repels), bool)
    sizes = model.first.sizes(1.0)
    product = np.eye(len(group.members)) + np.zeros((len(repels), 1, 1))
    state = ahead = model.first.state
    for _ in range(period):
        ahead = model.image(ahead)
    for _ in range(_REPLAYED):
        arrives = is_open & model.are_equal(state, ahead, group.members)
        found[arrives] = is_false[arrives]
        is_open &= ~arrives
        if not is_open.any():
            break
        # This tells what an arrival in the next iteration would mean.
        product = model.derivative(state, group) @ product
        is_abrupt = (model.gaps(state, ahead) > _ABRUPT * sizes)[group.members].any(axis=0)
        is_false = is_abrupt & (abs(product).max(axis=(1, 2)) > _MOST_EXACT_GROWTH)
        is_false |= repels & model.underflows(state, group)
        state = model.image(state)
        ahead = model.image(ahead)
    return found


def collapsed(orbits: Ended) -> np.ndarray:
    """Mark the orbits of a map that rounding has put on an unstable cycle."""
    found = np.zeros(len(orbits.lost), bool)
    design = orbits.design
    groups = _groups(design.system.without_data)
    if not groups:
        return found
    model = _Map(orbits.first, design.precision)
    ends = orbits.record.last_state
    images = [ends]
    for _ in range(_SHORT_CYCLE):
        images.append(model.image(images[-1]))
    for group in groups:
        periods = _periods(model, images, group) * ~orbits.lost
        for period in np.unique(periods[periods > 0]):
            cells = np.flatnonzero(periods == period)
            sizes = _multipliers(model.of(cells), ends[:, cells], group, period)
            is_unstable = sizes.max(axis=1) > 1 + 1e-6
            if is_unstable.any():
                cells = cells[is_unstable]
                repels = sizes[is_unstable].min(axis=1) > 1
                found[cells] |= _arrives_by_rounding(model.of(cells), group, period, repels)
    return found
