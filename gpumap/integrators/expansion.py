"""The Taylor coefficients of an orbit, and of the Jacobian along it.

Time counts in a unit near the step, so that no coefficient overflows whatever the user's units.
"""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from gpumap.formula.graph import TIME, Node
from gpumap.formula.series import Convolution, Series
from gpumap.numerics.dense_output import horner
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit
from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, where
from gpumap.trace.memory import ConstantArray, Slots, shared, variables
from gpumap.trace.special import LANES
from gpumap.trace.tracer import current

ACCUMULATORS = 12
"""One loop carries this many sums. That is enough to hide the latency of an addition, and few
enough to stay in registers."""
Item = TypeVar("Item")


def most_sums() -> int:
    """Return how many sums a loop over several vectors can hold in registers, beside their
    operands."""
    return min(current().target.registers * 9 // 16, 18)


def batches(items: Sequence[Item], size: int) -> Iterator[Sequence[Item]]:
    count = -(-len(items) // size)
    return (items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count))


class Expansion:
    def __init__(self, orbit: TracedOrbit, frame: Frame, unit: Lanes, order: int) -> None:
        self.orbit = orbit
        self.frame = frame
        self.unit = orbit.signed(unit)
        self.order = order
        self.size = orbit.size
        self.state = orbit.design.system.state
        self.series = Series(
            [*self.state, *orbit.equations.right_sides, *orbit.vector_entries], self.order
        )
        self.convolutions = self.series.all_convolutions
        factors = (node for term in self.convolutions for node in term[:2])
        kept = dict.fromkeys(
            [*self.state, *(x for x in orbit.vector_entries if x.varies), *factors]
        )
        self.places = {node: place for place, node in enumerate(kept)}
        self.coefficients = shared((self.order + 1) * len(kept))
        self.numbers = ConstantArray(range(self.order + 2))
        self.inverses = ConstantArray([1 / max(k, 1) for k in range(self.order + 2)])
        self.steady: dict[Node, Lanes] = {}
        self._expand_state()

    def state_at(self, order: Whole) -> Slots:
        return self.coefficients.part(order * len(self.places), self.size)

    def coefficient(self, node: Node, order: Whole) -> Lanes:
        return self.coefficients[order * len(self.places) + self.places[node]]

    def _first(self, node: Node) -> Lanes:
        return self.coefficient(node, 0) if node.varies else self.steady[node]

    def _store(self, order: Whole, found: dict[Node, Lanes]) -> None:
        """Keep this order's coefficients, and integrate the right sides' into the state's next."""
        row = self.coefficients.row(order, len(self.places))
        for node, place in list(self.places.items())[self.size :]:
            row[place] = found[node]
        scale = self.unit * self.inverses[order + 1]
        rates = (found.get(node, 0.0) for node in self.orbit.equations.right_sides)
        self.state_at(order + 1).write(scale * rate for rate in rates)

    def _expand_state(self) -> None:
        orbit = self.orbit
        nodes = [
            *self.places,
            *orbit.equations.right_sides,
            *orbit.vector_entries,
            *self.series.steady_operands,
        ]
        self.state_at(0).copy(self.frame.state)
        values = dict(
            zip(nodes, orbit.evaluate(nodes, self.frame.state.read(), orbit.now, self.frame))
        )
        self.first_slope = [values[node].rounded for node in orbit.equations.right_sides]
        self.steady = {node: value for node, value in values.items() if not node.varies}
        self._store(0, values)
        for k in loop(1, self.order):
            sums = self._convolve(k)
            found = dict(zip(self.state, self.state_at(k).read()))
            found[TIME] = where(self.numbers[k].equals(1.0), self.unit, 0.0)
            self.series.complete_order(found, self._first, sums, self.inverses[k], LANES.number)
            self._store(k, found)

    def _term(self, convolution: Convolution, j: Whole, k: Whole) -> Lanes:
        left = self.coefficient(convolution.left, j)
        left = left * self.numbers[j] if convolution.weighted else left
        return left * self.coefficient(convolution.right, k - j)

    def _convolve(self, k: Whole) -> dict[Convolution, Lanes]:
        """Work out this order's convolutions. Terms j and k - j are taken together, because they
        read the same coefficients, and are equal in a square."""
        sums: dict[Convolution, Lanes] = {}
        for batch in batches(self.convolutions, ACCUMULATORS):
            lower, upper = (variables([0.0] * len(batch)) for _ in range(2))
            for j in loop(1, (k + 1) // 2):
                for i, convolution in enumerate(batch):
                    lower[i] += self._term(convolution, j, k)
                    if convolution.left != convolution.right or convolution.weighted:
                        upper[i] += self._term(convolution, k - j, k)
            for i, (left, right, weighted) in enumerate(batch):
                lower[i] += lower[i] if left == right and not weighted else upper[i]
            for j in loop((k + 1) // 2, k // 2 + 1):  # The middle term, if k is even.
                for i, convolution in enumerate(batch):
                    lower[i] += self._term(convolution, j, k)
            sums |= dict(zip(batch, lower.read()))
        return sums

    def state_after(self, fraction: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        """The state after this fraction of the unit of time, and its derivative."""
        state, slopes = horner(self.coefficients, len(self.places), self.size, self.order, fraction)
        return state, [(x * (1.0 / self.unit)).rounded for x in slopes]
