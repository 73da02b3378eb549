"""Solves H = energy for one momentum, in many cells at once."""

from collections.abc import Callable

import numpy as np

from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import Cells, System

_ROUNDING = 4 * np.finfo(float).eps
_MAGNITUDES = np.concatenate(
    [10.0 ** np.arange(-60, -3), np.geomspace(1e-3, 1e3, 97), 10.0 ** np.arange(4, 61)]
)
Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Values from (momenta, indices of the cells)."""


def solve_momentum(
    system: System,
    index: int,
    start: Cells,
    energy: np.ndarray,
    direction: int,
    time: float,
) -> np.ndarray:
    """The root at which dq/dt = dH/dp has the sign of `direction`; NaN where there is none."""
    hamiltonian = system.energy
    momentum = system.state[index]
    states, parameters = start
    (slope,) = gradient(hamiltonian, [momentum])
    (curvature,) = gradient(slope, [momentum])

    def function(node: Node) -> Function:
        def at(momenta: np.ndarray, cells: np.ndarray) -> np.ndarray:
            state = states.take(cells, axis=1)
            state[index] = momenta
            inputs = {
                "state": list(state),
                "parameter": list(parameters.take(cells, axis=1)),
                "time": [np.full(len(cells), time)],
            }
            return evaluate_arrays([node], inputs, len(cells))[0]

        return at

    with np.errstate(all="ignore"):
        if momentum.value in curvature.symbols:
            value = function(hamiltonian)
            rate = function(slope)
            return _search(
                lambda p, cells: direction * (value(p, cells) - energy[cells]), rate, len(energy)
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


def _bisect(function: Function, low: np.ndarray, high: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if not len(cells):
        return low
    negative = function(low, cells) <= 0
    for _ in range(60):
        middle = (low + high) / 2
        like_low = (function(middle, cells) <= 0) == negative
        low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
    return low


def _search(residual: Function, slope: Function, count: int) -> np.ndarray:
    """The rising root nearest to zero. Intervals are split at extrema, to part close roots."""
    roots = np.full(count, np.nan)
    cells = np.arange(count)
    nodes = np.concatenate([-_MAGNITUDES[::-1], [0.0], _MAGNITUDES])
    low = np.full(count, nodes[0])
    low_value = residual(low, cells)
    low_slope = slope(low, cells)
    for node in nodes[1:]:
        high = np.full(count, node)
        high_value = residual(high, cells)
        high_slope = slope(high, cells)
        middle = high.copy()
        middle_value = high_value.copy()
        turning = np.flatnonzero(np.sign(low_slope) * np.sign(high_slope) < 0)
        middle[turning] = _bisect(slope, low[turning], high[turning], turning)
        middle_value[turning] = residual(middle[turning], turning)
        for left, right, rises in (
            (low, middle, (low_value <= 0) & (middle_value > 0)),
            (middle, high, (middle_value <= 0) & (high_value > 0)),
        ):
            found = np.flatnonzero(rises)
            root = _bisect(residual, left[found], right[found], found)
            roots[found] = np.where(abs(roots[found]) <= abs(root), roots[found], root)
        low = high
        low_value = high_value
        low_slope = high_slope
    return roots
