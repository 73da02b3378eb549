"""Steinebach's linearly implicit method Rodas5P, for stiff flows. See BIT 63, 27 (2023).

    (1/(gamma h) - J) k_i = f(t + c_i h, y + sum_j a_ij k_j) + sum_j C_ij k_j / h + d_i h df/dt

The step ends at y + sum_i b_i k_i, with order 5, and the last stage estimates its error. The
deviation vectors follow the exact tangent of all this, which takes second derivatives.

A long step damps a stiff direction, but by far less than the flow does. So the volume that the
vectors span is taken from Liouville's formula, as the integral of the Jacobian's trace.
"""

from collections.abc import Callable
from functools import lru_cache, reduce
from itertools import pairwise

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.calculus import gradient, rates
from gpumap.formula.equations import equations_of
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.lowering import expand_powers
from gpumap.formula.system import System
from gpumap.integrators import rounding
from gpumap.integrators.adaptive import Attempt, Continuous, Path
from gpumap.integrators.base import COEFFICIENTS, StepCost
from gpumap.integrators.tried_path import Polynomials, TriedPath
from gpumap.numerics.dense_output import horner
from gpumap.numerics.design import Design
from gpumap.numerics.frame import LOG_STRETCH, Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Widths
from gpumap.numerics.sparse_lu import ShiftedJacobian
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, lanes, maximum, minimum, plus_scaled, where
from gpumap.trace.memory import ConstantArray, Slots, shared, variables

RODAS = COEFFICIENTS["rodas5p"]
_STAGES = len(RODAS["nodes"])
_DEGREE, _ERROR_ORDER = 4, 5
_MOST_UNROLLED = 4
"""The stages of a state with up to so many components are written out."""
_SLACK_WITHIN = 10.0
"""The dense output may err by so many times the tolerance, as that error is not passed on."""
_SHRUNK, _TOLERANCE_OF_SHRUNK = -100.0, 1e-7
"""A direction that has shrunk by so many e-folds tells only its rate of decay, and is kept to
this tolerance at most. Otherwise its digits would set the step of an orbit long at rest."""
Stage = Callable[[Whole, Vector, Vector], Vector]
"""Takes a stage's number, its point and its sum over the earlier stages, and returns its k."""


@lru_cache(maxsize=16)
def _time_derivatives(right_sides: tuple[Node, ...]) -> list[Node]:
    return expand_powers([gradient(node, [graph.TIME])[0] for node in right_sides])


@lru_cache(maxsize=16)
def _entry_rates(entries: tuple[Node, ...], size: int) -> list[Node]:
    return expand_powers(rates(entries, size))


def _finite_or_zero(orbit: TracedOrbit, derivatives: Vector) -> Vector:
    """A power such as t^1.5 lacks its higher derivatives at zero. One short step does without."""
    if orbit.equations.is_polynomial:
        return derivatives
    return [where(x.is_finite, x, 0.0) if x.known is None else x for x in derivatives]


def _square(rows: list[list[float]]) -> ConstantArray:
    return ConstantArray(x for row in rows for x in (*row, *[0.0] * (_STAGES - len(row))))


def _take_stages(start: Vector, stage_of: Stage, series: Slots) -> tuple[Vector, Vector]:
    """Return the step's end and its error, and write its polynomial."""
    size = len(start)
    unroll = size <= _MOST_UNROLLED
    stages, first = shared(_STAGES * size), shared(size)
    first.write(start)

    def combined(weights: ConstantArray, row: Whole, count: Whole) -> Vector:
        total = variables([0.0] * size)
        for j in loop(0, count, unroll):
            total.write(
                plus_scaled(total.read(), weights[row * _STAGES + j], stages.row(j, size).read())
            )
        return total.read()

    points, couplings = _square(RODAS["a"]), _square(RODAS["c"])
    for i in loop(0, _STAGES, unroll):
        point = [x + change for x, change in zip(first.read(), combined(points, i, i))]
        stages.row(i, size).write(stage_of(i, point, combined(couplings, i, i)))
    # The dense output is y + u (change + (1 - u) (d1 + u (d2 + u d3))).
    weights = _square([RODAS["b"], *RODAS["dense"]])
    change, *dense = (combined(weights, row, _STAGES) for row in range(_DEGREE))
    series.row(0, size).write(first.read())
    series.row(1, size).write(x + y for x, y in zip(change, dense[0]))
    for power, (lower, upper) in enumerate(pairwise(dense), 2):
        series.row(power, size).write(y - x for x, y in zip(lower, upper))
    series.row(_DEGREE, size).write(-x for x in dense[-1])
    return [x + y for x, y in zip(first.read(), change)], stages.row(_STAGES - 1, size).read()


