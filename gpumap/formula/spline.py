"""A tensor-product B-spline and its exact derivatives, for NumPy arrays and traced values alike.

    f(x, y, ...) = sum over i, j, ... of c[i, j, ...] B_i(x) B_j(y) ...

On each axis only order + 1 basis functions are not zero at a point. `gpumap/fields` makes the
coefficients c. Here they are only a `Table`, so that a graph never holds on to large data.
"""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

Orders = tuple[int, ...]
"""How often a spline is differentiated along each axis."""
Sums = dict[Orders, Any]
_CACHED_NUMBERS = 2**15
_SLACK = 1e-6
"""A point is outside once it is this share of a cell beyond the data. An orbit that runs along a
wall of the domain strays less than that by rounding."""
TURN = 360.0
SHORE = 0.5
"""Missing data begins at this clearance, which is half-way to the nearest point that lacks it."""


@dataclass(frozen=True, order=True)
class Table:
    """Numbers that each orbit looks up at its own place. The key stands for their content."""

    key: str
    numbers: Callable[[], np.ndarray] = field(compare=False, repr=False)


class TableReader(Protocol):
    """What a kind of number must offer beside arithmetic and comparisons."""

    def widened(self, value: Any) -> Any: ...

    def narrowed(self, value: Any) -> Any: ...

    def floor(self, value: Any) -> Any: ...

    def where(self, condition: Any, if_set: Any, otherwise: Any) -> Any: ...

    def at(self, table: Table, place: Any) -> Callable[[Any, int], list[Any]]:
        """Return a function that reads an even count of numbers, from an offset after `place`."""

    def each(self, count: int, sums: Callable[[Any], Sums]) -> Iterable[Sums]:
        """Yield `sums(j)` for each j below the count."""


class ArrayReader:
    widened = narrowed = staticmethod(np.asarray)
    floor, where = staticmethod(np.floor), staticmethod(np.where)

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()

    def at(self, table: Table, place: Any) -> Callable[[Any, int], list[Any]]:
        numbers, index = table.numbers(), np.asarray(place).astype(np.intp)
        self._shape = index.shape

        def read(offset: Any, count: int) -> list[Any]:
            first = index + offset
            return [numbers[i:].take(first) for i in range(count)]

        return read

    def each(self, count: int, sums: Callable[[Any], Sums]) -> Iterable[Sums]:
        """While the arrays are small, NumPy's time goes to its calls, so one call takes all j."""
        shape = self._shape
        if math.prod(shape) * count > _CACHED_NUMBERS:
            return map(sums, range(count))
        self._shape = (count, *shape)
        together = sums(np.arange(count).reshape(count, *[1] * len(shape)))
        self._shape = shape
        return [{key: rows[j] for key, rows in together.items()} for j in range(count)]


@cache
def _even_basis(order: int) -> list[list[float]]:
    """The B-splines on a cell of unit width, each as the coefficients of rising powers."""
    k = order
    return [
        [
            math.comb(k, power)
            * sum(
                (-1) ** i * math.comb(k + 1, i) * (k - j - i) ** (k - power)
                for i in range(k - j + 1)
            )
            / math.factorial(k)
            for power in range(k + 1)
        ]
        for j in range(k + 1)
    ]


def _derivatives(polynomial: Sequence[Any], x: Any, highest: int) -> list[Any]:
    """Horner's rule, repeated on its own partial sums for each derivative."""
    sums, found = list(polynomial), []
    for order in range(highest + 1):
        for power in reversed(range(order, len(sums) - 1)):
            sums[power] = sums[power] + sums[power + 1] * x
        found.append(sums[order] * float(math.factorial(order)) if order > 1 else sums[order])
    return found


