"""Initial deviation vectors.

Sums here run over Python lists of rows: NumPy's reductions round differently for different
tile sizes, and an orbit's result must not depend on its tile.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from gpumap.formula.rows import Arithmetic, on_rows
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import scale_of
from gpumap.numerics.record import HostControls
from gpumap.numerics.snapshot import Snapshot


class Followed(NamedTuple):
    """The bodies whose deviations a run follows. Without names, those are all."""

    names: tuple[str, ...]
    first: tuple[int, ...]
    """Their components, in which the first vectors lie."""
    kept: tuple[int, ...]
    """The components in which a vector may have a part."""


def given_scales(design: Design, controls: HostControls) -> np.ndarray:
    return np.array([controls[scale_of(i)] for i in range(design.size)])


def scales_of(design: Design, controls: HostControls, start: Snapshot) -> np.ndarray:
    """Return the size in which each component's deviation is measured, with one row a component."""
    return np.asarray(given_scales(design, controls)[:, None] / start.lengths)


def dot(left: Iterable[Any], right: Iterable[Any]) -> Any:
    return sum(a * b for a, b in zip(left, right, strict=True))


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return each column at unit length, or NaN where it is zero."""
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


def fixed_basis(choice: str | list[list[float]], scales: np.ndarray) -> np.ndarray:
    """Return the basis that the user chose, in units of the scales."""
    size = len(scales)
    if isinstance(choice, str):
        return np.eye(size) if choice == "canonical" else generic_basis(size)
    return _orthonormal([*(np.array(choice) / scales), *generic_basis(size)], size)


def _reflect(arithmetic: Arithmetic, fixed: Any, gradient: list[Any]) -> list[Any]:
    """The components of the unit gradient, and then of the basis, reflected so that `pole` points
    along the gradient or against it."""
    basis, pole = fixed
    largest = reduce(arithmetic.maximum, map(abs, gradient))
    scaled = [x / largest for x in gradient]
    length = arithmetic.sqrt(dot(scaled, scaled))
    normal = [arithmetic.where(length < math.inf, x / length, y) for x, y in zip(scaled, pole)]
    # Keeping one sign nearly everywhere avoids a seam across the portrait.
    sign = arithmetic.where(dot(normal, pole) > -0.999, 1.0, -1.0)
    mirror = [x + sign * y for x, y in zip(normal, pole)]
    factor = 2.0 / dot(mirror, mirror)
    shares = [factor * dot(mirror, vector) for vector in basis]
    return normal + [x - share * y for v, share in zip(basis, shares) for x, y in zip(v, mirror)]


def _reflected(basis: np.ndarray, pole: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    rows = on_rows(
        _reflect, (basis.tolist(), pole.tolist()), list(gradient), is_small=basis.size < 900
    )
    return np.reshape(rows, (len(basis) + 1, *gradient.shape))


def oblique_basis(gradient: np.ndarray, count: int) -> np.ndarray:
    """Return `count` vectors for each orbit, all at the same angle to the gradient."""
    basis = generic_basis(len(gradient))
    return _reflected(basis[:count], unit(basis.sum(axis=0)), gradient)[1:]


def gradient_basis(gradient: np.ndarray, count: int) -> np.ndarray:
    """Return `count` vectors for each orbit. They are the generic basis, reflected so that the
    first lies along the gradient."""
    basis = generic_basis(len(gradient))
    return _reflected(basis[1:count], basis[0], gradient)
