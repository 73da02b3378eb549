"""Ends the orbits that start on a pole of the sphere, where their longitude has no rate."""

from dataclasses import dataclass

import numpy as np

from gpumap.numerics.design import Design
from gpumap.numerics.record import HostControls
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot

_NEAREST = 1e-9
"""A latitude within so many degrees of 90 is the pole, but for rounding."""
_MOST_DEGREES = 1e6


@dataclass(frozen=True)
class Poles(Recorder):
    """The cosine of 90 degrees rounds to 6e-17, so such a start would spin and never finish. One
    whose speed to the east vanishes there as the cosine does is sound."""

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        if not design.system.lengths:
            return False
        is_on_pole = abs(abs(start.state[1]) - 90) < _NEAREST
        if not is_on_pole.any():
            return False
        # A wind across the pole has no part to the east at two longitudes, but does beside them.
        rate = abs(start.right_sides[0]) + abs(start.jacobian.get((0, 0), 0.0))
        return np.asarray(is_on_pole & (rate * controls.duration > _MOST_DEGREES))
