"""What in a field's data is probably no data: undeclared fill values, and holes in time."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_USUAL_FILL_VALUES = (-999.0, -9999.0, -99999.0, -32767.0, -32768.0, 1e20, -1e20, -1e34, 1e35)
"""These are warned of even if they occur only once, or lie near the other values."""
_FAR = 5.0
"""A fill value lies so many times the range of the other values away from them."""
_FAR_FROM_CONSTANT = 100.0
_LONGEST_STEP = 1.5
"""A step in time of more than so many usual ones is a gap."""
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 6, 3
"""The usual step is taken from so many on each side. Fewer than these make no new cadence."""
_GAPS_NAMED = 5


def _stands_apart(end: float, others: tuple[float, float]) -> bool:
    low, high = others
    reach = _FAR * (high - low) or _FAR_FROM_CONSTANT * max(abs(low), 1.0)
    return max(low - end, end - high) > reach


def fill_warnings(values: np.ndarray) -> list[str]:
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    marks = [x for x in _USUAL_FILL_VALUES if values.dtype.type(x) in ends]
    repeated = [float(x) for x in ends if np.count_nonzero(values == x) > 1]
    if repeated and not marks:
        # Both ends are left out, as each may be a fill value.
        is_inner = (values > ends[0]) & (values < ends[1])
        low = float(values.min(where=is_inner, initial=np.inf))
        high = float(values.max(where=is_inner, initial=-np.inf))
        if low >= high:
            low = high = low if low == high else float(min(ends, key=abs))
        marks = [x for x in repeated if abs(x) > 1e29 or _stands_apart(x, (low, high))]
    return [
        f"the value {x:g} is taken as data; if it marks a gap, make it NaN"
        for x in dict.fromkeys(marks)
    ]


def _usual_before(steps: np.ndarray) -> np.ndarray:
    """Return the lower median of the steps before each one, or NaN where those are too few."""
    padded = np.append(np.full(_NEIGHBOURS, np.inf), steps[:-1])
    near = np.sort(sliding_window_view(padded, _NEIGHBOURS), axis=1)
    counts = np.isfinite(near).sum(axis=1)
    usual = near[np.arange(len(steps)), (counts - 1) // 2]
    return np.where(counts >= _FEWEST_NEIGHBOURS, usual, np.nan)


def _gaps_in(times: np.ndarray) -> np.ndarray:
    """A gap is long against the steps on both sides. So a forecast that goes on at longer
    intervals has none."""
    steps = np.diff(times)
    usual = np.fmax(_usual_before(steps), _usual_before(steps[::-1])[::-1])
    usual = np.where(np.isnan(usual), np.quantile(steps, 0.5, method="lower"), usual)
    if len(steps) > 2 * _NEIGHBOURS and np.isclose(steps[1:], steps[:-1], 0.15, 0).mean() < 0.4:
        # Times without a cadence, such as those of observations, often have a long step.
        usual = np.maximum(usual, 2 * np.quantile(steps, 0.9))
    return np.flatnonzero(steps > _LONGEST_STEP * usual)


def gap_warnings(times: np.ndarray, is_in_seconds: bool, where: Callable[[int], str]) -> list[str]:
    """`where` describes the place between the time with this number and the next."""

    def length(time: float) -> str:
        if not is_in_seconds:
            return f"{time:g}"
        return f"{time / 86400:g} days" if time >= 172800 else f"{time / 3600:g} h"

    found = _gaps_in(times)
    gaps = [f"{length(times[i + 1] - times[i])} {where(i)}" for i in found[:_GAPS_NAMED]]
    if len(found) > _GAPS_NAMED:
        gaps.append(f"and {len(found) - _GAPS_NAMED} more")
    return [f"the data leaves a gap in time, which is interpolated: {'; '.join(gaps)}"][: len(gaps)]


def blank_warnings(values: np.ndarray, time_axis: int, where: Callable[[int], str]) -> list[str]:
    """`where` describes the time with this number."""
    others = tuple(i for i in range(values.ndim) if i != time_axis)
    blank = np.flatnonzero(np.isnan(values).all(axis=others)) if others else np.zeros(0, int)
    return [f"every value is missing at {len(blank)} time(s), first {where(i)}" for i in blank[:1]]
