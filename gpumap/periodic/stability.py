"""The Floquet multipliers of periodic orbits.

The flow's own direction and a conserved energy each give a multiplier of exactly 1. Rounding would
split such a pair by the root of the error, so they are taken out first: the derivatives are
restricted to the section, and to the surface of constant energy.
"""

import numpy as np

from gpumap.periodic.newton import Cycles, as_rows, energy_terms
from gpumap.periodic.return_map import ReturnMap

_WIDEST_SPREAD = 1e7
"""Where the multipliers differ by more than this factor, the product's rounding hides the
smallest."""


def reduced_derivatives(
    return_map: ReturnMap, cycles: Cycles, derivatives: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each leg's derivative within the section, and the bases in which they are written."""
    states = as_rows(cycles.points)
    parameters = as_rows(cycles.of_each_point)
    normals = (
        [return_map.normals(return_map.at(states, parameters))] if return_map.is_on_surface else []
    )
    if cycles.energies is not None:
        normals.append(energy_terms(return_map, states, parameters)[1])
    size = states.shape[1]
    bases = np.eye(size) + np.zeros((len(states), 1, 1))
    if normals:
        bases = np.linalg.qr(np.stack(normals, axis=2), mode="complete")[0][..., len(normals) :]
    bases = bases.reshape(*cycles.points.shape, bases.shape[-1])
    return np.roll(bases, -1, axis=1).swapaxes(2, 3) @ derivatives @ bases, bases


def product_of(legs: np.ndarray) -> np.ndarray:
    product = legs[..., 0, :, :]
    for k in range(1, legs.shape[-3]):
        product = legs[..., k, :, :] @ product
    return product


def _without_product(legs: np.ndarray) -> np.ndarray | None:
    """The matrix that takes each point's vector to the next point has the multipliers' p-th roots
    as its eigenvalues, and those differ far less. One root of each lies in a sector of 2 pi / p."""
    period, size = legs.shape[:2]
    blocks = np.zeros((period, size, period, size))
    blocks[(np.arange(period) + 1) % period, :, np.arange(period)] = legs
    roots = np.linalg.eigvals(blocks.reshape(period * size, -1)).astype(complex)
    chosen = roots[abs(np.angle(roots) * period - 0.01) < np.pi] ** period
    return (
        np.where(abs(chosen.imag) < 1e-9 * abs(chosen), chosen.real, chosen)
        if len(chosen) == size
        else None
    )


def own_multipliers(reduced: np.ndarray) -> np.ndarray:
    """Return the multipliers that are not 1 by necessity, with one row an orbit."""
    if not reduced.shape[-1]:
        return np.zeros((len(reduced), 0), complex)
    found = np.linalg.eigvals(product_of(reduced)).astype(complex)
    is_spread = abs(found).max(axis=1) > _WIDEST_SPREAD * abs(found).min(axis=1)
    for orbit in np.flatnonzero(is_spread & (reduced.shape[1] > 1)):
        if (better := _without_product(reduced[orbit])) is not None:
            found[orbit] = better
    return found
