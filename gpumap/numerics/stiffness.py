"""Where a flow is stiff: some deviation decays far faster than anything else happens."""

import numpy as np

from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.system import System
from gpumap.numerics.snapshot import Snapshot

_GAP = 100.0
"""The fastest decay must be this many times as fast as the motion."""
_MANY_DECAYS = 3e4
"""An explicit step lasts up to five times of that decay. With fewer of those times in the whole
orbit, a stiff method has little to gain."""


def may_be_stiff(system: System) -> bool:
    is_plain_flow = not (system.is_map or system.is_mechanical or system.fields)
    return is_plain_flow and kernel_traits(system).needs_jacobian


def stiff_decay_rates(
    model: Snapshot, sizes: np.ndarray, duration: np.ndarray | float
) -> np.ndarray:
    """Return the rate of the fastest decay for each state that is stiff, and 0 for the others.

    `sizes` tells how large the components are along each orbit.
    """
    motion = np.maximum((abs(model.right_sides) / sizes).max(axis=0), model.wave_rate)
    least = np.maximum(_GAP * motion, _MANY_DECAYS / duration)
    found = np.zeros(model.count)
    # No eigenvalue exceeds the model's `rate`, which costs far less to find.
    if len(chosen := np.flatnonzero(model.rate > least)):
        rates = np.linalg.eigvals(model.direction * model.jacobian_matrix[chosen])
        decay = -rates.real.min(axis=1)
        # At rest nothing moves, and only another eigenvalue can tell what is slow.
        slowest = abs(rates).min(axis=1) if model.system.size > 1 else 0.0
        found[chosen] = np.where(decay > np.maximum(least[chosen], _GAP * slowest), decay, 0.0)
    return found
