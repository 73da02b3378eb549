"""A colour scale that shows the regular islands and the chaotic sea at once.

It is linear between a few round knots, and each stretch gets an equal share of the colours. The
knots start at quantiles of the values. A stretch that holds only noise joins its neighbour.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.ticker import MaxNLocator

_MIN_GROUP_SHARE = 0.02
_MOST_VALUES = 40_000
"""So many cells tell the quantiles well enough."""
_NOISE = 0.35
"""A stretch is noise if its cells differ from their neighbours by more than this share of it."""
_NOISE_AROUND_ZERO = 0.01


def _quantile_knots(values: np.ndarray, verdicts: np.ndarray, are_points: bool) -> np.ndarray:
    groups = [values[verdicts == 0], values[verdicts == 1]]
    if are_points and len(groups[0]) and len(groups[1]):
        # Among points, the small differences between regular orbits draw no structure.
        ends = np.quantile(groups[0], [0.01, 0.99]), np.quantile(groups[1], [0.02, 0.5, 0.98])
        return np.unique(np.concatenate(ends))
    groups = [group for group in groups if len(group) > _MIN_GROUP_SHARE * len(values)]
    if len(groups) < 2:
        return np.unique(np.quantile(values, [0.005, 0.1, 0.5, 0.9, 0.999]))
    # Regular orbits differ little from each other, so each group gets its share of colours.
    lower, upper = sorted(groups, key=np.median)
    shares = np.quantile(lower, [0.01, 0.3, 0.7, 0.97]), np.quantile(upper, [0.15, 0.6, 0.98])
    return np.unique(np.concatenate(shares))


def _roughness(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """By how much these cells differ from their next neighbours. Scattered points have none."""
    if values.ndim < 2:
        return np.zeros(len(chosen))
    rows, columns = np.unravel_index(chosen, values.shape)
    padded = np.pad(values, (0, 1), constant_values=np.nan)
    own, below, beside = padded[rows, columns], padded[rows + 1, columns], padded[rows, columns + 1]
    return np.asarray(np.fmax(abs(below - own), abs(beside - own)))


def _without_noise(knots: np.ndarray, values: np.ndarray, roughness: np.ndarray) -> np.ndarray:
    """A stretch must also be wide enough to show in three digits, unless the whole range is not."""
    whole = float(np.ptp(knots))
    while len(knots) > 2:
        widths = np.diff(knots)
        stretch = np.searchsorted(knots, values) - 1
        noise = [
            np.median(own) if len(own := roughness[stretch == i]) else 0 for i in range(len(widths))
        ]
        digits = np.minimum(6e-3 * np.maximum(abs(knots[1:]), abs(knots[:-1])), whole / 30)
        excess = np.maximum(np.array(noise) / _NOISE, np.maximum(digits, 1e-4 * whole)) / widths
        excess[widths > whole / 5] = 0
        if excess[worst := int(np.argmax(excess))] <= 1:
            break
        beside = np.pad(widths, 1, constant_values=np.inf)
        knots = np.delete(knots, worst + (beside[worst + 2] < beside[worst]))
    return knots


def _roundest(value: float, slack: float) -> float:
    """The number with the fewest digits within this distance."""
    power = math.ceil(math.log10(abs(value) + slack))
    while True:
        for step in (10.0**power * x for x in (1, 0.5, 0.2)):
            if abs((found := round(value / step) * step) - value) <= slack:
                return float(f"{found:.14g}") + 0.0
        power -= 1


def _is_nearly_even(knots: np.ndarray) -> bool:
    return bool(np.diff(knots).min() > 0.4 * np.diff(knots).mean())


def _norm_through(knots: np.ndarray) -> FuncNorm:
    # One more knot at each end lets values beyond the limits map beyond 0 and 1.
    outer = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    places = np.arange(len(outer), dtype=float)
    functions = (lambda x: np.interp(x, outer, places), lambda x: np.interp(x, places, outer))
    return FuncNorm(functions, knots[0], knots[-1])


def signed_scale(maps: Sequence[np.ndarray]) -> tuple[Any, Any]:
    """Return a norm with a knot at 0, and its knots. Each side is linear, and one that holds only
    the noise around 0 gets no colours."""
    known = np.concatenate([x[np.isfinite(x)] for x in maps])
    depth, height = (
        float(np.quantile(side, share)) if len(side) else 0.0
        for side, share in ((-known[known < 0], 0.95), (known[known > 0], 0.99))
    )
    least = _NOISE_AROUND_ZERO * max(depth, height)
    sides = [
        sign * _roundest(end, 0.2 * end) * np.array([0.5, 1])
        for sign, end in ((-1, depth), (1, height))
        if end > least
    ]
    knots = np.sort(np.concatenate([[0.0], *sides] if sides else [[-1.0, 0.0, 1.0]]))
    return _norm_through(knots), knots


def _sample(values: np.ndarray, verdicts: np.ndarray | None, most: int) -> np.ndarray:
    """Return some cells' values, their roughness and their verdicts."""
    chosen = np.flatnonzero(np.isfinite(values))
    if len(chosen) > most:
        chosen = np.random.default_rng(0).choice(chosen, most)
    roughness = np.nan_to_num(_roughness(values, chosen), posinf=0)
    judged = np.full(len(chosen), np.nan) if verdicts is None else verdicts.flat[chosen]
    return np.array([values.flat[chosen], roughness, judged])


def colour_scale(
    maps: Sequence[np.ndarray], verdicts: Sequence[np.ndarray | None]
) -> tuple[Any, Any]:
    """Return the norm for all these maps, and its ticks unless matplotlib's own will do. A norm
    that is not linear has its ticks at its knots."""
    samples = (_sample(*pair, _MOST_VALUES // len(maps)) for pair in zip(maps, verdicts))
    known, roughness, judged = np.concatenate(list(samples), axis=1)
    if not len(known):
        return Normalize(0, 1), np.array([])
    knots = _quantile_knots(known, judged, are_points=maps[0].ndim == 1)
    if np.ptp(knots) <= 1e-9 * abs(knots).max():
        margin = 0.05 * abs(knots[0]) or 1.0
        return Normalize(knots[0] - margin, knots[0] + margin), None
    knots = _without_noise(knots, known, roughness)
    gaps = np.diff(knots)
    if _is_nearly_even(knots):
        low, high = (_roundest(x, 0.04 * gaps.sum()) for x in knots[[0, -1]])
        ticks = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        return Normalize(low, high), ticks[abs(ticks - (low + high) / 2) <= 0.500001 * (high - low)]
    nearest = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    # A knot stays near its value, as a wide stretch may have all its cells at one end.
    slacks = np.minimum(0.3 * nearest, np.maximum(0.25 * abs(knots), 0.3 * gaps.min()))
    knots = np.array(list(map(_roundest, knots, slacks)))
    return _norm_through(knots), knots
