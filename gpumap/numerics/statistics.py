"""Whether stored values could come from the same distributions as those computed again.

Each cell is compared with itself, so that the differences between cells hide nothing. If both
methods are right, a chaotic cell's stored value is as likely to be the larger as the smaller.
"""

import math

import numpy as np

from gpumap.numerics.comparison import Comparison
from gpumap.numerics.design import Arrays

_FALSE_ALARMS = 1e-3
"""At most this share of honest datasets is called different, by Hoeffding's inequality."""
FEWEST_FOR_SIGNS = 32
"""With fewer cells, hardly any run of signs is beyond chance."""
_OUTLYING_RANGES, _GROSS = 3.0, 0.3
"""An outlier is beyond its twins by so many times their range, and by this share of their size."""


def _is_beyond_chance(scores: np.ndarray, tests: int) -> bool:
    """Tell whether the sum is too large for scores whose signs are random."""
    spread = math.sqrt((scores**2).sum())
    return bool(abs(scores.sum()) > math.sqrt(2 * math.log(2 * tests / _FALSE_ALARMS)) * spread)


def is_shifted(first: np.ndarray, second: np.ndarray, apart: np.ndarray) -> bool:
    """The sign test and Wilcoxon's signed-rank test, on each column and on its absolute values.

    Only differences that are `apart` count, as no two methods are without a slight bias.
    """
    tests = 4 * first.shape[1]
    for a, b in ((first, second), (abs(first), abs(second))):
        gaps = np.nan_to_num(np.where(apart, (a - b) / (abs(a) + abs(b)), 0))
        for column in gaps.T:
            ordered = np.sign(sorted(column[column != 0], key=abs))
            ranked = ordered * np.arange(1, len(ordered) + 1)
            if _is_beyond_chance(ordered, tests) or _is_beyond_chance(ranked, tests):
                return True
    return False


def outliers(comparison: Comparison, stored: Arrays, twins: Arrays, count: int) -> np.ndarray:
    """The cells whose value lies far outside the range of their `count` twins."""
    own, others = comparison.columns(stored), comparison.columns(twins)
    shape = (-1, count, own.shape[1])
    is_apart = comparison.apart(own, others).reshape(shape).all(axis=1)
    low, high = others.reshape(shape).min(axis=1), others.reshape(shape).max(axis=1)
    margin = np.maximum(_OUTLYING_RANGES * (high - low), _GROSS * np.maximum(abs(low), abs(high)))
    own = own[::count]
    return np.asarray((is_apart & ((own < low - margin) | (own > high + margin))).any(axis=1))
