"""Iterates a map, x' = f(x), and its tangent map, w' = Df(x) w."""

from typing import ClassVar

import numpy as np

from gpumap.integrators.base import Integrator, StepCost
from gpumap.integrators.collapse import collapsed
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.status import Cause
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


class _IterationReport(Report):
    remedies: ClassVar = {
        Cause.OVERFLOW: (
            "failed by overflow: the state grew without bound; end such orbits with a model.escape "
            "that holds for either sign, as abs(x) > 100 does, or for the exponents of a linear "
            "system start at zero"
        ),
        Cause.ROUNDING: (
            "collapsed onto an unstable point or cycle by rounding, so [its|their] later motion is "
            "false; change the map slightly, as from a slope of 2 to 1.9999999, or keep a tiny "
            "variable as its logarithm"
        ),
        Cause.UNKNOWN_EXIT: (
            "escaped so fast that the state overflowed within one iteration, so [its|their] event "
            "may be another one; let an iteration take fewer steps"
        ),
    }

    def doubts(self, orbits: Ended) -> np.ndarray:
        has_collapsed = orbits.design.rules.tests_labels and collapsed(orbits)
        return super().doubts(orbits) + has_collapsed * Cause.ROUNDING


class Iteration(Integrator):
    report_class = _IterationReport
    name = "map"
    is_for_maps = True

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(1, 3)

    def fields(self, design: Design) -> Widths:
        return {SINGLE_UNTIL: 1}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record.step[:] = 1
        record[SINGLE_UNTIL][:] = -float("inf")
