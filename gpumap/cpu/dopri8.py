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
from gpumap.numerics.coefficients import (
    DOPRI8_A,
    DOPRI8_B,
    DOPRI8_C,
    DOPRI8_ERROR,
    NYSTROM_A,
    NYSTROM_B,
    NYSTROM_ERROR,
)

Vector = list[Lanes]
Slope = Callable[[int, Vector], Vector]


def _combination(weights: list[Fraction], stages: list[Vector]) -> Vector:
    return [weighted_sum(list(zip(weights, column))) for column in zip(*stages)]


def _add(start: Vector, factor: Lanes, change: Vector) -> Vector:
    return [x + factor * dx for x, dx in zip(start, change)]


def _runge_kutta(start: Vector, step: Lanes, slope: Slope) -> tuple[Vector, Vector]:
    """The end of the step, and its error."""
    slopes = [slope(0, start)]
    for stage, weights in enumerate(DOPRI8_A[1:], 1):
        slopes.append(slope(stage, _add(start, step, _combination(weights, slopes))))
    error = [step * x for x in _combination(DOPRI8_ERROR, slopes)]
    return _add(start, step, _combination(DOPRI8_B, slopes)), error


def _nystrom(start: Vector, step: Lanes, slope: Slope) -> tuple[Vector, Vector]:
    """The same step for q' = p, p' = F(q, t), in two thirds of the operations."""
    half, square = len(start) // 2, (step * step).rounded
    q, p = start[:half], start[half:]
    forces = [slope(0, start)[half:]]

    def position(node: Fraction, weights: list[Fraction]) -> Vector:
        coasted = _add(q, float(node) * step, p)
        return _add(coasted, square, _combination(weights, forces)) if any(weights) else coasted

    for stage, weights in enumerate(NYSTROM_A[1:], 1):
        forces.append(slope(stage, position(DOPRI8_C[stage], weights) + p)[half:])
    # Adding the whole change at once rounds the coordinates only once.
    velocity = _add(p, step, _combination(NYSTROM_B, forces))
    end = _add(q, step, velocity) + _add(p, step, _combination(DOPRI8_B, forces))
    error = [square * x for x in _combination(NYSTROM_ERROR, forces)]
    return end, error + [step * x for x in _combination(DOPRI8_ERROR, forces)]


def _attempt(orbit: Orbit, frame: Frame, step: Lanes, trial: Trial) -> None:
    """The orbit goes first and leaves each stage's Jacobian; the vectors follow one by one."""
    now, count = orbit.now, len(orbit.entries)
    method = _nystrom if orbit.equations.is_newtonian else _runge_kutta
    jacobians = shared(len(DOPRI8_A) * count)

    def field(stage: int, state: Vector) -> Vector:
        slope, entries = orbit.linearise(state, now + float(DOPRI8_C[stage]) * step)
        jacobians.row(stage, count).write(entries)
        return [x.rounded for x in slope]

    def tangent(stage: int, vector: Vector) -> Vector:
        return [x.rounded for x in orbit.tangent(jacobians.row(stage, count), vector)]

    trial.set_state(*method(frame.state.read(), step, field))
    for j in loop(0, frame.count, unroll=frame.count <= 1):
        place = trial.vectors.row(j, orbit.size)
        trial.set_vector(place, *method(frame.vector(j).read(), step, tangent))


def step(orbit: Orbit) -> None:
    adaptive_step(orbit, _attempt, error_order=8)
