"""Prince and Dormand's Runge-Kutta pair of orders 8 and 7, with 13 stages."""

from collections.abc import Callable
from fractions import Fraction

from gpumap.cpu.adaptive import Trial, adaptive_step
from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes
from gpumap.cpu.memory import shared
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import loop
from gpumap.formula.evaluate import weighted_sum
from gpumap.numerics.coefficients import DOPRI8_A, DOPRI8_B, DOPRI8_C, DOPRI8_ERROR

Vector = list[Lanes]


def _runge_kutta(
    start: Vector, step: Lanes, slope: Callable[[int, Vector], Vector]
) -> tuple[Vector, Vector]:
    """The end of the step, and its error."""
    slopes = [slope(0, start)]

    def increments(weights: list[Fraction]) -> Vector:
        return [step * weighted_sum(list(zip(weights, column))) for column in zip(*slopes)]

    def advanced(weights: list[Fraction]) -> Vector:
        return [x + change for x, change in zip(start, increments(weights))]

    for stage in range(1, len(DOPRI8_A)):
        slopes.append(slope(stage, advanced(DOPRI8_A[stage])))
    return advanced(DOPRI8_B), increments(DOPRI8_ERROR)


def _attempt(orbit: Orbit, frame: Frame, step: Lanes, trial: Trial) -> None:
    """The orbit goes first and leaves each stage's Jacobian; the vectors follow one by one."""
    now, count = orbit.now, len(orbit.entries)
    jacobians = shared(len(DOPRI8_A) * count)

    def field(stage: int, state: Vector) -> Vector:
        slope, entries = orbit.linearise(state, now + float(DOPRI8_C[stage]) * step)
        jacobians.row(stage, count).write(entries)
        return [x.rounded for x in slope]

    def tangent(stage: int, vector: Vector) -> Vector:
        return [x.rounded for x in orbit.tangent(jacobians.row(stage, count), vector)]

    trial.set_state(*_runge_kutta(frame.state.read(), step, field))
    for j in loop(0, frame.count, unroll=frame.count <= 1):
        place = trial.vectors.row(j, orbit.size)
        trial.set_vector(place, *_runge_kutta(frame.vector(j).read(), step, tangent))


def step(orbit: Orbit) -> None:
    adaptive_step(orbit, _attempt, error_order=8)
