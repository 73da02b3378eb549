"""Explicit Runge-Kutta pairs.

    k_i = f(t + c_i h, y + h sum_j a_ij k_j),    y(t + h) = y + h sum_i b_i k_i

The difference from a result of one order less estimates the error.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from gpumap.formula.evaluate import weighted_sum
from gpumap.integrators.adaptive import Attempt, Embedded
from gpumap.integrators.base import COEFFICIENTS
from gpumap.integrators.looped_stages import LoopedStages
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Record, Widths
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, narrow, plus_scaled
from gpumap.trace.memory import ConstantArray, Slots, shared
from gpumap.trace.operations import SINGLE

Slope = Callable[[int, Vector], Vector]


class Pair:
    """The coefficients of a method. Its last stage lies at the end of the step."""

    def __init__(self, name: str, order: int) -> None:
        table = COEFFICIENTS[name]
        self.order = order
        self.a = [[Fraction(entry) for entry in row] for row in table["a"]]
        self.b = [Fraction(entry) for entry in table[f"b{order}"]]
        self.c = [sum(row, Fraction(0)) for row in self.a]
        self.error = [b - Fraction(x) for b, x in zip(self.b, table[f"b{order - 1}"], strict=True)]

    def times_a(self, weights: list[Fraction]) -> list[Fraction]:
        """Return what is left of these weights when the momenta's stages are eliminated."""
        rows = list(zip(weights, self.a))
        return [
            sum((w * row[j] for w, row in rows[j + 1 :]), Fraction(0)) for j in range(len(weights))
        ]

    @cached_property
    def single_corrections(self) -> dict[int, float]:
        """Rounded to float32, the coefficients miss the conditions of low order by 5e-8, and the
        energy drifts by that in every step. These tiny further weights of four stages restore the
        first four conditions for linear equations."""
        count = len(self.b)
        rows = np.array([[*x, *[0] * (count - len(x))] for x in (*self.a, self.b)], np.float32)
        *matrix, weights = rows.astype(float)
        powers = np.array([np.linalg.matrix_power(matrix, k).sum(axis=1) for k in range(4)])
        misses = [1 / math.factorial(k + 1) for k in range(4)] - powers @ weights
        stages = [0, count // 2, 3 * count // 4, count - 1]
        corrections = np.linalg.solve(powers[:, stages], misses)
        # With few digits, every machine's solver gives the same numbers.
        return {i: float(f"{x:.2e}") for i, x in zip(stages, corrections)}


def _combination(weights: list[Fraction], stages: list[Vector]) -> Vector:
    return [weighted_sum(list(zip(weights, column))) for column in zip(*stages)]


def _runge_kutta(
    pair: Pair, start: Vector, step: Lanes, slope: Slope, compensates: bool = False
) -> tuple[Vector, Vector]:
    """Return the mean slope over the step, and the step's error."""
    slopes = [slope(0, start)]
    for stage, weights in enumerate(pair.a[1:], 1):
        slopes.append(slope(stage, plus_scaled(start, step, _combination(weights, slopes))))
    error = [step * x for x in _combination(pair.error, slopes)]
    if not compensates:
        return _combination(pair.b, slopes), error
    # The tiny terms come first, or each would be rounded away.
    terms = [*pair.single_corrections.items(), *enumerate(map(float, pair.b))]
    return [weighted_sum([(w, column[i]) for i, w in terms]) for column in zip(*slopes)], error


def _nystrom(pair: Pair, start: Vector, step: Lanes, slope: Slope) -> tuple[Vector, Vector]:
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

    for stage, weights in enumerate(map(pair.times_a, pair.a[1:]), 1):
        forces.append(slope(stage, position(pair.c[stage], weights) + p)[half:])
    velocity = plus_scaled(p, step, _combination(pair.times_a(pair.b), forces))
    error = [square * x for x in _combination(pair.times_a(pair.error), forces)]
    error += [step * x for x in _combination(pair.error, forces)]
    return velocity + _combination(pair.b, forces), error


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


class RungeKutta(Embedded):
    pair: ClassVar[Pair]

    @property
    def error_order(self) -> int:
        return self.pair.order

    def fields(self, design: Design) -> Widths:
        carries = design.precision == SINGLE and not self.interpolates
        return super().fields(design) | {Record.carry: design.size if carries else 0}

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        """Step the orbit first, and keep each stage's Jacobian. The vectors then follow one by
        one."""
        if orbit.has_loops or not orbit.has_jacobian:
            return self._attempt_in_loops(orbit, frame, step)
        attempt = Attempt(orbit, frame)
        pair = self.pair
        now = orbit.now
        count = len(orbit.vector_entries)
        method: Callable[..., tuple[Vector, Vector]] = (
            _nystrom
            if orbit.equations.is_newtonian
            else partial(_runge_kutta, compensates=orbit.design.compensates)
        )
        jacobians = shared(len(pair.a) * count)
        ends = attempt.slopes

        def right_sides(stage: int, state: Vector) -> Vector:
            slope, entries = orbit.stage(frame, state, now + float(pair.c[stage]) * step)
            jacobians.row(stage, count).write(entries)
            slope = [x.rounded for x in slope]
            if stage in (0, len(pair.a) - 1):
                ends.row(min(stage, 1), orbit.size).write(slope)
            return slope

        def tangent(stage: int, vector: Vector) -> Vector:
            return [x.rounded for x in orbit.tangent(jacobians.row(stage, count), vector)]

        start = frame.state.read()
        length = narrow(orbit.signed(step))
        mean, error = method(pair, start, length, right_sides)
        end = _end(start, length, mean, orbit.record.carry, attempt.carry)
        attempt.set_state(end, error)
        # In Nystrom's form the stages hold no velocities.
        half = orbit.size // 2 if orbit.equations.is_newtonian else 0
        ends.row(1, orbit.size).write(end[half : 2 * half])
        for j in loop(0, frame.count):
            start = frame.vector(j).read()
            mean, error = method(pair, start, length, tangent)
            attempt.set_vector(j, plus_scaled(start, length, mean), error)
        return attempt

    def _looped_stages(self, orbit: TracedOrbit) -> LoopedStages:
        pair = self.pair
        *stages, mean, error = (
            list(enumerate(map(float, row))) for row in (*pair.a, pair.b, pair.error)
        )
        if orbit.design.compensates and orbit.has_loops:
            mean = [*pair.single_corrections.items(), *mean]
        return LoopedStages(stages, mean, error)

    def _attempt_in_loops(self, orbit: TracedOrbit, frame: Frame, step: Lanes) -> Attempt:
        """Few vectors take their stages with the orbit, so that no Jacobian needs to be kept."""
        attempt = Attempt(orbit, frame)
        stages = self._looped_stages(orbit)
        size, now, nodes = orbit.size, orbit.now, ConstantArray(self.pair.c)
        count = len(orbit.vector_entries)
        along = frame.count if orbit.has_loops and frame.vectors.size <= count else 0
        kept = 1 if along == frame.count else stages.count
        models = shared(kept * (size + count))

        def entries_of(stage: Whole) -> Slots:
            return models.row(stage if kept > 1 else 0, size + count).part(size, count)

        def right_sides(stage: Whole, point: Slots, slopes: Slots) -> None:
            model = models.row(stage if kept > 1 else 0, size + count)
            orbit.stage_into(model, frame, point.row(0, size), now + nodes[stage] * step)
            slopes.row(0, size).copy(model)
            for j in loop(1, along + 1):
                orbit.tangent_into(slopes.row(j, size), entries_of(stage), point.row(j, size))

        def tangent(stage: Whole, vector: Slots, slope: Slots) -> None:
            orbit.tangent_into(slope, entries_of(stage), vector)

        start = shared(size * (1 + along))
        start.row(0, size).copy(frame.state)
        start.part(size, size * along).copy(frame.vectors)
        length = narrow(orbit.signed(step))
        mean, error, slopes = stages.take(start, length, right_sides)
        for end, stage in enumerate((0, stages.count - 1)):
            attempt.slopes.row(end, size).copy(slopes.row(stage, start.size))
        state, slope = (x.row(0, size).read() for x in (start, mean))
        last = _end(state, length, slope, orbit.record.carry, attempt.carry)
        attempt.set_state(last, [length * x for x in error.row(0, size).read()])
        for j in loop(0, frame.count):
            if along:
                own_mean, own_error = mean.row(j + 1, size), error.row(j + 1, size)
            else:
                own_mean, own_error, _ = stages.take(frame.vector(j), length, tangent)
            vector = plus_scaled(frame.vector(j).read(), length, own_mean.read())
            attempt.set_vector(j, vector, [length * x for x in own_error.read()])
        return attempt
