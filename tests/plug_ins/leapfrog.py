"""A fixed-step integrator: kick, drift, kick, for H = T(p) + V(q, t)."""

import numpy as np

from gpumap.integrators.fixed_step import FixedStep
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls
from gpumap.numerics.snapshot import Snapshot
from gpumap.trace.lanes import Lanes


class _Stages(Stepper):
    def _move(self, first: int, length: Lanes, time: Lanes) -> None:
        rows = range(first, first + self.orbit.size // 2)
        slopes, entries = self.orbit.stage(self.frame, self.state.read(), time)
        for vector in self.each_vector():
            slope = self.orbit.tangent(entries, vector.read())
            for row in rows:
                vector[row] += length * slope[row]
        for row in rows:
            self.state[row] += length * slopes[row]

    def join(self, steps: Lanes, time: Lanes) -> None:
        self._move(self.orbit.size // 2, 0.5 * steps, time)

    def middle(self, step: Lanes, time: Lanes) -> None:
        self._move(0, self.orbit.signed(step), time)

    def peek(self, step: Lanes | None, time: Lanes) -> tuple[Vector, Vector]:
        state, half = self.state.read(), self.orbit.size // 2
        if step is not None:
            forces = self.orbit.right_sides(self.frame, state, time)[half:]
            state[half:] = [p + 0.5 * step * force for p, force in zip(state[half:], forces)]
        return state, self.orbit.right_sides(self.frame, state, time)


class Leapfrog(FixedStep):
    name = "leapfrog"
    error_order = 2

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        return _Stages(orbit, frame)

    def natural_step(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        return controls.tolerance**0.5 * start.timescale
