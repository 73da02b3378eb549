"""The bodies' pull on each other beyond their Kepler motion, in loops over their pairs.

jacobi.py has the same force as formulas, which the adaptive methods differentiate. Kicks made from
those formulas take as long for three bodies, but 6 to 10% longer for five and ten, so the kicks
have these loops. A test holds the two forms to each other.

Arrays have a row of three for each body. The star is body 0, and has no Jacobi row.
"""

from collections.abc import Callable, Iterator

import numpy as np

from gpumap.formula.graph import ZERO
from gpumap.formula.system import System
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostRecord, Owner, RecordField, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.planets.system import planetary
from gpumap.trace.control import Flag, Whole, loop
from gpumap.trace.lanes import Lanes, dot, lanes, minimum, plus_scaled, sqrt
from gpumap.trace.memory import Indices, Slots, shared, variables

_OWN = Owner("gravity")
_CONSTANTS = GRAVITIES, SHARES, MU, BINDINGS = tuple(
    _OWN.field(part, is_narrow=True) for part in ("gravities", "shares", "mu", "bindings")
)
"""The parts of the equations with these names, kept in the record so that loops can index them."""
CALM = _OWN.field("calm", is_narrow=True)
"""For each pair a factor of the squared motion in a step, a floor and a ceiling."""
PASSAGE_ANGLE = _OWN.field("passage_angle", is_narrow=True)
FALL_ANGLE = _OWN.field("fall_angle", is_narrow=True)
"""The widest angle that one step may cover of a passage, and of a fall between planets."""
_MOST_UNROLLED = 10
"""Up to this many pairs, which is five bodies, loops cost more than they save."""
Pull = Callable[[Whole, Vector], Vector]
"""Takes a link's number and its separation. The links are the pairs, then the Jacobi vectors."""


def pairs_of(system: System) -> list[tuple[int, int]]:
    return planetary(system).planets.attracting


def fields(system: System) -> Widths:
    planets = system.size // 6
    pairs = len(pairs_of(system))
    constants = {GRAVITIES: planets + 1, SHARES: planets, MU: planets, BINDINGS: pairs}
    return constants | {CALM: 3 * pairs, PASSAGE_ANGLE: 1, FALL_ANGLE: 1}


def start_fields(system: System, start: Snapshot, record: HostRecord) -> None:
    """Call it once the step and the two angles are set.

    Between planets d^2 > 2 R^2 + 4.5 (h v)^2, so that d stays above the Hill radius R by half a
    step's motion. The floors keep each pair's fall within its widest angle too.
    """
    for field in _CONSTANTS:
        record[field][:] = start.part(field.name)
    passage = record[PASSAGE_ANGLE][0]
    fall = record[FALL_ANGLE][0]
    is_mutual = np.array([[i > 0] for i, _ in pairs_of(system)])
    factors = np.maximum(1.1 / passage**2, np.where(is_mutual, 4.5, 1))
    turns = 1.1 * record.step / np.where(is_mutual, fall, passage)
    floors = (turns**2 * start.part("pair_mu")) ** (2 / 3)
    ceilings = np.full_like(factors, np.inf)
    if "nearest_squares" in start.equations.parts:
        floors = np.maximum(floors, 2 * start.part("nearest_squares"))
        far = start.part("farthest_squares")
        ceilings = np.where(far > 0, far, np.inf)
    record[CALM][:] = np.stack([factors, floors, ceilings], axis=1).reshape(-1, start.count)


