"""Prince and Dormand's Runge-Kutta pair of orders 8 and 7, with 13 stages."""

from collections.abc import Callable
from fractions import Fraction

from gpumap.formula.evaluate import weighted_sum
from gpumap.kernels.frame import Frame
from gpumap.kernels.integrators.adaptive import Embedded, Trial
from gpumap.kernels.integrators.base import COEFFICIENTS
from gpumap.kernels.orbit import Orbit, Vector
from gpumap.trace.control import loop
from gpumap.trace.lanes import Lanes, narrow
from gpumap.trace.memory import shared

DOPRI8_A = [[Fraction(entry) for entry in row] for row in COEFFICIENTS["dopri8"]["a"]]
DOPRI8_B = [Fraction(entry) for entry in COEFFICIENTS["dopri8"]["b8"]]
DOPRI8_C = [sum(row, Fraction(0)) for row in DOPRI8_A]
DOPRI8_ERROR = [
    b - Fraction(low) for b, low in zip(DOPRI8_B, COEFFICIENTS["dopri8"]["b7"], strict=True)
]


def _squared(weights: list[Fraction]) -> list[Fraction]:
    """The weights times the matrix A."""
    rows = list(zip(weights, DOPRI8_A))
    return [sum((w * row[j] for w, row in rows[j + 1 :]), Fraction(0)) for j in range(len(weights))]


# The same method for q'' = F(q, t), with the momenta's stages eliminated.
NYSTROM_A = [_squared(row) for row in DOPRI8_A]
NYSTROM_B = _squared(DOPRI8_B)
NYSTROM_ERROR = _squared(DOPRI8_ERROR)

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


class Dopri8(Embedded):
    name = "dopri8"

    @property
    def error_order(self) -> int:
        return 8

    def attempt(self, orbit: Orbit, frame: Frame, step: Lanes, trial: Trial) -> None:
        """The orbit goes first and leaves each stage's Jacobian; the vectors follow one by one."""
        now, count = orbit.now, len(orbit.entries)
        method = _nystrom if orbit.equations.is_newtonian else _runge_kutta
        jacobians = shared(len(DOPRI8_A) * count)

        slopes = []

        def field(stage: int, state: Vector) -> Vector:
            slope, entries = orbit.linearise(frame, state, now + float(DOPRI8_C[stage]) * step)
            jacobians.row(stage, count).write(entries)
            slopes.append([x.rounded for x in slope])
            return slopes[-1]

        def tangent(stage: int, vector: Vector) -> Vector:
            return [x.rounded for x in orbit.tangent(jacobians.row(stage, count), vector)]

        end, error = method(frame.state.read(), narrow(orbit.signed(step)), field)
        trial.set_state(end, error)
        half = orbit.size // 2 * orbit.equations.is_newtonian  # Stages then have no velocities.
        trial.slopes.write([*slopes[0], *end[half : 2 * half], *slopes[-1][half:]])
        for j in loop(0, frame.count):
            trial.set_vector(
                frame, j, *method(frame.vector(j).read(), narrow(orbit.signed(step)), tangent)
            )