@dataclass(frozen=True)
class Axis:
    first: float
    last: float
    """On a periodic axis this is `first` and one period."""
    cells: int
    order: int
    is_periodic: bool
    narrowest: float
    """The width of the narrowest cell."""
    uneven: Table | None = None
    """For cells of unequal width. Each has a row: its left end, a blank, and its basis functions as
    polynomials in the distance from that end."""
    turns: bool = False
    """Whether it holds the longitudes of a region, so that an argument counts in any turn."""

    @property
    def length(self) -> int:
        """The number of coefficients along it."""
        return self.cells + self.order

    @property
    def period(self) -> float | None:
        return self.last - self.first if self.is_periodic else TURN if self.turns else None

    def reduced(self, x: Any, read: TableReader) -> Any:
        """Return the argument in the period that holds the data."""
        if (period := self.period) is None:
            return x
        start = self.first if self.is_periodic else (self.first + self.last - period) / 2
        return x - period * read.floor((x - start) * (1 / period))

    @property
    def limits(self) -> tuple[float, float]:
        slack = _SLACK * self.narrowest + 4e-16 * max(abs(self.first), abs(self.last))
        return self.first - slack, self.last + slack

    def _even_cell(self, x: Any, read: TableReader) -> tuple[Any, Any, list[list[Any]]]:
        width = (self.last - self.first) / self.cells
        cell = read.floor((x - self.first) * (1 / width))
        # This order of the comparisons sends NaN to the first cell.
        cell = read.where(cell > 0.0, cell, 0.0)
        cell = read.where(cell < self.cells - 1.0, cell, self.cells - 1.0)
        basis = [[c / width**p for p, c in enumerate(row)] for row in _even_basis(self.order)]
        return cell, (x - self.first) - cell * width, basis

    def _uneven_cell(self, x: Any, read: TableReader) -> tuple[Any, Any, list[list[Any]]]:
        assert self.uneven is not None
        count = self.order + 1
        row, cell = 2.0 + count**2, read.where(x < 0.0, 0.0, 0.0)
        for bit in reversed(range((self.cells - 1).bit_length())):  # A binary search.
            probe = read.where(cell + 2.0**bit < self.cells, cell + 2.0**bit, cell)
            cell = read.where(x >= read.at(self.uneven, probe * row)(0, 2)[0], probe, cell)
        numbers = read.at(self.uneven, cell * row)
        return cell, x - numbers(0, 2)[0], [numbers(2 + j * count, count) for j in range(count)]

    def weights(self, x: Any, highest: int, read: TableReader) -> tuple[Any, list[list[Any]]]:
        """Return the first coefficient that counts, and for each derivative the weights from there.

        Beyond an end the last cell's polynomials go on, as a step needs them to find the end.
        """
        x = self.reduced(x, read)
        cell, offset, basis = (self._uneven_cell if self.uneven else self._even_cell)(x, read)
        return cell, list(map(list, zip(*(_derivatives(row, offset, highest) for row in basis))))


