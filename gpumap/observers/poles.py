"""The poles of the sphere, where a longitude has no rate."""

from dataclasses import dataclass

import numpy as np

from gpumap.formula.system import Cells, System
from gpumap.numerics.design import Design
from gpumap.numerics.record import HostControls
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.status import Cause

_NEAREST = 1e-9
"""A latitude within so many degrees of 90 is the pole, but for rounding."""
_MOST_DEGREES = 1e6
POLAR_CAP = 0.01
"""Within so many degrees of a pole, a fast longitude says nothing about the flow itself."""
REMEDIES = {
    Cause.UNDEFINED_START: (
        "failed at the start, on a pole of the sphere or where a formula is not finite; move the "
        "grid off that point, as with latitudes up to 89.9"
    ),
    Cause.SINGULARITY: (
        "failed at a pole of the sphere or at another singularity, where the step shrank to "
        "nothing; end such orbits before it with model.events"
    ),
    Cause.STEP_LIMIT: (
        "failed at run.step_limit, as orbits do that stay beside a pole of the sphere, and "
        "[keeps its|keep their] values so far; end them with model.events, or give a higher "
        "step_limit"
    ),
}
"""On a sphere these take the place of the usual ones."""


def _is_in_cap(cells: Cells) -> np.ndarray:
    return np.asarray(abs(abs(cells.states[1]) - 90) < POLAR_CAP)


def without_polar(system: System, cells: Cells) -> Cells:
    """Return as many cells, of those outside the polar caps if there are any."""
    if not system.lengths or (is_polar := _is_in_cap(cells)).all():
        return cells
    return cells.take(np.resize(np.flatnonzero(~is_polar), len(is_polar)))


def off_poles(system: System, cells: Cells) -> Cells:
    """Return the cells with those in a polar cap moved to its edge."""
    if not system.lengths:
        return cells
    states, latitudes = cells.states.copy(), cells.states[1]
    states[1] = np.where(_is_in_cap(cells), np.copysign(90 - POLAR_CAP, latitudes), latitudes)
    return Cells(states, cells.parameters)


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
