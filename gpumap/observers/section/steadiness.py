"""Tells a flow's cycle from an orbit whose crossings only pile up at one place.

The maxima of a spiral converge on its steady state, and the crossings of a heteroclinic cycle or of
a bouncing ball converge too. But on a cycle the speed at the crossings and the waits between them
also have limits, which are neither zero nor infinite. So their logarithms must stop changing.
"""

import numpy as np

from gpumap.formula.system import Cells, System
from gpumap.numerics.snapshot import snapshot

_TURNS = 8
_LONGEST_WAY = 0.1
"""A cycle's speed and wait may still change by this share in all."""
_LEAST_DRIFT = 1e-6
"""A smaller change in one turn may be the integrator's own."""
_WOBBLE = 1e-3
"""A motion that is no larger than noise must repeat to this share."""


def _changes(values: np.ndarray) -> np.ndarray:
    return np.diff(np.log(values), axis=1)


def _drifts(changes: np.ndarray, noise: float) -> np.ndarray:
    """Mark the rows whose changes keep their sign, and hardly shrink. NaN comes first."""
    known = np.isfinite(changes)
    count = known.sum(axis=1)
    last = changes[:, -1]
    first = changes[np.arange(len(changes)), known.argmax(axis=1)]
    goes_on = changes * np.sign(last)[:, None] > max(noise, _LEAST_DRIFT)
    ratio = (last / first) ** (1 / (count - 1))
    has_far_to_go = abs(last) * ratio > _LONGEST_WAY * (1 - ratio)
    return np.asarray((count > 1) & (goes_on | ~known).all(axis=1) & has_far_to_go)


@np.errstate(all="ignore")
def is_steady(
    system: System,
    crossings: np.ndarray,
    periods: np.ndarray,
    ends: np.ndarray,
    parameters: np.ndarray,
    sizes: np.ndarray,
    noise: float,
) -> np.ndarray:
    """Mark the orbits that are on a cycle of their period, which is above 0.

    All arrays have one row an orbit, and the model's own times. `crossings` has the axes (orbit,
    crossing, time and state), with NaN first where there are too few. `ends` are the orbits' last
    times.
    """
    places = crossings.shape[1] - 1 - periods[:, None] * np.arange(_TURNS, -1, -1)
    turns = crossings[np.arange(len(places))[:, None], places.clip(0)]
    turns[places < 0] = np.nan
    rows = turns.reshape(-1, turns.shape[2]).T
    model = snapshot(system, Cells(rows[1:], parameters.repeat(_TURNS + 1, axis=0).T), rows[0])
    velocities = model.right_sides.T.reshape(len(turns), _TURNS + 1, -1) / sizes[:, None]
    speeds = np.where(np.isnan(turns[..., 0]), np.nan, np.linalg.norm(velocities, axis=2))
    waits = abs(np.diff(turns[..., 0], axis=1))
    is_faint = speeds[:, -1] * waits[:, -1] < 2 * np.pi * noise
    wobbles = is_faint & (abs(_changes(speeds)) > _WOBBLE).any(axis=1)
    has_ceased = abs(ends - turns[:, -1, 0]) > 2 * waits[:, -1]
    if system.section and system.section.condition.uses("time"):
        has_ceased[:] = False
    drifts = _drifts(_changes(speeds), noise) | _drifts(_changes(waits), noise)
    return np.asarray(~(drifts | wobbles | has_ceased))
