"""Finds the period of an axis that wraps. Data may repeat its first point at the end, or not."""

import math
from collections.abc import Callable

import numpy as np

from gpumap.errors import InputError

_FULL_TURNS = (360.0, 2 * math.pi)
_ROUGHEST_SEAM = 10.0
"""A seam is warned of if the data bends there by this many times as much as anywhere else."""


def _bend(rows: np.ndarray, order: int) -> float:
    return float(np.nanmax(abs(np.diff(rows, order, axis=0)), initial=0.0))


def _bend_at_seam(values: np.ndarray, repeats: bool, order: int) -> float:
    own = values[:-1] if repeats else values
    return _bend(own[np.arange(-order, order) % len(own)].astype(float), order)


def fills_circle(longitudes: np.ndarray) -> bool:
    """Some products go on beyond one turn, as OSCAR does from 20 to 420 degrees."""
    span, widths = float(np.ptp(longitudes)), np.diff(longitudes)
    return len(widths) > 2 and 360 - 1.5 * max(widths[0], widths[-1]) < span <= 540


def find_period(read: Callable[[], np.ndarray], points: np.ndarray, is_longitude: bool) -> float:
    """`read` returns the values, with the periodic axis first."""
    span, widths = float(np.ptp(points)), np.diff(points)
    closed = span + float(widths[0] + widths[-1]) / 2
    for turn in _FULL_TURNS:
        if min(abs(span - turn), abs(closed - turn)) < 0.01 * widths.min():
            return turn
    if is_longitude:
        if closed < 360 - 2 * widths.max():
            raise InputError(f"the longitudes cover only {span:g} degrees, so they do not wrap")
        return 360.0
    values = read()
    size = float(np.nanmax(abs(values)))
    ends, next_to_ends = (
        np.allclose(values[i], values[-1 - i], 0, 1e-6 * size, equal_nan=True) for i in (0, 1)
    )
    if ends and next_to_ends:
        # Data that is symmetric about the seam has equal ends even if they are different points.
        ends = _bend_at_seam(values, True, 4) <= _bend_at_seam(values, False, 4)
    return span if ends else closed


def has_rough_seam(values: np.ndarray) -> bool:
    """`values` cover one period, without a repeated end."""
    floor = 1e-9 * float(np.nanmax(abs(values)))
    return _bend_at_seam(values, False, 2) > _ROUGHEST_SEAM * _bend(values, 2) + floor
