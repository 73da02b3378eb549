"""Prince and Dormand's Runge-Kutta pair RK8(7)13M. See J. Comput. Appl. Math. 7, 67 (1981).

    k_i = f(t + c_i h, y + h sum_j a_ij k_j),    y(t + h) = y + h sum_i b_i k_i

The 13 stages give a result of order 8. Its difference from one of order 7 estimates the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, partial
from typing import Self

import numpy as np

from gpumap.formula.cusps import with_cusps_marked
from gpumap.formula.evaluate import weighted_sum
from gpumap.integrators.adaptive import Attempt, Embedded
from gpumap.integrators.base import COEFFICIENTS, StepCost
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Record, Widths
from gpumap.numerics.situation import Situation
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, lanes, narrow, plus_scaled
from gpumap.trace.memory import ConstantArray, Slots, shared, variables
from gpumap.trace.operations import SINGLE

DOPRI8_A = [[Fraction(entry) for entry in row] for row in COEFFICIENTS["dopri8"]["a"]]
DOPRI8_B = [Fraction(entry) for entry in COEFFICIENTS["dopri8"]["b8"]]
DOPRI8_C = [sum(row, Fraction(0)) for row in DOPRI8_A]
DOPRI8_ERROR = [
    b - Fraction(low) for b, low in zip(DOPRI8_B, COEFFICIENTS["dopri8"]["b7"], strict=True)
]


def _squared(weights: list[Fraction]) -> list[Fraction]:
    """Return the weights times the matrix A, which is what eliminating the momenta leaves of
    them."""
    rows = list(zip(weights, DOPRI8_A))
    return [sum((w * row[j] for w, row in rows[j + 1 :]), Fraction(0)) for j in range(len(weights))]


# The same method for q'' = F(q, t), with the momenta's stages eliminated.
NYSTROM_A = [_squared(row) for row in DOPRI8_A]
NYSTROM_B = _squared(DOPRI8_B)
NYSTROM_ERROR = _squared(DOPRI8_ERROR)

_BLOCK = 6
"""A loop carries the sums of one body's worth of components."""
_SAMPLES_WORTH_INTERPOLATING = 6.0
"""A step with its dense output costs about three plain ones, and vectors shorten it further."""
_MOST_RADIANS = 0.5
"""At a tolerance of 1e-12, a step is hardly ever longer than this share of the time scale."""
SAMPLING = Setting[str | None](
    "sampling",
    one_of(("landing", "dense")),
    'Whether the steps of `dopri8` end on each sample, `"landing"`, or samples come from the '
    '[dense output](integrators.md#samples), `"dense"`.',
    shown_default="the cheaper",
    carry=Carry.CHOSEN_ONCE,
    dropped_by=("integrator",),
)
Slope = Callable[[int, Vector], Vector]


def _combination(weights: list[Fraction], stages: list[Vector]) -> Vector:
    return [weighted_sum(list(zip(weights, column))) for column in zip(*stages)]


@cache
def _single_corrections() -> dict[int, float]:
    """Rounded to float32, the coefficients miss the conditions of low order by 5e-8, and the energy
    drifts by that in every step. These tiny further weights of four stages restore the first four
    conditions for linear equations."""
    count = len(DOPRI8_B)
    rows = np.array([[*x, *[0] * (count - len(x))] for x in (*DOPRI8_A, DOPRI8_B)], np.float32)
    *matrix, weights = rows.astype(float)
    powers = np.array([np.linalg.matrix_power(matrix, k).sum(axis=1) for k in range(4)])
    misses = [1 / math.factorial(k + 1) for k in range(4)] - powers @ weights
    stages = [0, 6, 9, 12]
    # With few digits, every machine's solver gives the same numbers.
    return {
        i: float(f"{x:.2e}") for i, x in zip(stages, np.linalg.solve(powers[:, stages], misses))
    }


def _runge_kutta(
    start: Vector, step: Lanes, slope: Slope, compensates: bool = False
) -> tuple[Vector, Vector]:
    """Return the mean slope over the step, and the step's error."""
    slopes = [slope(0, start)]
    for stage, weights in enumerate(DOPRI8_A[1:], 1):
        slopes.append(slope(stage, plus_scaled(start, step, _combination(weights, slopes))))
    error = [step * x for x in _combination(DOPRI8_ERROR, slopes)]
    if not compensates:
        return _combination(DOPRI8_B, slopes), error
    # The tiny terms come first, or each would be rounded away.
    terms = [*_single_corrections().items(), *enumerate(map(float, DOPRI8_B))]
    return [weighted_sum([(w, column[i]) for i, w in terms]) for column in zip(*slopes)], error


def _nystrom(start: Vector, step: Lanes, slope: Slope) -> tuple[Vector, Vector]:
    """Take the same step for q' = p, p' = F(q, t), in two thirds of the operations."""
    half = len(start) // 2
    square = (step * step).rounded
    q, p = start[:half], start[half:]
    forces = [slope(0, start)[half:]]

    def position(node: Fraction, weights: list[Fraction]) -> Vector:
        coasted = plus_scaled(q, float(node) * step, p)
        return (
            plus_scaled(coasted, square, _combination(weights, forces)) if any(weights) else coasted
        )

    for stage, weights in enumerate(NYSTROM_A[1:], 1):
        forces.append(slope(stage, position(DOPRI8_C[stage], weights) + p)[half:])
    velocity = plus_scaled(p, step, _combination(NYSTROM_B, forces))
    error = [square * x for x in _combination(NYSTROM_ERROR, forces)]
    error += [step * x for x in _combination(DOPRI8_ERROR, forces)]
    return velocity + _combination(DOPRI8_B, forces), error


