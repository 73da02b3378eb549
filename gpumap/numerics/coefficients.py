"""The coefficients of the integration methods, defined once for both back ends."""

import json
import math
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path

_DATA = json.loads(Path(__file__).with_name("coefficients.json").read_text(encoding="utf-8"))

DOPRI8_A = [[Fraction(entry) for entry in row] for row in _DATA["dopri8"]["a"]]
DOPRI8_B = [Fraction(entry) for entry in _DATA["dopri8"]["b8"]]
DOPRI8_C = [sum(row, Fraction(0)) for row in DOPRI8_A]
DOPRI8_ERROR = [b - Fraction(low) for b, low in zip(DOPRI8_B, _DATA["dopri8"]["b7"], strict=True)]


def _squared(weights: list[Fraction]) -> list[Fraction]:
    """The weights times the matrix A."""
    rows = list(zip(weights, DOPRI8_A))
    return [sum((w * row[j] for w, row in rows[j + 1 :]), Fraction(0)) for j in range(len(weights))]


# The same method for q'' = F(q, t), with the momenta's stages eliminated.
NYSTROM_A = [_squared(row) for row in DOPRI8_A]
NYSTROM_B = _squared(DOPRI8_B)
NYSTROM_ERROR = _squared(DOPRI8_ERROR)

KICKS: list[float] = _DATA["srkn11b"]["kick"]
DRIFTS: list[float] = _DATA["srkn11b"]["drift"]

# Step control. Kernels of both back ends read these by name.
SAFETY = 0.9
MAX_GROWTH = 4.0
MAX_SHRINKAGE = 0.2
UNDERFLOW_SHARE = 2.0**-51
"""A step shorter than this share of the time since the last sample fails the orbit."""
ESCAPE_RESOLUTION = 1e-9
"""The share of the sample interval to which adaptive methods locate an escape."""
STEPS_PER_CHECK = 16
"""The most symplectic steps between two checks of the energy."""
ROUNDING_VARIANCE = 16 * 2.0**-104
"""What one symplectic step's rounding may add to the squared energy error, at six sigma."""
REORTHOGONALISE = 1e-4
"""Gram-Schmidt is repeated for a vector that keeps less than this share of its squared norm."""
MAX_PASSES = 6
TINY = 1e-300


def square_bound(vectors: int) -> float:
    """How far a squared norm may stray from 1, so that the product of all stays in range."""
    return 2.0 ** min(40, 800 // max(vectors, 1))


def taylor_order(log_tolerance: float) -> int:
    """Jorba and Zou's order for ln(tolerance), plus 3 or 4 to make it even.

    The longer steps of a higher order spread each step's overhead.
    """
    return (math.ceil(1 - log_tolerance / 2) + 4) // 2 * 2


def extrapolation_columns(tolerance: float) -> int:
    return 4 if tolerance > 1e-7 else 5 if tolerance > 1e-10 else 6


def _weights_at_zero(substeps: list[int]) -> list[Fraction]:
    return [
        math.prod((Fraction(n * n, n * n - m * m) for m in substeps if m != n), start=Fraction(1))
        for n in substeps
    ]


def extrapolation(columns: int) -> tuple[Sequence[Fraction | int], ...]:
    """Substeps of each midpoint rule, and their weights in the result and in its error."""
    substeps = [2 * (column + 1) for column in range(columns)]
    weights = _weights_at_zero(substeps)
    lower = [Fraction(0), *_weights_at_zero(substeps[1:])]
    return substeps, weights, [a - b for a, b in zip(weights, lower, strict=True)]
