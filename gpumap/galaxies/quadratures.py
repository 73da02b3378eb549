"""Two potentials that are integrals, worked out here since galpy's own way does not suit a table.

galpy takes a millisecond for one point of a Ferrers bar, and its double exponential disc loses all
digits near the axis. Both are in natural units, at unit amplitude, and take points as columns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erfc, erfcx

from gpumap.galaxies.sampling import AtPoints


def ferrers(bar: Any, points: np.ndarray) -> np.ndarray:
    """The integral over the confocal ellipsoids that enclose the point, by Gauss's rule."""
    axes = bar._a2 * np.array([1, bar._b2, bar._c2])[:, None]
    squares = points**2
    # Newton's method rises steadily to the confocal ellipsoid through a point outside.
    lowest = (squares.sum(axis=0) - axes.max()).clip(0)
    for _ in range(12):
        shares = squares / (axes + lowest)
        slope = (shares / (axes + lowest)).sum(axis=0)
        lowest = lowest + (shares.sum(axis=0) - 1).clip(0) / slope.clip(1e-300)
    # In u = sqrt((lowest + least) / (tau + least)) the range is finite. The sine packs the nodes
    # towards the surface, where the integrand is not smooth if n is no whole number.
    nodes, weights = np.polynomial.legendre.leggauss(36)
    angle, reach = np.pi / 4 * (nodes[:, None] + 1), lowest + axes.min()
    u = np.sin(angle)
    lengths = (axes - axes.min())[:, None] + reach / u**2
    depth = (1 - (squares[:, None] / lengths).sum(axis=0)).clip(0) ** (bar.n + 1)
    integrand = depth / np.sqrt(lengths.prod(axis=0)) * 2 * reach / u**3 * np.cos(angle)
    scale = np.pi * bar._rhoc_M / (bar.n + 1) * np.sqrt(axes.prod())
    return np.asarray(-scale * np.pi / 4 * weights @ integrand)


def _smoothed_side(beta: float, s: np.ndarray, z: np.ndarray) -> np.ndarray:
    """exp(b^2 - beta z) erfc(b - s z) with b = beta / 2s, in a form that cannot overflow."""
    b = beta / (2 * s)
    x = b - s * z
    near = erfcx(x.clip(0)) * np.exp(-((s * z) ** 2))
    return np.where(x > 0, near, erfc(x) * np.exp((b * b - beta * z).clip(max=0)))


def double_exponential(disc: Any, points: np.ndarray) -> np.ndarray:
    """The density is exp(-alpha R - beta |z|).

    1/r is an integral of Gaussians exp(-s^2 r^2) over s, and exp(-alpha R) one of exp(-w R^2) over
    w. Their convolutions are known, and the trapezoid rule in ln s and ln w is exact to rounding.
    """
    alpha, beta = float(disc._alpha), float(disc._beta)
    s = alpha * np.exp(np.arange(-42, 18 + np.log(1 + beta / alpha), 0.15))[:, None]
    w = alpha**2 * np.exp(np.arange(-5.5, 26, 0.25))
    weights = 0.25 * alpha / (2 * np.sqrt(np.pi * w)) * np.exp(-(alpha**2) / (4 * w))
    radii, places = np.unique(np.hypot(*points[:2]), return_inverse=True)
    heights, decays = weights * np.pi / (w + s**2), w * s**2 / (w + s**2)
    across = np.array([(heights * np.exp(-decays * radius**2)).sum(axis=1) for radius in radii])
    upward = _smoothed_side(beta, s, points[2]) + _smoothed_side(beta, s, -points[2])
    return np.asarray(-0.15 * (across[places].T * upward).sum(axis=0))


QUADRATURES: dict[str, Callable[[Any, np.ndarray], np.ndarray]] = {
    "FerrersPotential": ferrers,
    "DoubleExponentialDiskPotential": double_exponential,
}


def gradient_of(potential: AtPoints) -> AtPoints:
    """By central differences, which are good to about eight digits."""

    def gradient(points: np.ndarray) -> np.ndarray:
        steps = 5e-5 * np.linalg.norm(points, axis=0)
        shifts = np.eye(3)[:, :, None] * steps
        return np.array([potential(points + x) - potential(points - x) for x in shifts]) / (
            2 * steps
        )

    return gradient
