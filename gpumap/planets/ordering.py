"""The order of the bodies. Jacobi elements refer to all earlier bodies, so it is part of what
they mean."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from gpumap.planets.elements import InitialElements

_CO_ORBITAL = 0.95
"""Orbits whose sizes are closer than this ratio, as a Trojan's and its planet's, have no order."""


def inside_out(orbits: InitialElements, parameters: np.ndarray) -> list[int]:
    """Return the bodies' numbers in order, for one set of parameters. Moons follow their planet."""
    sizes = np.nan_to_num(orbits.sizes(parameters[:, None])[:, 0], nan=np.inf)

    def rank(body: int) -> list[tuple[float, int]]:
        primary = orbits.primaries[body]
        return [*(rank(primary) if primary else []), (sizes[body], body)]

    return sorted(range(len(sizes)), key=rank)


def _matters(orbits: InitialElements, masses: np.ndarray, outer: int, inner: int) -> np.ndarray:
    if orbits.is_jacobi(outer) or orbits.is_jacobi(inner):
        changes_outer = (masses[inner] > 0) & orbits.is_jacobi(outer)
        return np.asarray(changes_outer | ((masses[outer] > 0) & orbits.is_jacobi(inner)))
    has_no_primary = orbits.primaries[outer] is None and orbits.primaries[inner] is None
    return np.asarray((masses[outer] > 0) & (masses[inner] > 0) & has_no_primary)


def misplaced(orbits: InitialElements, parameters: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """Yield each body that is listed before one inside it, that body, and the share of the cells
    in which it is so."""
    sizes = orbits.sizes(parameters)
    masses = orbits.masses(parameters)
    planets = [i for i in range(1, len(sizes)) if not orbits.primaries[i]]
    for outer, inner in combinations(planets, 2):
        is_inside = sizes[inner] < _CO_ORBITAL * sizes[outer]
        if share := np.mean(is_inside & _matters(orbits, masses, outer, inner)):
            yield outer, inner, float(share)
