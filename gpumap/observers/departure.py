"""Finds the orbits that have flown far off and never turned back. Their vectors grow as a regular
orbit's do, but only because nothing has happened to them yet."""

import numpy as np

from gpumap.numerics.snapshot import Snapshot

_FAR = 10
"""Such an orbit is this many times as far out as it was large at the start."""
_FREE_FLIGHT = 3
"""Its outward speed and acceleration would change its distance by less than this factor over the
whole run. For an orbit that has been round many times they are far larger."""


def _outward_speed(model: Snapshot, state: np.ndarray) -> np.ndarray:
    half = len(state) // 2
    velocity = model.evaluate(model.equations.right_sides[:half], state=state)
    return np.asarray((state[:half] * velocity).sum(axis=0) / np.linalg.norm(state[:half], axis=0))


def has_departed(first: Snapshot, last: Snapshot, time: np.ndarray, span: float) -> np.ndarray:
    """Only the distance counts, so that a turning frame makes no difference."""
    system = last.system
    half = system.size // 2
    if not system.is_mechanical or system.periods or last.knows_scales:
        return np.zeros(last.count, bool)
    distance = np.linalg.norm(last.state[:half], axis=0)
    found = distance > _FAR * np.linalg.norm(first.sizes(span)[:half], axis=0)
    if not found.any():
        return np.asarray(found)
    if not system.is_galaxy:  # One coordinate may drift for ever, while the others swing.
        found &= (last.mixing_rate * time < _FREE_FLIGHT) & (last.rate < first.rate / _FAR)
    instant = 1e-6 * np.fmin(time, last.timescale)
    speed = _outward_speed(last, last.state)
    acceleration = (_outward_speed(last, last.state + instant * last.right_sides) - speed) / instant
    change = np.maximum(abs(speed) * time, abs(acceleration) * time**2)
    return np.asarray(found & (last.direction * speed > 0) & (change < _FREE_FLIGHT * distance))
