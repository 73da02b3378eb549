"""Gragg's midpoint rule, extrapolated to zero step. See Bulirsch and Stoer, Numer. Math. 8, 1
(1966).

    z_1 = z_0 + (h/n) f(z_0),    z_(m+1) = z_(m-1) + 2 (h/n) f(z_m)

The error of z_n is a series in (h/n)^2, so a weighted sum over several n cancels its first terms.
The order is fixed for a run, so that all lanes do the same work.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

from gpumap.integrators.adaptive import Attempt, Embedded
from gpumap.integrators.base import StepCost
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import ConstantArray, Slots, local, variables


def _weights_at_zero(substeps: list[int]) -> list[Fraction]:
    return [
        math.prod((Fraction(n * n, n * n - m * m) for m in substeps if m != n), start=Fraction(1))
        for n in substeps
    ]


def _extrapolation(columns: int) -> tuple[Sequence[Fraction | int], ...]:
    """Return the substeps n of each midpoint rule, and its weights in the result and in the
    error."""
    substeps = [2 * (column + 1) for column in range(columns)]
    weights = _weights_at_zero(substeps)
    lower = [Fraction(0), *_weights_at_zero(substeps[1:])]
    return substeps, weights, [a - b for a, b in zip(weights, lower, strict=True)]


@dataclass(frozen=True)
class BulirschStoer(Embedded):
    name = "bulirsch-stoer"
    bootstrap_rounds = (2, 4, 4, 6)
    precise_rounds = (2, 4, 4, 6, 6, 8, 8)
    order: int = 0
    """The number of columns in the table of extrapolation."""

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(30, 100)

    def configured(self, settings: CommonSettings) -> Self:
        tolerance = settings.tolerance
        return replace(self, order=4 if tolerance > 1e-7 else 5 if tolerance > 1e-10 else 6)

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return f"{self.name} gains only at tolerances beyond float32; use dopri8"

    @property
    def error_order(self) -> int:
        return 2 * self.order - 1

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> float:
        return 1.5

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        """The arrays hold the state and then each vector. They hold changes from the step's
        start, which round less than the values would."""
        attempt = Attempt(orbit, frame)
        size, now = orbit.size, orbit.now
        substeps, weights, error_weights = map(ConstantArray, _extrapolation(self.order))
        first, slope, older, newer, total, error = (
            local(size + frame.vectors.size) for _ in range(6)
        )

        def moved(start: Slots, changes: Slots, row: Whole) -> list[Lanes]:
            return [x + change for x, change in zip(start.read(), changes.row(row, size).read())]

        def find_slope(into: Slots, time: Lanes) -> None:
            right_sides, entries = orbit.stage(frame, moved(frame.state, newer, 0), time)
            into.row(0, size).write(right_sides)
            for j in frame.each():
                into.row(j + 1, size).write(
                    orbit.tangent(entries, moved(frame.vector(j), newer, j + 1))
                )

        for array in (newer, total, error):
            array.fill(0.0)
        find_slope(first, now)
        for column in loop(0, self.order):
            substep = step / substeps[column]
            for i in newer.indices():
                older[i] = 0.0
                newer[i] = orbit.signed(substep) * first[i]
            taken = variables([1.0])
            for _ in loop(1, 2 * (column + 1)):
                find_slope(slope, now + taken.get() * substep)
                taken.set(taken.get() + 1.0)
                for i in newer.indices():
                    older[i], newer[i] = (
                        newer[i],
                        older[i] + orbit.signed(substep + substep) * slope[i],
                    )
            for i in newer.indices():
                total[i] += weights[column] * newer[i]
                error[i] += error_weights[column] * newer[i]

        end = moved(frame.state, total, 0)
        attempt.set_state(end, error.row(0, size).read())
        attempt.slopes.write(
            [*first.row(0, size).read(), *orbit.right_sides(frame, end, now + step)]
        )
        for j in frame.each():
            vector = moved(frame.vector(j), total, j + 1)
            attempt.set_vector(j, vector, error.row(j + 1, size).read())
        return attempt
