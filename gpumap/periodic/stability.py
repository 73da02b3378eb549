"""The Floquet multipliers of periodic orbits.

The flow's own direction and a conserved energy each give a multiplier of exactly 1. Rounding would
split such a pair by the root of the error, so they are taken out first: the derivatives are
restricted to the section, and to the surface of constant energy.
"""

from typing import NamedTuple

import numpy as np

from gpumap.periodic.newton import Cycles, as_rows, energy_terms, legs_of
from gpumap.periodic.return_map import ReturnMap

_WIDEST_SPREAD = 1e7
"""Where the multipliers differ by more than this factor, the product's rounding hides the
smallest."""
_ON_CIRCLE = 1e-6
"""A multiplier within this of the unit circle is on it."""
_NEAR_CIRCLE = 0.2
"""Within this of the circle, a multiplier's error may decide on which side it lies."""
_CAUTION = 3.0
"""That error counts as this many times the difference between two integrators."""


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


class Stability(NamedTuple):
    """That of some orbits, with one row each."""

    multipliers: np.ndarray
    """Those that are not 1 by necessity."""
    errors: np.ndarray
    is_stable: np.ndarray
    is_decided: np.ndarray


def _multipliers_by(return_map: ReturnMap, cycles: Cycles) -> np.ndarray:
    """An orbit that does not come back has NaN."""
    derivatives = legs_of(return_map, cycles)[0].derivatives
    returns = np.isfinite(derivatives).all(axis=(1, 2, 3))
    reduced, _ = reduced_derivatives(return_map, cycles, np.nan_to_num(derivatives))
    return np.where(returns[:, None], own_multipliers(reduced), np.nan)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(abs(first[:, :, None] - second[:, None]))


def _with_errors(return_map: ReturnMap, cycles: Cycles) -> tuple[np.ndarray, np.ndarray]:
    """Return the multipliers, and their errors where those matter.

    A close approach may cost them most of their digits. That error hardly changes with the
    tolerance, so only another integrator shows it.
    """
    own = _multipliers_by(return_map, cycles)
    errors = np.zeros(own.shape)
    offsets = abs(abs(own) - 1)
    chosen = np.flatnonzero(((offsets > _ON_CIRCLE) & (offsets < _NEAR_CIRCLE)).any(axis=1))
    if len(chosen) and (others := return_map.by_best_methods()):
        best, second = (_multipliers_by(x, cycles.take(chosen)) for x in others)
        own[chosen] = np.where(np.isnan(best), own[chosen], best)
        errors[chosen] = np.nan_to_num(_CAUTION * _distances(own[chosen], second).min(axis=2))
    return own, errors


def stability_of(return_map: ReturnMap, cycles: Cycles) -> Stability:
    own, errors = _with_errors(return_map, cycles)
    may_be_on_circle = abs(abs(own) - 1) <= np.maximum(errors, _ON_CIRCLE)
    is_in_doubt = may_be_on_circle & (errors > _ON_CIRCLE)
    if return_map.system.is_mechanical and not return_map.system.resets:
        # Such multipliers leave the circle only in pairs, as each other's mirror images. So one
        # without a neighbour is on it.
        apart = np.where(np.eye(own.shape[1]), np.inf, _distances(own, own))
        is_alone = (apart > errors[:, :, None] + errors[:, None]).all(axis=2)
        own = np.where(is_in_doubt & is_alone, own / abs(own), own)
        is_in_doubt &= ~is_alone
    is_stable = np.asarray((may_be_on_circle | (abs(own) < 1)).all(axis=1))
    return Stability(own, errors, is_stable, ~(is_stable & is_in_doubt.any(axis=1)))
