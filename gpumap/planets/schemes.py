"""The splitting schemes, and how long a step each may take for a given tolerance."""

import json
from pathlib import Path

import numpy as np

from gpumap.planets.snapshot import PlanetarySnapshot

SCHEMES = json.loads(Path(__file__).with_name("splittings.json").read_text(encoding="utf-8"))
_ERRORS = {
    "saba1": (0.1, 2, 0.1, 2),
    "saba2": (0.01, 4, 0.03, 2),
    "saba3": (3e-4, 6, 0.02, 2),
    "saba4": (1e-5, 8, 0.01, 2),
    "aba1064": (1e-7, 10, 3e-5, 4),
    "sbab3": (4e-4, 6, 0.023, 2),
}
"""The relative error is near a eps x^m + b eps^2 x^n, for a step of x radians at pericentre and a
perturbation eps. These are (a, m, b, n). The powers are the schemes' orders. The factors err on the
safe side. On 200 random pairs of planets (masses 1e-6 to 1e-3, e up to 0.15) the median error is
0.04 to 0.5 of the estimate. An orbit that exceeds its tolerance is redone with a shorter step."""
FOR_ROUGH_RUNS = ("sbab3",)
"""It has the order of saba3 with one drift less, but was tried only at loose tolerances."""
WIDEST_FALL = 0.25
"""No step may take more radians than this of a circular orbit of one planet about another. The 200
random systems of tests/random_planets.py hold this limit and the next against IAS15."""
_LEEWAY = 10.0
"""A passage may err by so many times the tolerance before its orbit is redone."""


def widest_angle(scheme: str) -> float:
    """Beyond so many radians a step, a passage is not resolved at all."""
    return 0.75 + 0.25 * min(map(len, SCHEMES[scheme].values()))


def is_unfit(start: PlanetarySnapshot) -> np.ndarray:
    """Tell where Kepler orbits are a poor first approximation, or so eccentric that steps which
    resolve the pericentre are wasted everywhere else."""
    typical = np.minimum(start.rate, 2 * start.mean_motions.max(axis=0))
    return np.asarray((start.perturbation > 0.1) | (start.pericentre_rate > 300 * typical))


def passage_angle(scheme: str, size: np.ndarray, tolerance: float) -> np.ndarray:
    """The most radians of one body's passage by another that a step may take."""
    a, m, _, _ = _ERRORS[scheme]
    return np.asarray(
        np.minimum((_LEEWAY * tolerance / (a * size)) ** (1 / m), widest_angle(scheme))
    )


def natural_angle(scheme: str, size: np.ndarray, tolerance: float, is_rough: bool) -> np.ndarray:
    """Return the radians at pericentre of a step that meets the tolerance. `size` is the
    perturbation. A rough step leaves less room for an orbit to speed up before it is redone."""
    _, m, b, n = _ERRORS[scheme]
    room = max(_LEEWAY ** (1 / m), 1.5 if is_rough else 2)
    passage = passage_angle(scheme, size, tolerance) / room
    return np.asarray(np.minimum(passage, (tolerance / (b * size**2)) ** (1 / n)))


def fall_angle(scheme: str, tolerance: float) -> float:
    """The most radians of one planet's circular orbit about another that a step may take."""
    _, _, b, _ = _ERRORS[scheme]
    return float(min((100 * _LEEWAY * tolerance / b) ** 0.25, WIDEST_FALL))
