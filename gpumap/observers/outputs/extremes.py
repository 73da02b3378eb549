"""True extremes: the largest value that a formula has anywhere on the orbit.

The cubic through a piece's ends and their slopes shows where a maximum may lie, and how high. Only
a maximum that may beat the record so far is located, and only values that the formula really has
on the orbit enter the record.
"""

from collections.abc import Sequence
from functools import reduce

from gpumap.numerics.course import Course
from gpumap.numerics.orbit import Vector
from gpumap.numerics.scan import Piece, Shortening
from gpumap.observers.outputs.base import OutputSeeker
from gpumap.observers.outputs.recipes import EXTREMES, Over
from gpumap.observers.outputs.record_fields import (
    FOLLOWED,
    NOISE,
)
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, maximum, minimum, narrow, sqrt, where, worst
from gpumap.trace.memory import variables

_ADAPTIVE_TOLERANCE, _FIXED_STEP_TOLERANCE, _CHECKING_TOLERANCE = 1e-9, 1e-6, 1e-4
"""A maximum that could raise the record by less than this share of it is not located."""
_SMOOTH_MARGIN, _CORNER_MARGIN = 0.5, 2.0
"""The cubic errs by up to this factor times its bend times u^2 (1 - u)^2. The first covers half a
period of a sine, and the second the tip of a V."""
_NARROW_MARGIN = 3.0
"""The same for a formula with narrow features. It covers 200,000 random pieces across the peaks of
a Gaussian, of sech^2, and of 1/(1 + x^2)^p up to p = 6."""


def peak_of(course: Course, margin: float = _CORNER_MARGIN) -> tuple[Lanes, Lanes]:
    """The share u at which the cubic has its local maximum, and the most that the formula can be
    near there. Without such a maximum, u is NaN or lies outside the piece."""
    start, first, end, last = course
    change = end - start
    square, cube = 3.0 * change - (first + first + last), (first + last) - 2.0 * change
    root = sqrt(square * square - 3.0 * cube * first)
    # Of the two forms of the root, take the one that does not cancel.
    is_concave = square < 0.0
    u = where(is_concave, first, root + square) / where(is_concave, root - square, -3.0 * cube)
    middle = u * (1.0 - u)
    error = margin * (abs(first - last) + 2.0 * abs(cube)) * (middle * middle)
    return u, start + u * (first + u * (square + u * cube)) + error


class Extremes(OutputSeeker):
    kinds = EXTREMES

    def _note(self, piece: Piece, only: Sequence[Flag]) -> None:
        for place, formula, own in zip(self.places, self.formulas, only):
            best = worst(self.record[FOLLOWED.present][place], piece.courses[formula.node].end)
            self.record[FOLLOWED.present].put(place, best, own)

    def note_state(self, state: Vector, time: Lanes, only: Flag) -> None:
        values = self.orbit.evaluate([formula.node for formula in self.formulas], state, time)
        for place, value in zip(self.places, values):
            self.record[FOLLOWED.present].put(
                place, worst(self.record[FOLLOWED.present][place], value), only
            )
        self.commit(only)

    def _to_beat(self, number: int) -> Lanes:
        place = self.places[number]
        recipe = self.recipes[number]
        best = narrow(self.record[FOLLOWED.present][place])
        noise = narrow(self.record[NOISE][place])
        share = _ADAPTIVE_TOLERANCE if self.is_adaptive else _FIXED_STEP_TOLERANCE
        share = _CHECKING_TOLERANCE if recipe.over is Over.CHECKED_SAMPLES else share
        if recipe.is_squared:
            noise = noise * (2.0 * sqrt(abs(best)) + noise)
        return best + maximum(max(share, 8 * float_format().epsilon) * abs(best), noise)

    def _aim(self, piece: Piece) -> Lanes:
        aims = []
        for number, (formula, moves) in enumerate(zip(self.formulas, self.moves)):
            margin = _CORNER_MARGIN if formula.has_roots else _SMOOTH_MARGIN
            margin = _NARROW_MARGIN if formula.features else margin
            u, highest = peak_of(piece.courses[formula.node], margin)
            may_beat = moves & (u > 0.0) & (u < 1.0) & (highest > self._to_beat(number))
            aims.append(where(may_beat, u, 1.0))
        return reduce(minimum, aims)

    def needs_scan(self, whole: Piece, is_long: Flag, only: Flag) -> Flag:
        """The tangents at the ends rule out most steps, and take no root or division."""
        self.survey(whole)
        self._note(whole, [only] * len(self.places))
        is_near = everywhere(False)
        for place, formula in zip(self.places, self.formulas):
            is_near |= whole.courses[formula.node].highest > narrow(
                self.record[FOLLOWED.present][place]
            )
        aim = variables([1.0])
        with when((only & is_near).any()):
            aim.set(self._aim(whole), is_near)
        is_unclear = reduce(Flag.__or__, self.is_rough, is_long & reduce(Flag.__or__, self.moves))
        return is_unclear | (aim.get() < 1.0)

    def cut(self, piece: Piece, only: Flag) -> Shortening:
        self._note(piece, [only & moves for moves in self.moves])
        return Shortening(self._aim(piece), everywhere(False))

    def take(self, piece: Piece, is_smooth: Flag, only: Flag) -> None:
        self._note(piece, [only & ~is_smooth & moves for moves in self.moves])
