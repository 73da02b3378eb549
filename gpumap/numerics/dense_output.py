"""Dense output: the state at any moment within a step that has been taken.

With the share u of the step, the cubic Hermite polynomial matches the state and its derivative at
both ends. Each round of bootstrapping evaluates the right sides on the present polynomial at a few
inner nodes, and fits a new polynomial to those derivatives too. A round gains one order, up to the
polynomial's degree. See Enright, Jackson, Norsett and Thomsen, ACM TOMS 12, 193 (1986).
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Whole, loop
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, lanes, narrow
from gpumap.trace.memory import ConstantArray, Slots, shared, variables

DenseOutput = Callable[[Lanes], tuple[Vector, Vector]]
"""Takes a share of the step, and gives the state there and its derivative by the model's time."""


class Step(NamedTuple):
    """One step of the orbit. Angles are not wrapped within it."""

    start: Slots
    end: Slots
    time: Lanes
    """The time at its start, as kernels count it."""
    length: Lanes
    """Its length in time, which is positive also in a backward run."""


def horner(
    series: Slots, stride: int, width: int, order: int, x: Lanes
) -> tuple[list[Lanes], list[Lanes]]:
    """The values and slopes of `width` polynomials. LLVM drops the slopes if they are not used."""
    values, slopes = variables(series.part(order * stride, width).read()), variables([0.0] * width)
    for done in loop(0, order):
        lower = series.part((order - 1 - done) * stride, width)
        slopes.write(value + x * slope for value, slope in zip(values.read(), slopes.read()))
        values.write(c + x * value for c, value in zip(lower.read(), values.read()))
    return values.read(), slopes.read()


def _inner_nodes(count: int) -> list[float]:
    """An odd count, or Lobatto's nodes, would make the fit singular."""
    return [(k + 1) / (count + 1) for k in range(count)]


def nodes_of(rounds: Sequence[int]) -> list[float]:
    """Return the inner nodes of all these rounds. Rounds with equal counts share theirs."""
    return [node for count in dict.fromkeys(rounds) for node in _inner_nodes(count)]


@cache
def _fitting_matrix(count: int) -> np.ndarray:
    """Gives the coefficients of u^2, u^3, ... from the change over the step and the slopes at the
    end and at the inner nodes, each less the slope at the start."""
    powers = np.arange(2, count + 4)
    slopes = [powers * node ** (powers - 1.0) for node in (1.0, *_inner_nodes(count))]
    return np.linalg.inv(np.array([np.ones(len(powers)), *slopes]))


class Hermite:
    """The polynomial through a step of y' = right_sides(y, u)."""

    def __init__(
        self,
        ends: tuple[Vector, Vector],
        slopes: tuple[Vector, Vector],
        signed_length: Lanes,
        right_sides: Callable[[Vector, Lanes, Whole], Vector],
        rounds: Sequence[int],
        into: Slots | None = None,
    ) -> None:
        """`rounds` gives the number of inner nodes in each round of bootstrapping. `right_sides`
        is told each node's share, and its place among the `nodes_of` the rounds."""
        rounds = self.usable(rounds)
        self.size = len(ends[0])
        self.length = narrow(signed_length).rounded
        most = max(rounds, default=0)
        self._series = into or shared((most + 4) * self.size)
        self._data = shared((most + 2) * self.size)
        self._row(0).write(ends[0])
        self._row(1).write(self.length * x for x in slopes[0])
        self._put(0, [b - a for a, b in zip(*ends)])
        self._put(1, [self.length * x for x in slopes[1]])
        self._fit(0)
        for count in rounds:
            nodes = ConstantArray(_inner_nodes(count))
            first = len(nodes_of(rounds[: rounds.index(count)]))
            for k in loop(0, count):
                found = right_sides(self(nodes[k])[0], nodes[k], first + k)
                self._put(k + 2, [self.length * x for x in found])
            self._fit(count)

    @staticmethod
    def usable(rounds: Sequence[int]) -> Sequence[int]:
        """In single precision the polynomial of a later round would round more than it gains."""
        return float_format().pick(rounds, [2] if rounds else [])

    def _row(self, power: Whole) -> Slots:
        return self._series.row(power, self.size)

    def _put(self, place: Whole, values: Vector) -> None:
        first = self._row(1).read()
        self._data.row(place, self.size).write(x - slope for x, slope in zip(values, first))

    def _fit(self, count: int) -> None:
        matrix = ConstantArray(_fitting_matrix(count).flat)
        self.degree = count + 3
        for power in loop(0, count + 2):
            total = [lanes(0.0)] * self.size
            for place in range(count + 2):
                weight = matrix[power * (count + 2) + place]
                row = self._data.row(place, self.size).read()
                total = [a + weight * b for a, b in zip(total, row)]
            self._row(power + 2).write(total)

    def __call__(self, share: Lanes) -> tuple[Vector, Vector]:
        state, slopes = horner(self._series, self.size, self.size, self.degree, narrow(share))
        inverse = 1.0 / self.length
        return state, [(x * inverse).rounded for x in slopes]


def right_sides_within(
    orbit: TracedOrbit, step: Step, frame: Frame | None = None
) -> Callable[[Vector, Lanes], Vector]:
    def right_sides(state: Vector, share: Lanes) -> Vector:
        return orbit.stage(frame or orbit.frames[0], state, step.time + share * step.length)[0]

    return right_sides


def interpolate(orbit: TracedOrbit, step: Step, rounds: Sequence[int]) -> DenseOutput:
    """The dense output for a method that has none of its own."""
    right_sides = right_sides_within(orbit, step)
    ends = (step.start.read(), step.end.read())
    slopes = right_sides(ends[0], lanes(0.0)), right_sides(ends[1], lanes(1.0))
    return Hermite(
        ends, slopes, orbit.signed(step.length), lambda x, u, _: right_sides(x, u), rounds
    )
