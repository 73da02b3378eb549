"""Finds the values that a variable of a flow can never leave, such as 0 and 1 in x' = a x (1 - x).

A pair of variables may have such values together, as both parts of a complex amplitude have at 0.
The candidates come from the formulas, and are tried at scattered states and parameters.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.equations import Equations, equations_of
from gpumap.formula.graph import Node
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.system import Cells, System
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.numerics.terms import sizes_of_terms

_USUAL_VALUES = 0.0, 1.0, -1.0, math.pi, -math.pi, 2 * math.pi
_SAMPLES = 8
_ROUNDING = 8 * np.finfo(float).eps
_MOST_VARIABLES_FOR_PAIRS = 8
_MOST_ZEROED_PARAMETERS = 32


class InvariantValue(NamedTuple):
    members: tuple[int, ...]
    """One variable, or a pair."""
    values: tuple[Node, ...]
    """A formula of the parameters for each."""
    rate: Node
    """At these values, a small distance from them grows at this rate. For a pair it is the mean
    of two rates, so that the distance grows no slower."""


def _is_pattern(node: Node) -> bool:
    """A wave of anything but a plain angle has a row of zeros, as the walls of a cellular flow are.
    Watching them would slow its short orbits by a tenth."""
    return node.op in ("sin", "cos") and node.args[0].op != "symbol"


def _candidates(equations: Equations, index: int) -> list[Node]:
    """Return the usual values, and the zero of each part that is linear in this variable alone."""
    variable = graph.symbol("state", index)
    nodes = graph.ordered([equations.right_sides[index]], _is_pattern)
    found = [graph.const(x) for x in _USUAL_VALUES if variable in nodes]
    for node in nodes:
        others = {x for x in node.symbols if x[0] not in ("parameter", "constant")}
        if node.op == "sum" and others == variable.symbols:
            (slope,) = gradient(node, [variable])
            if not slope.varies and slope != graph.ZERO:
                (offset,) = graph.substitute([node], {variable: graph.ZERO})
                found.append(graph.product(graph.scaled(-1, offset), graph.reciprocal(slope)))
    return list(dict.fromkeys(found))


def _rate(equations: Equations, members: tuple[int, ...]) -> Node:
    return graph.combine(
        (factor / len(members), graph.ONE if entry is None else equations.entries[entry])
        for i in members
        for column, factor, entry in equations.jacobian[i]
        if column == i
    )


def _scattered(system: System) -> Snapshot:
    """Each set of parameters has some states and times. All sets but the first have one parameter
    at zero, as a rate of immigration may be."""
    random = np.random.default_rng(0)
    count = len(system.parameters)
    is_kept = 1 - np.eye(count, min(count, _MOST_ZEROED_PARAMETERS) + 1, 1)
    parameters = (random.uniform(0.3, 0.9, (count, 1)) * is_kept).repeat(_SAMPLES, axis=1)
    states = random.uniform(0.1, 0.9, (system.size, parameters.shape[1]))
    times = np.resize(np.geomspace(0.37, 4.1e4, _SAMPLES), parameters.shape[1])
    return snapshot(system, Cells(states, parameters), times)


def _may_attract_and_repel(model: Snapshot, candidate: InvariantValue) -> bool:
    """With a constant rate, an orbit that has come close never leaves again."""
    members = list(candidate.members)
    state = model.state.copy()
    state[members] = model.evaluate(list(candidate.values))
    right_sides = [model.equations.right_sides[i] for i in members]
    speeds = abs(model.evaluate(right_sides, state=state))
    terms = model.evaluate(sizes_of_terms(tuple(right_sides), ("state",)), state=state)
    stays = (speeds <= _ROUNDING * np.nan_to_num(terms, posinf=0.0)).all(axis=0)
    if not (is_invariant := stays.reshape(-1, _SAMPLES).all(axis=1)).any():
        return False
    rates = model.evaluate([candidate.rate], state=state).reshape(-1, _SAMPLES)
    varies = np.ptp(rates, axis=1) > 1e-9 * abs(rates).max(axis=1)
    return bool((is_invariant & (varies | candidate.rate.uses("side"))).any())


def _pairs(equations: Equations, free: list[int]) -> Iterator[tuple[int, int]]:
    """Return the pairs of these variables that drive each other."""
    if len(equations.right_sides) <= _MOST_VARIABLES_FOR_PAIRS:
        drivers = [{x.column for x in row} for row in equations.jacobian]
        yield from ((i, j) for i, j in combinations(free, 2) if i in drivers[j] and j in drivers[i])


@lru_cache(maxsize=64)
def invariant_values(system: System) -> list[InvariantValue]:
    """Return those that may attract for some time, and repel later."""
    if system.is_map or system.is_mechanical or not kernel_traits(system).has_fading_variables:
        return []
    equations = equations_of(system)
    if equations.tables:
        return []
    free = [i for i, x in enumerate(system.state) if all(y.state[i] == x for y in system.resets)]
    found: list[InvariantValue] = []

    def look_at(members: tuple[int, ...]) -> None:
        rate = _rate(equations, members)
        if rate.varies or rate.uses("side"):
            choices = product(*(_candidates(equations, i) for i in members))
            candidates = (InvariantValue(members, values, rate) for values in choices)
            found.extend(x for x in candidates if _may_attract_and_repel(model, x))

    with np.errstate(all="ignore"):
        model = _scattered(system)
        for index in free:
            look_at((index,))
        single = {x.members[0] for x in found}
        for pair in _pairs(equations, [i for i in free if i not in single]):
            look_at(pair)
    return found