class Gravity:
    def __init__(self, orbit: TracedOrbit) -> None:
        self.record = orbit.record
        self.planets = orbit.size // 6
        pairs = pairs_of(orbit.design.system)
        self.pairs = len(pairs)
        self.ends = [Indices(ends) for ends in zip(*pairs)]
        self._parts, self._squares = orbit.equations.parts, shared(self.pairs)
        """`_squares` holds each pair's squared distance, as `measure` last found it."""

    def _constant(self, field: RecordField, index: Whole) -> Lanes:
        """A massless body's terms drop out where the loops are unrolled."""
        is_zero = isinstance(index, int) and self._parts[field.name][index] == ZERO
        return lanes(0.0) if is_zero else self.record[field][index]

    def _each(self, start: int, stop: int) -> Iterator[Whole]:
        return loop(start, stop, unroll=self.pairs <= _MOST_UNROLLED)

    def _from_star(self, jacobi: Slots) -> Slots:
        found = shared(3 * (self.planets + 1))
        centre = variables([0.0] * 3)
        found.row(0, 3).fill(0.0)
        for k in self._each(0, self.planets):
            own = jacobi.row(k, 3).read()
            found.row(k + 1, 3).write(
                a if b.known == 0 else a + b for a, b in zip(own, centre.read())
            )
            centre.write(plus_scaled(centre.read(), self._constant(SHARES, k), own))
        return found

    def _gap(self, rows: Slots, pair: Whole) -> Vector:
        first, second = (rows.row(ends[pair], 3).read() for ends in self.ends)
        return [b - a for a, b in zip(first, second)]

    def _accelerate(self, slots: Slots, pull: Pull, length: Lanes) -> None:
        """Kick the state. With the tangents of the pulls, this kicks a deviation vector instead."""
        record = self.record
        positions = self._from_star(slots)
        sums = shared(positions.size)
        sums.fill(0.0)
        for pair in self._each(1, self.pairs):  # The first is body 1's Kepler motion.
            own = pull(pair, self._gap(positions, pair))
            i, j = (x[pair] for x in self.ends)
            near = sums.row(i, 3).read()
            far = sums.row(j, 3).read()
            sums.row(i, 3).write(plus_scaled(near, self._constant(GRAVITIES, j), own))
            sums.row(j, 3).write(plus_scaled(far, self._constant(GRAVITIES, i), [-x for x in own]))
        centre = variables(sums.row(0, 3).read())

        def kick(k: Whole, kepler: Vector | None) -> None:
            own = [a - b for a, b in zip(sums.row(k + 1, 3).read(), centre.read())]
            centre.write(plus_scaled(centre.read(), self._constant(SHARES, k), own))
            velocity = slots.row(k + self.planets, 3)
            velocity.write(
                plus_scaled(
                    velocity.read(),
                    length,
                    plus_scaled(own, record[MU][k], kepler) if kepler else own,
                )
            )

        kick(0, None)
        for k in self._each(1, self.planets):
            kick(k, pull(k + self.pairs, slots.row(k, 3).read()))

    def kick(self, state: Slots, vectors: Iterator[Slots], length: Lanes) -> None:
        if self.pairs < 2:
            return
        links = shared(5 * (self.pairs + self.planets))

        def pull(link: Whole, gap: Vector) -> Vector:
            inverse = 1.0 / (square := dot(gap, gap))
            cube = (inverse * sqrt(square) * inverse).rounded  # In this order it cannot underflow.
            links.row(link, 5).write([*gap, cube, -3.0 * inverse])
            return [(cube * x).rounded for x in gap]

        def tangent(link: Whole, change: Vector) -> Vector:
            *gap, cube, slope = links.row(link, 5).read()
            return [(cube * x).rounded for x in plus_scaled(change, slope * dot(gap, change), gap)]

        self._accelerate(state, pull, length)
        for vector in vectors:
            self._accelerate(vector, tangent, length)

    def measure(self, state: Slots) -> None:
        """Find the distances for `binding_energy` and `is_calm`."""
        positions = self._from_star(state)
        for pair in self._each(0, self.pairs):
            self._squares[pair] = dot(gap := self._gap(positions, pair), gap)

    def binding_energy(self) -> Lanes:
        total = variables([0.0])
        for pair in self._each(0, self.pairs):
            if (binding := self._constant(BINDINGS, pair)).known != 0:
                total.set(total.get() + binding / sqrt(self._squares[pair]))
        return total.get()

    def is_calm(self, state: Slots, step: Lanes) -> Flag:
        """Tell where no pair moves by a fair share of its distance in a step, or is near an
        event."""
        velocities = self._from_star(state.row(1, 3 * self.planets))
        room = variables([1.0])
        square = (step * step).rounded
        for pair in self._each(0, self.pairs):
            distance = self._squares[pair]
            speed = dot(gap := self._gap(velocities, pair), gap)
            factor, floor, ceiling = self.record[CALM].row(pair, 3).read()
            own = minimum(ceiling - distance, distance - floor - square * factor * speed)
            room.set(minimum(own, room.get()))
        return room.get() > 0.0
