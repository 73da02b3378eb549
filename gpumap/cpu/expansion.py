"""The Taylor coefficients of an orbit and of its deviation vectors.

Time counts in a unit near the step, so that no coefficient overflows whatever the user's units.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes, lanes, where
from gpumap.cpu.memory import Slots, Table, shared, variables
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import Flag, Whole, loop
from gpumap.cpu.vector_math import LANES
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import TIME, Node
from gpumap.numerics.series import Convolution, Series

_ACCUMULATORS = 12
"""Sums that one loop carries: enough to hide latency, few enough to stay in registers."""
Item = TypeVar("Item")


def _batches(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    count = -(-len(items) // size)
    return (items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count))


class Expansion:
    def __init__(self, orbit: Orbit, frame: Frame, unit: Lanes) -> None:
        self.orbit, self.frame, self.unit = orbit, frame, unit
        self.order, self.size = orbit.design.order, orbit.size
        self.state = orbit.design.system.state
        self.series = Series([*self.state, *orbit.equations.field, *orbit.entries])
        self.convolutions = self.series.all_convolutions
        factors = (node for term in self.convolutions for node in term[:2])
        kept = dict.fromkeys([*self.state, *(x for x in orbit.entries if x.varies), *factors])
        self.places = {node: place for place, node in enumerate(kept)}
        self.coefficients = shared((self.order + 1) * len(kept))
        self.vectors = shared((self.order + 1) * frame.vectors.size)
        self.numbers = Table(range(self.order + 1))
        self.inverses = Table([1 / max(k, 1) for k in range(self.order + 1)])
        self.steady: dict[Node, Lanes] = {}
        self._expand_state()
        if frame.count:
            self._expand_vectors()

    def state_at(self, order: Whole) -> Slots:
        return self.coefficients.part(order * len(self.places), self.size)

    def vectors_at(self, order: Whole) -> Slots:
        return self.vectors.row(order, self.frame.vectors.size)

    def _coefficient(self, node: Node, order: Whole) -> Lanes:
        return self.coefficients[order * len(self.places) + self.places[node]]

    def _first(self, node: Node) -> Lanes:
        return self._coefficient(node, 0) if node.varies else self.steady[node]

    def _store(self, order: Whole, current: dict[Node, Lanes]) -> None:
        """Keep this order's coefficients, and integrate the field's into the state's next."""
        row = self.coefficients.row(order, len(self.places))
        for node, place in list(self.places.items())[self.size :]:
            row[place] = current[node]
        scale = self.unit * self.inverses[order + 1]
        rates = (current.get(node, 0.0) for node in self.orbit.equations.field)
        self.state_at(order + 1).write(scale * rate for rate in rates)

    def _expand_state(self) -> None:
        orbit = self.orbit
        nodes = [*self.places, *orbit.equations.field, *orbit.entries, *self.series.steady_operands]
        self.state_at(0).copy(self.frame.state)
        values = dict(zip(nodes, orbit.evaluate(nodes, self.frame.state.read(), orbit.now)))
        self.steady = {node: value for node, value in values.items() if not node.varies}
        self._store(0, values)
        for k in loop(1, self.order):
            sums = self._convolve(k)
            current = dict(zip(self.state, self.state_at(k).read()))
            current[TIME] = where(self.numbers[k].equals(1.0), self.unit, 0.0)
            self.series.complete_order(current, self._first, sums, self.inverses[k], LANES.number)
            self._store(k, current)

    def _convolve(self, k: Whole) -> dict[Convolution, Lanes]:
        sums = {}
        for batch in _batches(self.convolutions, _ACCUMULATORS):
            totals = variables([0.0] * len(batch))
            for j in loop(1, k):
                for i, (left, right, weighted) in enumerate(batch):
                    factor = self._coefficient(left, j)
                    factor = factor * self.numbers[j] if weighted else factor
                    totals[i] += factor * self._coefficient(right, k - j)
            sums |= dict(zip(batch, totals.read()))
        return sums

    def _expand_vectors(self) -> None:
        """Several vectors share each load of a Jacobian entry."""
        count, size = self.frame.count, self.size
        jacobian = self.orbit.equations.jacobian
        rows = [row for row in range(size) if any(self._varies(x.entry) for x in jacobian[row])]
        fitting = range(1, max(_ACCUMULATORS // max(len(rows), 1), 1) + 1)
        group = max(number for number in fitting if count % number == 0)
        self.vectors_at(0).copy(self.frame.vectors)
        for block in loop(0, count // group, unroll=count == group):
            for k in loop(0, self.order):
                sums: dict[tuple[int, int], Lanes] = {}
                for batch in _batches(rows, _ACCUMULATORS):
                    cells = [(member, row) for member in range(group) for row in batch]
                    sums |= self._convolve_vectors(k, block * group, cells)
                scale = self.unit * self.inverses[k + 1]
                for member in range(group):
                    old = self.vectors_at(k).row(block * group + member, size)
                    self.vectors_at(k + 1).row(block * group + member, size).write(
                        scale * self._add_steady_terms(row, old, sums.get((member, row)))
                        for row in range(size)
                    )

    def _varies(self, entry: int | None) -> bool:
        return entry is not None and self.orbit.entries[entry].varies

    def _convolve_vectors(
        self, k: Whole, first: Whole, cells: list[tuple[int, int]]
    ) -> dict[tuple[int, int], Lanes]:
        totals = variables([0.0] * len(cells))
        for j in loop(0, k + 1):
            for i, (member, row) in enumerate(cells):
                vector = self.vectors_at(j).row(first + member, self.size)
                terms = [
                    (factor, self._coefficient(self.orbit.entries[e], k - j) * vector[c])
                    for c, factor, e in self.orbit.equations.jacobian[row]
                    if e is not None and self._varies(e)
                ]
                totals[i] = weighted_sum(terms, start=totals[i])
        return dict(zip(cells, totals.read()))

    def _add_steady_terms(self, row: int, vector: Slots, start: Lanes | None) -> Lanes:
        terms = [
            (factor, vector[c] if e is None else self.steady[self.orbit.entries[e]] * vector[c])
            for c, factor, e in self.orbit.equations.jacobian[row]
            if not self._varies(e)
        ]
        return lanes(weighted_sum(terms, start=start))

    def state_after(self, fraction: Lanes) -> list[Lanes]:
        """The state after this fraction of the unit of time."""
        return self._horner(self.coefficients, len(self.places), self.size, fraction)

    def write_vectors(self, fraction: Lanes, into: Slots, only: Flag | None = None) -> None:
        total = self.frame.vectors.size
        width = max((x for x in range(1, 21) if total % x == 0 and x <= total), default=1)
        for block in loop(0, total // width, unroll=total <= width):
            part = self.vectors.part(block * width, width)
            into.row(block, width).write(self._horner(part, total, width, fraction), only)

    def _horner(self, series: Slots, stride: int, width: int, fraction: Lanes) -> list[Lanes]:
        totals = variables(series.part(self.order * stride, width).read())
        for done in loop(0, self.order):
            lower = series.part((self.order - 1 - done) * stride, width)
            totals.write(c + fraction * total for c, total in zip(lower.read(), totals.read()))
        return totals.read()
