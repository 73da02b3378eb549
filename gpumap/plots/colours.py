"""Colour scales that show the regular islands and the chaotic sea at once."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import FuncNorm, Normalize

VALUE_COLOURS = "magma"
SPECIAL_COLOURS = {
    "not saturated": "#c4c9d1",
    "forbidden": "#ffffff",
    "escaped": "#56c5e8",
    "failed": "#2fb344",
    "unfinished": "#e6dcc3",
    "land": "#a3ab8e",
}
_DARK, _RED, _BRIGHT = "#1b1f4b", "#e8384f", "#f7e8a4"
AGREEMENT_COLOURS = {"all regular": _DARK, "indicators disagree": _RED, "all chaotic": _BRIGHT}
BY_MEANING = {
    **SPECIAL_COLOURS,
    **AGREEMENT_COLOURS,
    **{"regular": _DARK, "undecided": _RED, "chaotic": _BRIGHT},
    **{"completed": _DARK, "saturated": "#f98e52", "did not escape": "#c4c9d1", "none": _DARK},
}
_CODE_COLOURS = (
    "#ff6b57", "#4aa8ff", "#ffd23f", "#b07cff", "#3fd6c0", "#ff8fd0", "#c98b4b", "#b5e04a",
    "#2a5fc4", "#b3264f", "#0f7f73", "#ffe9d0",
)  # fmt: skip
_MIN_GROUP_SHARE = 0.02


def of_code(code: int) -> str:
    return _CODE_COLOURS[code % len(_CODE_COLOURS)]


def of_category(colour: str | int) -> str:
    return colour if isinstance(colour, str) else of_code(colour)


def _rounded(knots: np.ndarray) -> np.ndarray:
    """Each knot with just the digits that set it apart from its neighbours."""
    gaps = np.diff(knots)
    nearest = np.minimum(np.append(gaps, np.inf), np.insert(gaps, 0, np.inf))
    return np.array([round(x, -math.floor(math.log10(gap / 3))) for x, gap in zip(knots, nearest)])


def _knots(values: np.ndarray, verdicts: np.ndarray | None) -> np.ndarray:
    groups = [values] if verdicts is None else [values[verdicts == 0], values[verdicts == 1]]
    groups = [group for group in groups if len(group) > _MIN_GROUP_SHARE * len(values)]
    if len(groups) < 2:
        knots = np.quantile(values, [0.005, 0.1, 0.5, 0.9, 0.999])
    else:
        # Regular orbits differ little from each other, so each group gets its share of colours.
        lower, upper = sorted(groups, key=np.median)
        knots = np.append(
            np.quantile(lower, [0.01, 0.3, 0.7, 0.97]), np.quantile(upper, [0.15, 0.6, 0.98])
        )
    knots = np.unique(knots)
    distinct = np.diff(knots, prepend=-np.inf) > max(1e-4 * np.ptp(knots), 1e-9 * abs(knots).max())
    return np.asarray(knots[distinct])


def colour_scale(values: np.ndarray, verdicts: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
    """A piecewise linear norm through quantiles of the values, and the ticks at its corners."""
    finite = np.isfinite(values)
    if not finite.any():
        return Normalize(0, 1), np.array([])
    knots = _knots(values[finite], None if verdicts is None else verdicts[finite])
    if len(knots) < 2:
        margin = 0.05 * abs(knots[0]) or 1.0
        return Normalize(knots[0] - margin, knots[0] + margin), None
    knots = _rounded(knots) + 0.0
    # One more knot at each end lets values beyond the limits map beyond 0 and 1.
    outer = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    places = np.arange(len(outer), dtype=float)
    functions = (lambda x: np.interp(x, outer, places), lambda x: np.interp(x, places, outer))
    return FuncNorm(functions, knots[0], knots[-1]), knots
