"""Initial deviation vectors.

Sums here run over Python lists of rows: NumPy's reductions round differently for different
tile sizes, and an orbit's result must not depend on its tile.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Each column at unit length; NaN where it is zero."""
    scaled = vectors / abs(vectors).max(axis=0)
    return np.asarray(scaled / np.sqrt(dot(scaled, scaled)))


def _orthonormal(candidates: Iterable[Sequence[float] | np.ndarray], size: int) -> np.ndarray:
    """Gram-Schmidt in order, passing over candidates that add no direction."""
    basis: list[np.ndarray] = []
    for candidate in candidates:
        vector = unit(np.array(candidate, float))
        for earlier in 2 * basis:
            vector = vector - math.fsum(vector * earlier) * earlier
        if abs(vector).max() > 1e-10:
            basis.append(unit(vector))
        if len(basis) == size:
            break
    return np.array(basis)


@cache
def generic_basis(size: int) -> np.ndarray:
    """A fixed basis with no special direction, from the fractional parts of square roots."""
    roots = np.sqrt(np.arange(2 * size * size) * 7.0 + 3) * 1000
    return _orthonormal((roots % 1 - 0.5).reshape(-1, size), size)


def fixed_basis(choice: str | list[list[float]], size: int) -> np.ndarray:
    if isinstance(choice, str):
        return np.eye(size) if choice == "canonical" else generic_basis(size)
    return _orthonormal([*choice, *generic_basis(size)], size)


def gradient_basis(gradient: np.ndarray, count: int) -> np.ndarray:
    """`count` vectors an orbit: the generic basis, reflected to start with the gradient."""
    basis = generic_basis(len(gradient))[:, :, None]
    normal = unit(gradient)
    normal = np.where(np.isfinite(normal).all(axis=0), normal, basis[0])
    # Keeping one sign nearly everywhere avoids a seam across the portrait.
    mirror = normal + np.where(dot(normal, basis[0]) > -0.999, 1, -1) * basis[0]
    factor = 2 / dot(mirror, mirror)
    others = [vector - factor * dot(mirror, vector) * mirror for vector in basis[1:count]]
    return np.array([normal, *others])
