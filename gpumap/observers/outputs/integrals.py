"""True integrals, by adaptive quadrature on each step's dense output.

The mean of g over a piece, with the slopes s0 and s1 at its ends, is

    19/210 (g(0) + g(1)) + (s0 - s1)/420 + 9/35 (g(1/2 - c) + g(1/2 + c)) + 32/105 g(1/2),

where c = 1/sqrt(12). This is the Gauss-Lobatto rule with double end points, exact to degree 9. The
like rule with the middle alone is exact to degree 5, and the difference estimates the error.
"""

from collections.abc import Sequence
from functools import reduce

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.scan import Piece, Shortening
from gpumap.observers.outputs.base import OutputSeeker
from gpumap.observers.outputs.recipes import SUMS, Recipes
from gpumap.observers.outputs.record_fields import (
    FOLLOWED,
    NOISE,
)
from gpumap.trace.control import Flag, everywhere, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, lanes, maximum, where
from gpumap.trace.memory import ConstantArray, local, shared

_INNER_NODES = (0.5 - 12**-0.5, 0.5, 0.5 + 12**-0.5)
_SMOOTH_TOLERANCE, _CUSP_TOLERANCE = 2e-5, 1e-7
"""Of the estimate, against the integral of |g| over the step. On a smooth formula the rule of
degree 9 is then right to about 1e-8. At a cusp it is no better than the estimate."""


class Integrals(OutputSeeker):
    kinds = SUMS

    def __init__(self, orbit: TracedOrbit, recipes: Recipes) -> None:
        super().__init__(orbit, recipes)
        self._means, self._sizes = local(len(self.places)), local(len(self.places))

    def _add(self, piece: Piece, is_smooth: Flag, only: Sequence[Flag]) -> None:
        for number, (place, formula, own) in enumerate(zip(self.places, self.formulas, only)):
            course = piece.courses[formula.node]
            mean = where(is_smooth, self._means[number], 0.5 * (course.start + course.end))
            self.record[FOLLOWED.present].put(
                place, self.record[FOLLOWED.present][place] + piece.length * mean, own
            )

    def needs_scan(self, whole: Piece, is_long: Flag, only: Flag) -> Flag:
        self.survey(whole)
        self._add(whole, everywhere(False), [only & ~moves for moves in self.moves])
        ends = (whole.courses[formula.node] for formula in self.formulas)
        self._sizes.write(0.5 * (abs(x.start) + abs(x.end)) for x in ends)
        return reduce(Flag.__or__, self.moves)

    def _tolerance(self, has_roots: bool) -> float:
        has_digits = float_format().pick(self.is_adaptive, False)
        return (_CUSP_TOLERANCE if has_roots else _SMOOTH_TOLERANCE) if has_digits else 1e-4

    def cut(self, piece: Piece, only: Flag) -> Shortening:
        count = len(self.formulas)
        nodes = [formula.node for formula in self.formulas]
        inner = shared(3 * count)
        shares = ConstantArray(_INNER_NODES)
        is_coarse = local(1)
        is_coarse.set(0.0)
        with when(only.any()):
            for k in loop(0, 3):
                inner.row(k, count).write(piece.values_at(self.orbit, nodes, shares[k]))
            for number, formula in enumerate(self.formulas):
                start, first, end, last = piece.courses[formula.node]
                early, middle, late = (inner[k * count + number] for k in range(3))
                # Taken about the middle value, so that a constant comes out exactly.
                ends, sides = (start - middle) + (end - middle), (early - middle) + (late - middle)
                fine = 19 / 210 * ends + (first - last) * (1 / 420) + 9 / 35 * sides
                error: Lanes = abs(fine - (7 / 30 * ends + (first - last) * (1 / 60)))
                size = maximum(abs(middle) * piece.width, self._sizes[number])
                noise = 100.0 * self.record[NOISE][self.places[number]]
                allowed = maximum(self._tolerance(formula.has_roots) * size, noise)
                is_coarse.set(1.0, self.moves[number] & (error * piece.width > allowed))
                self._means[number] = middle + fine
        return Shortening(lanes(1.0), is_coarse.get() > 0.0)

    def take(self, piece: Piece, is_smooth: Flag, only: Flag) -> None:
        self._add(piece, is_smooth, [only & moves for moves in self.moves])
