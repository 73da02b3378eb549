"""The search for the energy's root of the runs that began without the rule `tests_labels`.

It misses a root beside the end of a domain, and takes a pole for one. A stored run needs it to get
the starts that it began with.
"""

from collections.abc import Callable

import numpy as np

from gpumap.inputs.roots import HALVINGS, MAGNITUDES

Function = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Values from (momenta, indices of the cells)."""


def _bisect(function: Function, low: np.ndarray, high: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if not len(cells):
        return low
    negative = function(low, cells) <= 0
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        like_low = (function(middle, cells) <= 0) == negative
        low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
    return low


def coarse_rising_root(residual: Function, slope: Function, count: int) -> np.ndarray:
    """The rising root nearest to zero. Intervals are split at extrema, to part close roots."""
    roots = np.full(count, np.nan)
    cells = np.arange(count)
    nodes = np.concatenate([-MAGNITUDES[::-1], [0.0], MAGNITUDES])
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