class _Step:
    """One attempt, while it is traced."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        self.orbit = orbit
        self.frame = frame
        self.attempt = Attempt(orbit, frame)
        self.polynomials = Polynomials.room_for(frame, _DEGREE)
        self.step = orbit.record.step.get()
        self.length = orbit.signed(self.step)
        self.inverse = 1.0 / self.length
        self.start = frame.state.read()
        self.slope, entries = orbit.linearise(frame, self.start, orbit.now)
        self.matrix = ShiftedJacobian(orbit, entries, (self.inverse * (1 / RODAS["gamma"])).rounded)
        self.diagonal = [
            x for i, row in enumerate(orbit.equations.jacobian) for x in row if x.column == i
        ]
        decays = (abs(lanes(float(x)) if k is None else entries[k]) for _, x, k in self.diagonal)
        self.noisy_time = self.step / (1.0 + self.step * reduce(maximum, decays, lanes(0.0)))
        """A fast decay damps the noise of the stages, so that it does not add up over the step."""
        self.width = len(orbit.vector_entries)
        self.jacobians = shared(_STAGES * self.width)
        self.bends = shared(_STAGES * self.width)
        """For each stage, how the Jacobian's entries change along its k."""

    def follow_state(self) -> None:
        orbit = self.orbit
        frame = self.frame
        equations = orbit.equations
        nodes, shares = ConstantArray(RODAS["nodes"]), ConstantArray(RODAS["d"])
        forcing = orbit.evaluate(
            _time_derivatives(tuple(equations.right_sides)), self.start, orbit.now, frame
        )
        forcing = _finite_or_zero(orbit, forcing)
        bending = _entry_rates(tuple(orbit.vector_entries), orbit.size)

        def stage(i: Whole, point: Vector, earlier: Vector) -> Vector:
            slope, entries = orbit.stage(frame, point, orbit.now + nodes[i] * self.step)
            self.jacobians.row(i, self.width).write(entries)
            delay = (shares[i] * self.length).rounded
            side = plus_scaled([x.rounded for x in slope], self.inverse, earlier)
            k = self.matrix.solve(
                [x if y.known == 0 else x + delay * y for x, y in zip(side, forcing)]
            )
            bends = orbit.evaluate(bending, self.start, orbit.now, frame, [*k, delay])
            self.bends.row(i, self.width).write(_finite_or_zero(orbit, bends))
            return k

        end, error = _take_stages(self.start, stage, self.polynomials.state)
        errors = zip(error, self._error_within())
        self.attempt.set_state(end, [maximum(abs(x), abs(y)) + 0.0 * x for x, y in errors])
        self.attempt.slopes.write(self.slope)

    def _error_within(self) -> Vector:
        """A stiff component is right at the end of any step, so the last stage tells nothing of the
        dense output. How far that misses the equations in the middle does."""
        orbit = self.orbit
        middle, slopes = horner(self.polynomials.state, orbit.size, orbit.size, _DEGREE, lanes(0.5))
        true_slopes, _ = orbit.stage(self.frame, middle, orbit.now + 0.5 * self.step)
        defects = plus_scaled([x.rounded for x in true_slopes], -self.inverse, slopes)
        return [(x * (1 / _SLACK_WITHIN)).rounded for x in self.matrix.solve(defects)]

    def _tangent_stage(self, start: Vector) -> Stage:
        orbit = self.orbit

        def stage(i: Whole, point: Vector, earlier: Vector) -> Vector:
            bends = self.bends.row(i, self.width)
            slopes = orbit.tangent(self.jacobians.row(i, self.width), point)
            side = [
                weighted_sum(
                    [(factor, bends[k] * start[j]) for j, factor, k in row if k is not None],
                    start=slope.rounded,
                )
                for slope, row in zip(slopes, orbit.equations.jacobian)
            ]
            return self.matrix.solve(plus_scaled([x.rounded for x in side], self.inverse, earlier))

        return stage

    def follow_vectors(self, resolved: int) -> None:
        """Only the first `resolved` directions must be right in their own size. Any other counts
        by its share in the deviation vectors, which a stiff one soon loses."""
        frame = self.frame
        relaxed = minimum(self.orbit.controls.tolerance * (1 / _TOLERANCE_OF_SHRUNK), 1.0)
        for j in loop(0, frame.count):
            start = frame.vector(j).read()
            end, error = _take_stages(
                start, self._tangent_stage(start), self.polynomials.of_vector(j)
            )
            shrinkage = (frame.record[LOG_STRETCH] if frame.factored else frame.log_scale)[j]
            weight = where(shrinkage < _SHRUNK, relaxed, 1.0)
            if resolved < frame.count:
                weight = where(lanes(j) < resolved, weight, frame.share_of_direction(j, end))
            self.attempt.set_vector(j, end, [(weight * x).rounded for x in error])

    def volume_series(self) -> Slots:
        """Integrate the Jacobian's trace as one more component, on which no other depends."""
        diagonal = self.diagonal
        constant = float(sum(x.factor for x in diagonal if x.entry is None))

        def stage(i: Whole, _: Vector, earlier: Vector) -> Vector:
            rows = self.jacobians.row(i, self.width), self.bends.row(i, self.width)
            terms = [
                (x.factor, row[x.entry]) for x in diagonal if x.entry is not None for row in rows
            ]
            trace = weighted_sum(terms, start=lanes(constant))
            return [(RODAS["gamma"] * (earlier[0] + self.length * trace)).rounded]

        series = shared(_DEGREE + 1)
        _take_stages([lanes(0.0)], stage, series)
        return series


