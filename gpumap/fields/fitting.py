"""The coefficients of a spline through a table, by SciPy.

Every point is a knot, and the knots go on beyond both ends, so all cells of an even axis have the
same basis functions. The spline is still SciPy's usual one, with not-a-knot ends.
"""

import math
from collections.abc import Sequence

import numpy as np

_REACH = 48
"""A point's influence falls by 0.43 or less with each cell, so beyond these it is below
rounding."""
_LINES_AT_ONCE = 1024
"""With more, LAPACK's solver leaves the cache, and starts threads that cost more than they gain."""


def wrapped_points(points: np.ndarray, extra: int) -> tuple[np.ndarray, np.ndarray]:
    """Continue a periodic axis, whose last point repeats its first, on both sides.

    Returns the points, and which of the given ones each stands for.
    """
    turns, index = np.divmod(np.arange(-extra, len(points) + extra), len(points) - 1)
    return points[index] + turns * (points[-1] - points[0]), index


def _knots(points: np.ndarray, order: int, is_periodic: bool) -> np.ndarray:
    if is_periodic:
        return wrapped_points(points, order)[0]
    steps, widths = np.arange(1, order + 1), np.diff(points)
    before, after = points[0] - widths[0] * steps[::-1], points[-1] + widths[-1] * steps
    return np.concatenate([before, points, after])


def _along_first_axis(
    points: np.ndarray, values: np.ndarray, order: int, is_periodic: bool
) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    # The conditions on the derivatives are well scaled only in cells of about unit width.
    points = (points - points[0]) / np.median(np.diff(points))
    if is_periodic:  # SciPy's periodic solver takes the other axes' lines one by one, in Python.
        longer, index = wrapped_points(points, _REACH)
        spline = make_interp_spline(longer, values[index], order, check_finite=False)
        first = _REACH - (order - 1) // 2
        return np.asarray(spline.c[first : first + len(points) + order - 1])
    if order == 1:
        return values
    ends, usual = [], None
    degree = min(order, len(points) - 1)  # A few points get one polynomial.
    for near, end in ((slice(_REACH), points[0]), (slice(-_REACH, None), points[-1])):
        if usual is None or len(points) > _REACH:
            usual = make_interp_spline(points[near], values[near], degree, check_finite=False)
        ends.append([(n, usual(end, n)) for n in range(1, (order + 1) // 2)])
    knots = _knots(points, order, is_periodic)
    return np.asarray(make_interp_spline(points, values, order, knots, ends, check_finite=False).c)


def coefficients(
    values: np.ndarray, points: Sequence[np.ndarray], order: int, periodic: Sequence[bool]
) -> np.ndarray:
    """Along a periodic axis the values need not repeat the first at the end; the points must."""
    for own, is_periodic in zip(points, periodic):
        lines = np.asarray(values, float).reshape(len(values), -1)
        fitted = np.empty((lines.shape[1], len(own) + order - 1))
        for first in range(0, len(fitted), _LINES_AT_ONCE):
            part = slice(first, first + _LINES_AT_ONCE)
            fitted[part] = _along_first_axis(own, lines[:, part], order, is_periodic).T
        values = fitted.reshape(*values.shape[1:], -1)
    return np.ascontiguousarray(values).ravel()


def cell_rows(points: np.ndarray, order: int, is_periodic: bool) -> np.ndarray:
    """The table that `Axis.uneven` describes."""
    from scipy.interpolate import BSpline

    count, cells = order + 1, np.arange(len(points) - 1)
    # Basis functions that are `count` apart never overlap, so one column can hold them all.
    columns = np.eye(count)[np.arange(len(points) + order - 1) % count]
    combs = BSpline(_knots(points, order, is_periodic), columns, order)
    powers = np.stack([combs(points[:-1], n) / math.factorial(n) for n in range(count)], axis=-1)
    own = powers[cells[:, None], (cells[:, None] + np.arange(count)) % count]
    return np.column_stack([points[:-1], 0 * cells, own.reshape(len(cells), -1)]).ravel()


def slopes_at(
    values: np.ndarray, points: Sequence[np.ndarray], order: int, places: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The gradient of the spline through a table without periodic axes, at these places."""
    from scipy.interpolate import NdBSpline

    found = coefficients(values, points, order, [False] * len(points))
    knots = tuple(_knots(own, order, False) for own in points)
    spline = NdBSpline(knots, found.reshape([len(own) + order - 1 for own in points]), order)
    return [spline(np.column_stack(places), nu=unit) for unit in np.eye(len(points), dtype=int)]