@cache
def _unit_hermite_basis(order: int) -> np.ndarray:
    conditions = [
        [math.perm(power, n) * end ** max(power - n, 0) for power in range(order + 1)]
        for end in (0, 1)
        for n in range((order + 1) // 2)
    ]
    return np.asarray((2 * np.linalg.inv(conditions).T).round() / 2)


def hermite_basis(order: int, width: float) -> list[list[float]]:
    """The polynomials that weigh a cell's value and derivatives at its left end, and then those at
    its right end. Each is given by the coefficients of rising powers."""
    return [
        [float(c) * width ** (j % ((order + 1) // 2) - power) for power, c in enumerate(row)]
        for j, row in enumerate(_unit_hermite_basis(order))
    ]


@dataclass(frozen=True)
class HermiteAxis(Axis):
    """Its coefficients are the value and the first derivatives at each point."""

    origin: float = 0.0
    """Even cells count from here, so that they round alike wherever the axis begins."""

    @property
    def length(self) -> int:
        return (self.cells + 1) * (self.order + 1) // 2

    def _even_cell(self, x: Any, read: TableReader) -> tuple[Any, Any, list[list[Any]]]:
        width, x = self.narrowest, x - self.origin
        first = float(round((self.first - self.origin) / width))
        cell, last = read.floor(x * (1 / width)), first + self.cells - 1.0
        cell = read.where(cell > first, cell, first)
        cell = read.where(cell < last, cell, last)
        return cell - first, x - cell * width, hermite_basis(self.order, width)

    def weights(self, x: Any, highest: int, read: TableReader) -> tuple[Any, list[list[Any]]]:
        cell, weights = super().weights(x, highest, read)
        return cell * ((self.order + 1) / 2), weights


class Gaps(NamedTuple):
    """Where data is missing."""

    axes: tuple[int, ...]
    """The axes along which that changes."""
    clearance: "Spline"
    """The distance to the nearest missing point, in cells."""
    has_stand_in: bool
    """Whether a number of the user's stands for the missing data, so that orbits go on there."""


class Stride(NamedTuple):
    """How far a step may go along one axis, and still see the narrowest feature of the data."""

    axis: int
    cells: float
    cell_number: "Spline | None"
    """Counts the cells along an uneven axis."""


@dataclass(frozen=True)
class Spline:
    axes: tuple[Axis, ...]
    coefficients: Table
    """In C order, with its `length` along each axis."""
    gaps: Gaps | None = None
    strides: tuple[Stride, ...] = ()
    roughness: tuple[float, ...] = ()
    """The relative size of the wiggles between its knots: in its values, its slopes, and so on."""
    is_boundless: bool = False
    """Set for a table that is smooth and that no orbit can leave, so that nothing need watch it."""
    largest: float = 0.0
    """About the largest of its values."""

    def at(self, arguments: Sequence[Any], wanted: Collection[Orders], read: TableReader) -> Sums:
        """Return the wanted derivatives at one point, which share their loads and partial sums.

        It computes in float64 in any run, since a derivative is a difference of close numbers.
        """
        highest = [max(column) for column in zip(*wanted)]
        found = [
            axis.weights(read.widened(x), top, read)
            for axis, x, top in zip(self.axes, arguments, highest)
        ]
        lengths = [axis.length for axis in self.axes]
        steps = [math.prod(lengths[i + 1 :]) for i in range(len(lengths))]
        place = found[-1][0]
        for (cell, _), step in zip(found[:-1], steps):
            place = place + cell * float(step)
        numbers = read.at(self.coefficients, place)

        def summed(level: int, offset: Any) -> Sums:
            """Sum over this axis and all later ones. Going depth first needs few registers."""
            weights, sums, count = found[level][1], Sums(), self.axes[level].order + 1
            inner: Iterable[Sums] = (
                [{(): number} for number in numbers(offset, count)]
                if level == len(self.axes) - 1
                else read.each(count, lambda j: summed(level + 1, offset + j * steps[level]))
            )
            for j, parts in enumerate(inner):
                for own in dict.fromkeys(orders[level:] for orders in wanted):
                    term = parts[own[1:]] * weights[own[0]][j]
                    sums[own] = sums[own] + term if j else term
            return sums

        return summed(0, 0)

    def blank_outside(self, arguments: Sequence[Any], read: TableReader) -> Any:
        """Return 0 where there is data, and NaN elsewhere."""
        blank: Any = 0.0
        for axis, x in zip(self.axes, arguments):
            if not axis.is_periodic:
                x = axis.reduced(x, read)
                # An orbit that has just ended at the edge lies a hair beyond it.
                low, high = (2 * a - b for a, b in zip(axis.limits, (axis.first, axis.last)))
                blank = read.where((x < low) | (x > high), math.nan, blank)
        if self.gaps and not self.gaps.has_stand_in:
            axes, clearance, _ = self.gaps
            (cells,) = clearance.at([arguments[i] for i in axes], [(0,) * len(axes)], read).values()
            blank = read.where(cells < SHORE - _SLACK, math.nan, blank)
        return blank


@dataclass(frozen=True)
class Derivative:
    """The `value` of a graph's node of the operation "spline"."""

    spline: Spline
    orders: Orders
    is_guarded: bool = False
    """Whether it is NaN outside the data. The motion needs no guard, as events end it there."""

    def along(self, axis: int) -> "Derivative | None":
        """Its derivative along one axis, or None if that is zero."""
        if self.orders[axis] == self.spline.axes[axis].order:
            return None
        return replace(self, orders=tuple(n + (i == axis) for i, n in enumerate(self.orders)))


def tables_of(derivatives: Sequence[Derivative]) -> list[Table]:
    """All that these may look up."""
    splines = [x.spline for x in derivatives]
    splines += [x.spline.gaps.clearance for x in derivatives if x.is_guarded and x.spline.gaps]
    uneven = (axis.uneven for spline in splines for axis in spline.axes if axis.uneven)
    return sorted({*(spline.coefficients for spline in splines), *uneven})