class _StiffPath(TriedPath):
    volume_series: Slots | None = None

    def log_volume_after(self, fraction: Lanes) -> Lanes | None:
        if self.volume_series is None:
            return None
        return horner(self.volume_series, 1, 1, _DEGREE, fraction)[0][0]


class Rosenbrock(Continuous):
    name = "rosenbrock"
    is_for_stiff_flows = True
    first_step = 1e-3
    is_for_any_flow = False

    def step_cost(self, design: Design) -> StepCost:
        return StepCost(20, 130)

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if not kernel_traits(system).needs_jacobian or "tangent" in equations_of(system).parts:
            raise InputError("run.integrator: rosenbrock is not for this kind of model; use auto")

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return "the linear systems of a stiff flow need more digits than float32 has"

    def fields(self, design: Design) -> Widths:
        return super().fields(design) | {rounding.NOISE: 1}

    def attempt(self, orbit: TracedOrbit, frame: Frame) -> Path:
        step = _Step(orbit, frame)
        step.follow_state()
        # Where lengths vary from place to place, the trace does not give the volume.
        has_volume = frame.factored and frame.count == orbit.size and not orbit.equations.lengths
        step.follow_vectors(max(orbit.design.resolved_directions, 1) if has_volume else frame.count)
        path = _StiffPath(
            orbit, frame, step.attempt, step.polynomials, _ERROR_ORDER, step.noisy_time
        )
        if has_volume:
            path.volume_series = step.volume_series()
        return path
