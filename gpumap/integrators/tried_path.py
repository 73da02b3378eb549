"""A step with an error estimate, as a path off which samples are read.

The step stands or falls as a whole. Within it the state and the vectors are polynomials.
"""

from dataclasses import dataclass
from typing import NamedTuple

from gpumap.integrators import rounding
from gpumap.integrators.adaptive import Attempt, Continuous, Embedded, Path, growth
from gpumap.numerics.dense_output import Hermite, Step, horner, nodes_of, right_sides_within
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, Whole, everywhere, loop
from gpumap.trace.lanes import Lanes, lanes, narrow, where
from gpumap.trace.memory import ConstantArray, Slots, shared


class Polynomials(NamedTuple):
    """Each has the coefficients of the rising powers of the step's fraction, one row a power."""

    degree: int
    state: Slots
    vectors: Slots
    """One block of rows for each vector."""

    @classmethod
    def room_for(cls, frame: Frame, degree: int) -> "Polynomials":
        block = (degree + 1) * frame.size
        return cls(degree, shared(block), shared(frame.count * block))

    def of_vector(self, j: Whole) -> Slots:
        return self.vectors.row(j, self.state.size)


class TriedPath(Path):
    def __init__(
        self,
        orbit: TracedOrbit,
        frame: Frame,
        attempt: Attempt,
        polynomials: Polynomials,
        error_order: int,
        noisy_time: Lanes | None = None,
    ) -> None:
        """The noise of rounding adds up over `noisy_time`, which by default is the whole step."""
        self._orbit = orbit
        self._frame = frame
        self._attempt = attempt
        self._polynomials = polynomials
        self._error_order = error_order
        self._step = orbit.record.step.get()
        self._noisy_time = self._step if noisy_time is None else noisy_time
        tolerance = rounding.tolerance_of(orbit, self._noisy_time)
        self._error = attempt.error.get() / (tolerance * tolerance)
        self.first_slope = attempt.slopes.row(0, orbit.size).read()

    def reach(self, safety: float) -> Lanes:
        return where(self._error <= 1.0, 1.0, 0.0)

    def _on(self, series: Slots, end: Slots, fraction: Lanes) -> tuple[Vector, Vector]:
        """The step's own end has less rounding in it than the polynomial has there."""
        size = self._orbit.size
        values, slopes = horner(series, size, size, self._polynomials.degree, narrow(fraction))
        return [where(fraction < 1.0, x, y) for x, y in zip(values, end.read())], slopes

    def state_after(self, fraction: Lanes) -> tuple[Vector, Vector]:
        state, slopes = self._on(self._polynomials.state, self._attempt.state, fraction)
        inverse = narrow(1.0 / self._orbit.signed(self._step))
        return state, [(x * inverse).rounded for x in slopes]

    def write_vectors(self, fraction: Lanes, into: Slots, only: Flag | None = None) -> None:
        size = self._orbit.size
        for j in loop(0, self._frame.count):
            end = self._attempt.vectors.row(j, size)
            into.row(j, size).write(
                self._on(self._polynomials.of_vector(j), end, fraction)[0], only
            )

    def strays(self, end: Vector, slope: Vector, length: Lanes) -> Flag:
        return everywhere(False)

    def next_step(self, unit: Lanes, natural: Lanes, length: Lanes, stands: Flag) -> Lanes:
        # A step that is refused despite a small error has met a shadow orbit that is not finite.
        error = where(stands | (self._error > 1.0), self._error, float("nan"))
        return (unit * growth(error, self._error_order)).rounded

    def look_back(self, tried: Flag, stands: Flag) -> Flag:
        rounding.measure(self._orbit, self._noisy_time, tried, tried & (self._error > 1.0))
        return ~self._error.is_nan


@dataclass(frozen=True)
class Interpolated(Continuous):
    """An embedded method whose steps ignore the samples. Hermite polynomials fill them in."""

    method: Embedded

    def attempt(self, orbit: TracedOrbit, frame: Frame) -> Path:
        step = orbit.record.step.get()
        attempt = self.method.attempt(orbit, frame, step)
        attempt.check_complete()
        size = orbit.size
        length = orbit.signed(step)
        rounds = Hermite.usable(self.method.precise_rounds)
        polynomials = Polynomials.room_for(frame, rounds[-1] + 3)
        right_sides = right_sides_within(
            orbit, Step(frame.state, attempt.state, orbit.now, step), frame
        )
        ends = frame.state.read(), attempt.state.read()
        slopes = attempt.slopes.row(0, size).read(), right_sides(ends[1], lanes(1.0))
        state = Hermite(
            ends, slopes, length, lambda x, u, _: right_sides(x, u), rounds, polynomials.state
        )
        if not frame.count:
            return TriedPath(orbit, frame, attempt, polynomials, self.method.error_order)

        # The vectors' equations are linear, so one Jacobian at each node serves all of them.
        shares = [0.0, 1.0, *nodes_of(rounds)]
        nodes = ConstantArray(shares)
        width = len(orbit.entries)
        jacobians = shared(len(shares) * width)
        for k in loop(0, len(shares)):
            _, entries = orbit.linearise(frame, state(nodes[k])[0], orbit.now + nodes[k] * step)
            jacobians.row(k, width).write(entries)

        def tangent(vector: Vector, place: Whole) -> Vector:
            return orbit.tangent(jacobians.row(place, width), vector)

        for j in loop(0, frame.count):
            ends = frame.vector(j).read(), attempt.vectors.row(j, size).read()
            Hermite(
                ends,
                (tangent(ends[0], 0), tangent(ends[1], 1)),
                length,
                lambda vector, _, place: tangent(vector, place + 2),
                rounds,
                polynomials.of_vector(j),
            )
        return TriedPath(orbit, frame, attempt, polynomials, self.method.error_order)

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> Lanes:
        return lanes(self.method.radians_in_step(orbit, length))
