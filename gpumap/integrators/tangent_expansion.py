"""The Taylor coefficients of the deviation vectors, which obey w' = J(t) w."""

from itertools import product

from gpumap.formula.evaluate import weighted_sum
from gpumap.integrators.expansion import ACCUMULATORS, Expansion, batches, most_sums
from gpumap.numerics.dense_output import horner
from gpumap.trace.control import Flag, Whole, loop
from gpumap.trace.lanes import Lanes, lanes
from gpumap.trace.memory import Slots, shared, variables

Cell = tuple[int, int, int]
"""An order's place in its round, a vector's place in its group, and a row of the Jacobian."""


class TangentExpansion:
    """The series of the deviation vectors along one step.

    Where q' = p, only the series of the coordinates is kept, as that of the momenta is its slope.
    """

    def __init__(self, base: Expansion) -> None:
        self.base = base
        self.frame = base.frame
        self.orbit = base.orbit
        self.jacobian, size = self.orbit.equations.jacobian, self.orbit.size
        self.newtonian = self.orbit.equations.is_newtonian
        self.width = size // 2 if self.newtonian else size
        self.rows = range(size - self.width, size)
        self.order = base.order + self.newtonian
        self.lead = 1 + self.newtonian
        """Order k gives order k + lead, so that many orders can share one loop and its loads."""
        assert base.order % self.lead == 0, "the orders are filled in whole rounds"
        self.stride = self.frame.count * self.width
        self.series = shared((self.order + 1) * self.stride)
        self.inverse_unit = 1.0 / base.unit
        if self.frame.count:
            self._expand()

    def _at(self, order: Whole, vector: Whole) -> Slots:
        return self.series.part(order * self.stride + vector * self.width, self.width)

    def _varies(self, entry: int | None) -> bool:
        return entry is not None and self.orbit.vector_entries[entry].varies

    def _group_size(self, sums_per_vector: int) -> int:
        """How many vectors go together, to share each load of a Jacobian entry."""
        fitting = range(1, max(most_sums() // max(sums_per_vector, 1), 1) + 1)
        return max(number for number in fitting if self.frame.count % number == 0)

    def _expand(self) -> None:
        base = self.base
        count = self.frame.count
        for j in self.frame.each():
            start = self.frame.vector(j).read()
            self._at(0, j).write(start[: self.width])
            self._at(1, j).write(base.unit * x for x in start[self.width :])
        rows = [row for row in self.rows if any(self._varies(x.entry) for x in self.jacobian[row])]
        group = self._group_size(len(rows) * self.lead)
        for block in loop(0, count // group, unroll=count == group):
            for round_number in loop(0, base.order // self.lead):
                k, first = round_number * self.lead, block * group
                sums: dict[Cell, Lanes] = {}
                for batch in batches(rows, ACCUMULATORS // self.lead):
                    cells = list(product(range(self.lead), range(group), batch))
                    sums |= self._convolve(k, first, cells)
                for later, member in product(range(self.lead), range(group)):
                    rates = [sums.get((later, member, row)) for row in self.rows]
                    self._integrate(k + later, first + member, rates)

    def _integrate(self, k: Whole, vector: Whole, sums: list[Lanes | None]) -> None:
        scale = self.base.unit * self.base.inverses[k + 1]
        if self.newtonian:
            scale *= self.base.unit * self.base.inverses[k + 2]
        self._at(k + self.lead, vector).write(
            scale * self._add_steady_terms(row, self._at(k, vector), start)
            for row, start in zip(self.rows, sums)
        )

    def _convolve(self, k: Whole, first: Whole, cells: list[Cell]) -> dict[Cell, Lanes]:
        entries = self.orbit.vector_entries
        totals = variables([0.0] * len(cells))

        def add_term(i: int, j: Whole) -> None:
            later, member, row = cells[i]
            vector = self._at(j, first + member)
            rest = k + later - j
            terms = [
                (factor, self.base.coefficient(entries[entry], rest) * vector[column])
                for column, factor, entry in self.jacobian[row]
                if entry is not None and self._varies(entry)
            ]
            totals[i] = weighted_sum(terms, start=totals[i])

        for j in loop(0, k + 1):
            for i in range(len(cells)):
                add_term(i, j)
        for i, (later, _, _) in enumerate(cells):
            if later:
                add_term(i, k + 1)
        return dict(zip(cells, totals.read()))

    def _add_steady_terms(self, row: int, vector: Slots, start: Lanes | None) -> Lanes:
        entries = self.orbit.vector_entries
        steady = self.base.steady
        terms = [
            (factor, vector[column] if entry is None else steady[entries[entry]] * vector[column])
            for column, factor, entry in self.jacobian[row]
            if not self._varies(entry)
        ]
        return lanes(weighted_sum(terms, start=start))

    def coefficients(self, order: int, vector: Whole) -> list[Lanes]:
        terms = self._at(order, vector).read()
        if self.newtonian:
            scale = (order + 1.0) * self.inverse_unit
            terms += [scale * x for x in self._at(order + 1, vector).read()]
        return terms

    def write(self, fraction: Lanes, into: Slots, only: Flag | None = None) -> None:
        """Store the vectors after this fraction of the unit of time."""
        count = self.frame.count
        width = self.width
        group = self._group_size(width * self.lead) if count else 1
        for block in loop(0, count // group, unroll=count <= group):
            first = self._at(0, block * group)
            values, slopes = horner(first, self.stride, group * width, self.order, fraction)
            for member in range(group):
                own = slice(member * width, (member + 1) * width)
                momenta = [x * self.inverse_unit for x in slopes[own] if self.newtonian]
                into.row(block * group + member, self.orbit.size).write(values[own] + momenta, only)
