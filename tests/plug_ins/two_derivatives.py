"""An adaptive integrator that needs the Jacobian J for the orbit itself. For y' = f(y):

    Y = y + h/2 f + h^2/8 g(y),    y(t + h) = y + h f + h^2 (g(y)/6 + g(Y)/3),    g = J f

It has order 4. Its difference from y + h f + h^2/2 g(y) estimates the error. The vectors follow by
the classical Runge-Kutta method, with the Jacobians at the start, at Y and at the end.
"""

from gpumap.integrators.adaptive import Attempt, Embedded
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.trace.lanes import Lanes, plus_scaled

WEIGHT = Owner("two_derivatives").field("weight")
"""It holds the weight 1/3, so that the method goes wrong if anything else writes there."""


class TwoDerivatives(Embedded):
    name = "two-derivatives"

    @property
    def error_order(self) -> int:
        return 3

    def fields(self, design: Design) -> Widths:
        return super().fields(design) | {WEIGHT: 1}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        super().start(design, record, start, controls)
        record[WEIGHT][:] = 1 / 3

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        attempt, start, h = Attempt(orbit, frame), frame.state.read(), orbit.signed(step)
        slope, first = orbit.linearise(frame, start, orbit.now)
        bend = orbit.tangent(first, slope)
        halfway = plus_scaled(plus_scaled(start, 0.5 * h, slope), h * h / 8, bend)
        middle_slope, middle = orbit.linearise(frame, halfway, orbit.now + 0.5 * step)
        factor = h * h * orbit.record[WEIGHT].get()
        error = [factor * (b - a) for a, b in zip(bend, orbit.tangent(middle, middle_slope))]
        plain = plus_scaled(plus_scaled(start, h, slope), h * h / 2, bend)
        end = [x + correction for x, correction in zip(plain, error)]
        last_slope, last = orbit.linearise(frame, end, orbit.now + step)
        attempt.set_state(end, error)
        attempt.slopes.write([*slope, *last_slope])
        for j in frame.each():
            vector = frame.vector(j).read()
            k1 = orbit.tangent(first, vector)
            k2 = orbit.tangent(middle, plus_scaled(vector, 0.5 * h, k1))
            k3 = orbit.tangent(middle, plus_scaled(vector, 0.5 * h, k2))
            k4 = orbit.tangent(last, plus_scaled(vector, h, k3))
            mean = [(a + d + 2.0 * (b + c)) / 6 for a, b, c, d in zip(k1, k2, k3, k4)]
            gap = [h * (a - b) for a, b in zip(mean, k2)]
            attempt.set_vector(j, plus_scaled(vector, h, mean), gap)
        return attempt
