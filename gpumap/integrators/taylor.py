"""Taylor's method, by automatic differentiation. See Jorba and Zou, Exp. Math. 14, 99 (2005).

    y(t + h) = sum over k <= p of y_k h^k,    y_(k+1) = f(y)_k / (k + 1)

The step h is the one at which the last two terms meet the tolerance. The polynomial is its own
dense output.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

from gpumap.errors import InputError
from gpumap.formula import spline_calls
from gpumap.formula.equations import equations_of
from gpumap.formula.smoothness import corners
from gpumap.formula.system import System
from gpumap.integrators import error_scales, rounding
from gpumap.integrators.adaptive import Continuous, Path
from gpumap.integrators.base import StepCost
from gpumap.integrators.expansion import Expansion
from gpumap.integrators.tangent_expansion import TangentExpansion
from gpumap.numerics.design import Design
from gpumap.numerics.frame import TINY, Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.lanes import Lanes, all_finite, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Slots, variables
from gpumap.trace.vector_math import exp, log

_MOST_NOISE = 0.1
"""Near a singularity, rounding may explain why the right sides leave their series. It excuses no
more than this, or a step could leap across the singularity."""


def taylor_order(log_tolerance: float) -> int:
    """Jorba and Zou's order for ln(tolerance), plus 3 or 4 to make it even.

    The longer steps of a higher order spread each step's overhead.
    """
    return (math.ceil(1 - log_tolerance / 2) + 4) // 2 * 2


class _Polynomial(Path):
    def __init__(self, orbit: TracedOrbit, frame: Frame, order: int) -> None:
        self.orbit = orbit
        self.frame = frame
        self._state = Expansion(orbit, frame, orbit.record.step.get(), order)
        self._vectors = TangentExpansion(self._state)
        self.first_slope = self._state.first_slope

    def reach(self, safety: float) -> Lanes:
        """The last two terms stand for the error."""
        frame = self.frame
        orders = (self._state.order - 1, self._state.order)
        scales = [1.0 / size for size in error_scales.of(self.orbit)]
        relative = [[x * s for x, s in zip(self._state.state_at(k).read(), scales)] for k in orders]
        squares = variables([dot(terms, terms) for terms in relative])
        for j in frame.each():
            start = frame.vector(j).read()
            scale = 1.0 / maximum(TINY, frame.dot(start, start))
            for i, k in enumerate(orders):
                terms = self._vectors.coefficients(k, j)
                squares[i] = worst(squares[i], frame.dot(terms, terms) * scale)
        tolerance = self.orbit.controls.tolerance
        excesses = [
            log(maximum(TINY, square / (tolerance * tolerance))) * (0.5 / k)
            for square, k in zip(squares.read(), orders)
        ]
        fraction = minimum(1.0, safety * exp(-reduce(worst, excesses)))
        return where(all_finite(squares.read()), fraction, float("nan"))

    def state_after(self, fraction: Lanes) -> tuple[Vector, Vector]:
        return self._state.state_after(fraction)

    def write_vectors(self, fraction: Lanes, into: Slots, only: Flag | None = None) -> None:
        self._vectors.write(fraction, into, only)

    def strays(self, end: Vector, slope: Vector, length: Lanes) -> Flag:
        """A function with a flat tail or a branch can leave its series."""
        orbit = self.orbit
        if orbit.equations.is_polynomial:
            return everywhere(False)
        time = orbit.now + length
        true_slope = orbit.right_sides(self.frame, end, time)
        amplitude = orbit.record.amplitude
        defects = [
            (true - own) * length / maximum(abs(x), size)
            for true, own, x, size in zip(true_slope, slope, end, amplitude.read())
        ]
        allowed = maximum(200.0 * orbit.controls.tolerance, 1e-11)
        if orbit.design.system.formulas_use_time:  # A late time has fewer digits.
            allowed += 1e-14 * (abs(time) + abs(orbit.controls.origin)) / length
        limit = variables([allowed])
        square = dot(defects, defects)
        with when((square > allowed * allowed).any(), rare=True):
            noise = (rounding.noise_at(orbit, end, time, with_vector=False) * length).rounded
            limit.set(maximum(minimum(noise, _MOST_NOISE), allowed))
        return ~(square <= limit.get() * limit.get())


@dataclass(frozen=True)
class Taylor(Continuous):
    name = "taylor"
    first_step = 1e-3
    order: int = 0

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(self.order / 2, 10 * self.order)

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, order=taylor_order(math.log(settings.tolerance)))

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if spline_calls.calls_in(equations_of(system).right_sides):
            raise InputError("run.integrator: taylor cannot pass the knots of a field; use dopri8")
        if found := corners(equations_of(system).right_sides):
            raise InputError(
                f"run.integrator: taylor needs smooth formulas, and {found[0]} has a corner "
                "under a root or a logarithm; use dopri8"
            )

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> float:
        return 1.5

    def attempt(self, orbit: TracedOrbit, frame: Frame) -> Path:
        return _Polynomial(orbit, frame, self.order)
