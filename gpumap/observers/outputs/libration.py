"""The amplitude of libration: half the width of the smallest arc that holds all of an angle's
values.

Over the orbit, a scan follows the angle through its seams and finds its true extremes. The arc lies
between them, and is the whole circle once they are a turn apart.

Samples and crossings are separate values. The circle is cut into sectors, each of which keeps its
lowest and its highest value, and the arc is what the widest gap between sectors leaves. That is
exact wherever the gap is wider than a sector, which holds for amplitudes up to 169 degrees.
"""

import math
from functools import reduce

import numpy as np

from gpumap.numerics.course import Course
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostRecord
from gpumap.numerics.scan import Piece, Shortening
from gpumap.observers.outputs.base import OutputSeeker
from gpumap.observers.outputs.extremes import peak_of
from gpumap.observers.outputs.recipes import LIBRATION, SECTORS, Recipes
from gpumap.observers.outputs.record_fields import (
    LIBRATIONS,
    SECTOR_ENDS,
)
from gpumap.trace.control import Flag, loop
from gpumap.trace.lanes import Lanes, floor, lanes, maximum, minimum, narrow, where, worst
from gpumap.trace.memory import Slots
from gpumap.trace.vector_math import mod

_MOST_CHANGE, _MOST_MISMATCH = 2.0, 0.3
"""Within these radians, a piece's ends and slopes tell safely how many turns lie between."""
_ADAPTIVE_TOLERANCE, _FIXED_STEP_TOLERANCE = 1e-9, 1e-5
"""A peak that could widen the arc by fewer radians is not located."""


def _nearest_turn(gap: Lanes) -> Lanes:
    return (math.tau * floor(gap * (1 / math.tau) + 0.5)).rounded


class Librations(OutputSeeker):
    kinds = (LIBRATION,)

    def __init__(self, orbit: TracedOrbit, recipes: Recipes) -> None:
        super().__init__(orbit, recipes)
        # An angle's only corners are its seams, which do not matter here.
        self.formulas = [x._replace(corners=(), features=()) for x in self.formulas]
        self.present, self.committed = (orbit.record[field] for field in LIBRATIONS)

    def begin(self, only: Flag) -> None:
        self.present.copy(self.committed, only)

    def commit(self, only: Flag) -> None:
        self.committed.copy(self.present, only)

    def _courses(self, piece: Piece) -> list[tuple[Course, Slots]]:
        found = []
        for number, formula in enumerate(self.formulas):
            own = self.present.row(number, 3)
            start, first, end, last = piece.courses[formula.node]
            start = start - _nearest_turn(start - narrow(own[0]))
            end = end - _nearest_turn(end - start - 0.5 * (first + last))
            found.append((Course(start, first, end, last), own))
        return found

    def _shortening(self, course: Course, own: Slots, only: Flag) -> Shortening:
        is_open = own[2] - own[1] < math.tau
        is_long = (abs(course.end - course.start) > _MOST_CHANGE) | (
            course.mismatch > _MOST_MISMATCH
        )
        self._note(course, own, only & ~is_long)
        tolerance = _ADAPTIVE_TOLERANCE if self.is_adaptive else _FIXED_STEP_TOLERANCE
        aims = []
        for sign, record in ((-1.0, own[1]), (1.0, own[2])):
            share, highest = peak_of(course.times(sign))
            may_beat = (share > 0.0) & (share < 1.0) & (highest > narrow(sign * record) + tolerance)
            aims.append(where(is_open & may_beat, share, 1.0))
        return Shortening(minimum(*aims), is_open & is_long)

    @staticmethod
    def _note(course: Course, own: Slots, only: Flag) -> None:
        own.put(1, -worst(-own[1], -course.end), only)
        own.put(2, worst(own[2], course.end), only)

    def needs_scan(self, whole: Piece, is_long: Flag, only: Flag) -> Flag:
        courses = self._courses(whole)
        cuts = [self._shortening(*pair, only & ~is_long) for pair in courses]
        is_open = reduce(Flag.__or__, (own[2] - own[1] < math.tau for _, own in courses))
        needs = Shortening.earliest(cuts).is_wanted | (is_long & is_open)
        for course, own in courses:
            own.put(0, course.end, only & ~needs)
        return needs

    def cut(self, piece: Piece, only: Flag) -> Shortening:
        return Shortening.earliest([self._shortening(*pair, only) for pair in self._courses(piece)])

    def take(self, piece: Piece, is_smooth: Flag, only: Flag) -> None:
        for course, own in self._courses(piece):
            self._note(course, own, only)
            own.put(0, course.end, only)


def note_value(orbit: TracedOrbit, recipes: Recipes, place: int, value: Lanes, only: Flag) -> None:
    """Take one sample or crossing of the output with this number."""
    sectors = orbit.record[SECTOR_ENDS].row(recipes.sectored.index(place), 2 * SECTORS)
    angle = mod(value, lanes(math.tau))
    number = minimum(floor(angle * (SECTORS / math.tau)), SECTORS - 1.0)
    for sector in loop(0, SECTORS):
        ends = sectors.row(sector, 2)
        is_its = only & number.equals(lanes(sector))
        ends.write([minimum(angle, ends[0]), maximum(angle, ends[1])], is_its)


def _sector_ends(record: HostRecord, row: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest value in each sector, for one sectored output."""
    own = record[SECTOR_ENDS][2 * SECTORS * row : 2 * SECTORS * (row + 1)]
    return own[0::2], own[1::2]


def start(recipes: Recipes, record: HostRecord, values: np.ndarray) -> None:
    """`values` are those of all outputs at the start, which is a sample but no crossing."""
    for field in LIBRATIONS:
        record[field][:] = values[recipes.followed_librations].repeat(3, axis=0)
    for row, place in enumerate(recipes.sectored):
        lowest, highest = _sector_ends(record, row)
        angle = values[place] % math.tau
        number = np.minimum(angle * (SECTORS / math.tau) // 1, SECTORS - 1)
        is_its = (np.arange(SECTORS)[:, None] == number) & (place not in recipes.at_crossings)
        lowest[:] = np.where(is_its, angle, np.inf)
        highest[:] = np.where(is_its, angle, -np.inf)


def read_out(recipes: Recipes, record: HostRecord) -> dict[int, np.ndarray]:
    least, greatest = record[LIBRATIONS.present][1::3], record[LIBRATIONS.present][2::3]
    found = dict(zip(recipes.followed_librations, np.minimum((greatest - least) / 2, math.pi)))
    for row, place in enumerate(recipes.sectored):
        lowest, highest = _sector_ends(record, row)
        behind = np.maximum.accumulate(np.vstack([highest.max(axis=0) - math.tau, highest[:-1]]))
        gap = np.where(np.isfinite(lowest), lowest - behind, -np.inf).max(axis=0)
        # With values in every sector the angle goes all the way round.
        circulates = np.isfinite(lowest).all(axis=0) & (gap < math.tau / SECTORS)
        amplitude = np.where(circulates, math.pi, math.pi - gap / 2)
        found[place] = np.where(np.isfinite(gap), amplitude.clip(0), np.nan)
    return found
