"""Iterates a map, x' = f(x), and its tangent map, w' = Df(x) w."""

from gpumap.integrators.base import Integrator
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots

SINGLE_UNTIL = Owner("iteration").field("single_until")
"""Up to this time the orbit goes one iteration at a time, as a stride of many has failed."""


def iterate(
    orbit: TracedOrbit, frame: Frame, state: Slots, vectors: Slots, time: Lanes, only: Flag
) -> Vector:
    """Move the state and the vectors on, and return the image before its angles are wrapped."""
    image, entries = orbit.stage(frame, state.read(), time)
    state.write(orbit.wrapped(frame, image, only), only)
    for j in frame.each():
        vector = vectors.row(j, orbit.size)
        vector.write(orbit.tangent(entries, vector.read()), only)
    return image


class Iteration(Integrator):
    name = "map"
    is_for_maps = True

    def fields(self, design: Design) -> Widths:
        return {SINGLE_UNTIL: 1}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record.step[:] = 1
        record[SINGLE_UNTIL][:] = -float("inf")
