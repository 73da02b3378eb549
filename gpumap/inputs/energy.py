"""Solves H = energy for one unknown, in many cells at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import Cells, System
from gpumap.inputs.coarse_roots import coarse_rising_root
from gpumap.inputs.derived import Derivation
from gpumap.inputs.roots import first_root, nearest_rising_root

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
    root = _quadratic_root(two_a, b, rest, energy, direction)
    # No energy reaches the pole of a barrier such as L²/R².
    return np.where(np.isfinite(rest), root, np.nan) if tests_roots else root


@np.errstate(all="ignore")
def solve_unknown(
    derivation: Derivation, known: Mapping[str, Any], count: int, direction: int
) -> np.ndarray:
    """The root that is nearest to zero on the side of `direction`; NaN where there is none."""
    name = str(derivation.unknown)
    unknown = derivation.symbols[name]
    hamiltonian = derivation.in_terms_of_unknown(derivation.system.energy)
    if unknown.value not in hamiltonian.symbols:
        raise InputError(f"grid.solve: the energy does not depend on '{name}'")
    energy = np.broadcast_to(known["energy"], count)

    def evaluate(nodes: Sequence[Node], values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        own = {x: value[cells] if np.ndim(value) else value for x, value in known.items()}
        return evaluate_arrays(nodes, derivation.inputs(own | {name: values}), len(cells))

    (slope,) = gradient(hamiltonian, [unknown])
    (curvature,) = gradient(slope, [unknown])
    if unknown.value in curvature.symbols or _has_corners(hamiltonian, unknown):
        return first_root(hamiltonian, unknown, evaluate, energy, direction)
    rest, b, two_a = evaluate([hamiltonian, slope, curvature], np.zeros(count), np.arange(count))
    both = direction * np.array([_quadratic_root(two_a, b, rest, energy, x) for x in (1, -1)])
    # Zero counts only where there is no other root, as for a start at rest.
    root = np.fmin(*np.where(both > 0, both, np.nan))
    root = np.where(np.isnan(root) & (both == 0).any(axis=0), 0.0, root)
    return np.where(np.isfinite(rest), direction * root + 0.0, np.nan)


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
