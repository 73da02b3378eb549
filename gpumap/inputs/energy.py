"""Solves H = energy for one momentum, in many cells at once."""

from collections.abc import Sequence

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import Cells, System
from gpumap.inputs.coarse_roots import coarse_rising_root
from gpumap.inputs.roots import nearest_rising_root

_ROUNDING = 4 * np.finfo(float).eps


def _has_corners(formula: Node, momentum: Node) -> bool:
    nodes = graph.ordered([formula])
    return any(x.op in graph.CORNER_FUNCTIONS and momentum.value in x.symbols for x in nodes)


@np.errstate(all="ignore")
def solve_momentum(
    system: System,
    index: int,
    start: Cells,
    energy: np.ndarray,
    direction: int,
    time: float,
    tests_roots: bool,
) -> np.ndarray:
    """The root at which dq/dt = dH/dp has the sign of `direction`; NaN where there is none."""
    hamiltonian = system.energy
    momentum = system.state[index]
    states, parameters = start
    (slope,) = gradient(hamiltonian, [momentum])
    (curvature,) = gradient(slope, [momentum])

    def evaluate(nodes: Sequence[Node], momenta: np.ndarray, cells: np.ndarray) -> np.ndarray:
        state = states.take(cells, axis=1)
        state[index] = momenta
        inputs = {
            "state": list(state),
            "parameter": list(parameters.take(cells, axis=1)),
            "time": [np.full(len(cells), time)],
        }
        return evaluate_arrays(nodes, inputs, len(cells))

    is_curved = momentum.value in curvature.symbols
    if tests_roots and (is_curved or _has_corners(hamiltonian, momentum)):
        rising = graph.scaled(direction, hamiltonian)
        return nearest_rising_root(rising, momentum, evaluate, direction * energy)
    if is_curved:
        return coarse_rising_root(
            lambda p, cells: direction * (evaluate([hamiltonian], p, cells)[0] - energy[cells]),
            lambda p, cells: evaluate([slope], p, cells)[0],
            len(energy),
        )
    state = [np.float64(0) if i == index else row for i, row in enumerate(states)]
    inputs = {"state": state, "parameter": list(parameters), "time": [np.float64(time)]}
    rest, b, two_a = evaluate_arrays([hamiltonian, slope, curvature], inputs, len(energy))
    return _quadratic_root(two_a, b, rest, energy, direction)


def _quadratic_root(
    two_a: np.ndarray, b: np.ndarray, rest: np.ndarray, energy: np.ndarray, direction: int
) -> np.ndarray:
    c = rest - energy
    discriminant = b * b - 2 * two_a * c
    rounding = _ROUNDING * (b * b + 2 * abs(two_a) * (abs(rest) + abs(energy)))
    velocity = direction * np.sqrt(
        np.where(discriminant >= -rounding, discriminant.clip(0), np.nan)
    )
    # Of the two forms of the root, take the one that does not cancel.
    root = np.where(velocity * b > 0, -2 * c / (b + velocity), (velocity - b) / two_a)
    root = np.where(two_a == 0, -c / b, root)
    return np.where(np.isfinite(root), root + 0.0, np.nan)