def _in_loops(
    start: Vector, step: Lanes, slope: Callable[[Whole, Vector], Vector]
) -> tuple[Vector, Vector]:
    """Take the step of `_runge_kutta` in loops over the stages and the components. Written out, the
    sums of a large state would take minutes to compile."""
    size, count = len(start), len(DOPRI8_A)
    rows = [*DOPRI8_A, DOPRI8_B, DOPRI8_ERROR]
    weights = ConstantArray(x for row in rows for x in (*row, *[0] * (count - len(row))))
    slopes, first, point, sums = shared(count * size), shared(size), shared(size), shared(2 * size)
    first.write(start)

    def combine(row: Whole, stages: Whole, into: Slots) -> None:
        for block in loop(0, size // _BLOCK):
            total = variables([0.0] * _BLOCK)
            for stage in loop(0, stages):
                own = slopes.row(stage, size).row(block, _BLOCK)
                weight = weights[row * count + stage]
                total.write(plus_scaled(total.read(), weight, own.read()))
            into.row(block, _BLOCK).write(total.read())

    for stage in loop(0, count):
        combine(stage, stage, point)
        slopes.row(stage, size).write(slope(stage, plus_scaled(first.read(), step, point.read())))
    for row in loop(0, 2):
        combine(row + count, count, sums.row(row, size))
    return sums.row(0, size).read(), [step * x for x in sums.row(1, size).read()]


def _end(start: Vector, step: Lanes, slope: Vector, carry: Slots, new_carry: Slots) -> Vector:
    """Return the state at the step's end.

    In single precision, what rounding drops is added to the next step. Without that, many short
    steps would lose most of their digits.
    """
    if not carry.size:
        return plus_scaled(start, step, slope)
    changes = plus_scaled(carry.read(), step, slope)
    end = [x + change for x, change in zip(start, changes)]
    new_carry.write(change - (new - old) for change, new, old in zip(changes, end, start))
    return end


@dataclass(frozen=True)
class Dopri8(Embedded):
    name = "dopri8"
    settings = (SAMPLING,)
    checked_by = "bulirsch-stoer"
    stands_in = True
    bootstrap_rounds = (2, 4)
    precise_rounds = (2, 4, 4, 6)
    is_dense: bool = False

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(40, 250) if self.is_dense else StepCost(13, 60)

    @property
    def interpolates(self) -> bool:
        return self.is_dense

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, is_dense=settings[SAMPLING] == "dense")

    def choose(self, key: str, situation: Situation) -> Choice | None:
        settings, system = situation.settings, situation.system
        if key != SAMPLING.key or not settings.rules.may_interpolate:
            return None
        # A polynomial cannot follow a field's knots or a cusp, and bodies sample once a radian.
        if system.fields or with_cusps_marked(system).rounds_cusps or situation.start.knows_scales:
            return None
        least = _SAMPLES_WORTH_INTERPOLATING * settings.span
        radians = _MOST_RADIANS * (settings.tolerance / 1e-12) ** (1 / 8)
        longest = min(radians * situation.time_scales.along_orbits, settings.max_step or math.inf)
        if not (longest > least and (step := situation.mean_step()) > least):
            return None
        reason = f"A step could span {step / settings.span:.2g} samples if it did not land on each."
        return Choice(key, "dense", reason)

    @property
    def error_order(self) -> int:
        return 8

    def fields(self, design: Design) -> Widths:
        return super().fields(design) | {
            Record.carry: design.size if design.precision == SINGLE and not self.is_dense else 0
        }

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        """Step the orbit first, and keep each stage's Jacobian. The vectors then follow one by
        one."""
        attempt = Attempt(orbit, frame)
        now = orbit.now
        count = len(orbit.vector_entries)
        method: Callable[..., tuple[Vector, Vector]] = (
            _nystrom
            if orbit.equations.is_newtonian
            else partial(_runge_kutta, compensates=orbit.design.compensates)
        )
        method = method if orbit.has_jacobian else _in_loops
        jacobians = shared(len(DOPRI8_A) * count)
        ends = attempt.slopes
        nodes = ConstantArray(DOPRI8_C)

        def right_sides(stage: Whole, state: Vector) -> Vector:
            node = float(DOPRI8_C[stage]) if isinstance(stage, int) else nodes[stage]
            slope, entries = orbit.stage(frame, state, now + node * step)
            jacobians.row(stage, count).write(entries)
            slope = [x.rounded for x in slope]
            if not isinstance(stage, int):
                ends.row(0, orbit.size).write(slope, lanes(stage).equals(0.0))
                ends.row(1, orbit.size).write(slope)
            elif stage in (0, len(DOPRI8_A) - 1):
                ends.row(min(stage, 1), orbit.size).write(slope)
            return slope

        def tangent(stage: Whole, vector: Vector) -> Vector:
            return [x.rounded for x in orbit.tangent(jacobians.row(stage, count), vector)]

        start = frame.state.read()
        length = narrow(orbit.signed(step))
        mean, error = method(start, length, right_sides)
        end = _end(start, length, mean, orbit.record.carry, attempt.carry)
        attempt.set_state(end, error)
        # In Nystrom's form the stages hold no velocities.
        half = orbit.size // 2 if orbit.equations.is_newtonian else 0
        ends.row(1, orbit.size).write(end[half : 2 * half])
        for j in loop(0, frame.count):
            start = frame.vector(j).read()
            mean, error = method(start, length, tangent)
            attempt.set_vector(j, plus_scaled(start, length, mean), error)
        return attempt
