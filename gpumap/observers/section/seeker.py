"""Finds where a flow crosses a surface, on the dense output of the step that holds the crossing.

The surface is h = 0. The scan cuts a step into pieces in which h is monotonic or stays clear of
zero, so that a graze gives both its crossings. Where h has changed its sign, Halley's method

    u <- u - h / (h' - h h'' / (2 h'))

closes in on the share u of the piece, with h'' from the cubic through the piece's ends.
"""

from functools import reduce

from gpumap.formula.surfaces import Trigger
from gpumap.numerics.course import Course
from gpumap.numerics.scan import Piece, Seeker, Shortening, roughness
from gpumap.observers.section.keeper import (
    FAINT_SHARE,
    SCALE,
    SIDE,
    Keeper,
    section_of,
)
from gpumap.trace.control import Flag, loop, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, floor, lanes, maximum, minimum, narrow, where
from gpumap.trace.memory import local, variables
from gpumap.trace.operations import REAL

ROUNDING_UNITS = 8
"""A height within so many units of the last digit of its terms has no reliable sign."""
_MOST_OF_A_TURN = 0.45
"""An angle moves by less than half a turn in one piece, so only the nearest crossing is in
reach."""
_SUSPECT_WIDTH = 2.0**-8
"""A height that is unclear in so short a share of a step may be nothing but rounding."""
_MOST_ITERATIONS = 60.0
"""Two are usual. This many halvings would leave no digit of the share open."""


def _sign(value: Lanes) -> Lanes:
    return where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))


def _is_within(course: Course, bound: Lanes) -> Flag:
    return reduce(maximum, map(abs, course)) <= bound


class CrossingSeeker(Seeker):
    def __init__(self, keeper: Keeper) -> None:
        orbit = self.orbit = keeper.orbit
        self.keeper = keeper
        self.side = orbit.record[SIDE.present]
        surface, height = section_of(orbit.design)
        assert height is not None
        self.formulas = [height]
        self.node = height.node
        self.trigger = surface.trigger
        self.direction = -surface.direction if orbit.design.backward else surface.direction
        """The wanted direction, in the order in which the kernel passes the orbit."""

    def begin(self, only: Flag) -> None:
        self.keeper.begin(only)

    def commit(self, only: Flag) -> None:
        self.keeper.commit(only)

    @property
    def _rounding(self) -> Lanes:
        size = narrow(self.orbit.record[SCALE].get())
        return ((ROUNDING_UNITS * float_format().epsilon) * size).rounded

    @property
    def _faint(self) -> Lanes:
        """A height that stays below this for a whole step shows only the integrator's error."""
        size = self.orbit.record[SCALE].get()
        return narrow((self.orbit.controls[FAINT_SHARE] * size).rounded)

    def level_near(self, height: Lanes) -> Lanes:
        return floor(height + 0.5) if self.trigger is Trigger.WHOLE_NUMBER else lanes(0.0)

    def _course(self, piece: Piece) -> Course:
        course = piece.courses[self.node]
        counts = self.trigger is Trigger.WHOLE_NUMBER
        return course.less(self.level_near(course.start)) if counts else course

    def _first_side(self, start: Lanes) -> Lanes:
        """Near the surface the stored side holds, as two steps may round their common point
        differently. A rate of change that has jumped over zero still has to be seen to cross."""
        if self.trigger is Trigger.EXTREME:
            return narrow(self.side.get())
        return where(abs(start) > self._faint, _sign(start), narrow(self.side.get()))

    def _leave_at(self, end: Lanes, side: Lanes, only: Flag) -> Lanes:
        """Store and return the side at a piece's end."""
        is_open = end.equals(0.0) | (side.equals(0.0) & (abs(end) <= self._rounding))
        self.side.set(where(is_open, side, _sign(end - self.level_near(end))), only)
        return where(is_open, side, _sign(end))

    def _is_wanted(self, side: Lanes) -> Flag:
        """Tell whether leaving this side is a crossing that counts."""
        return side * float(self.direction) < 0.0 if self.direction else ~side.equals(0.0)

    def _excess(self, course: Course) -> Lanes:
        """Return the longest share of the piece in which an angle does not turn too far."""
        if self.trigger is not Trigger.WHOLE_NUMBER:
            return lanes(1.0)
        reach = maximum(course.highest - course.start, course.start - course.lowest)
        return where(reach > _MOST_OF_A_TURN, 0.9 * _MOST_OF_A_TURN / reach, 1.0)

    @staticmethod
    def _is_plain(course: Course, side: Lanes) -> Flag:
        return course.is_monotonic | (course.times(side).lowest > 0.0)

    def needs_scan(self, whole: Piece, is_long: Flag, only: Flag) -> Flag:
        course = self._course(whole)
        side = self._first_side(course.start)
        is_seen = ~_is_within(course, self._faint)
        is_unclear = is_long | roughness(self.formulas, whole.courses).is_wanted
        if self.trigger is Trigger.WHOLE_NUMBER:
            is_unclear |= self._excess(course) < 1.0
        crosses = self._is_wanted(side) & (course.end * side < 0.0)
        needs = is_seen & (is_unclear | crosses | ~self._is_plain(course, side))
        self._leave_at(course.end, side, only & is_seen & ~needs)
        return needs & course.end.is_finite

    def cut(self, piece: Piece, only: Flag) -> Shortening:
        course = self._course(piece)
        is_plain = self._is_plain(course, self._first_side(course.start))
        aim = self._excess(course)
        if self.orbit.design.rules.keeps_small_digits:
            is_suspect = only & ~is_plain & (piece.width < _SUSPECT_WIDTH)
            with when(is_suspect.any(), rare=True):
                state, _, time = piece.motion_at(lanes(0.0))
                self._grow_scale(state, time, is_suspect)
        return Shortening(aim, ~(is_plain | _is_within(course, self._rounding) | (aim < 0.5)))

    def take(self, piece: Piece, is_smooth: Flag, only: Flag) -> None:
        course = self._course(piece)
        side = self._first_side(course.start)
        is_seen = ~_is_within(course, self._rounding)
        if self.orbit.design.rules.mends_borders:
            # A flat surface stays that near zero for long. Its rate tells a crossing from noise.
            is_seen |= (course.start_slope * side < 0.0) & (course.end_slope * side < 0.0)
        only &= is_seen
        crosses = (
            only & self._is_wanted(side) & (self._leave_at(course.end, side, only) * side < 0.0)
        )
        if self.trigger is not Trigger.EXTREME and self.formulas[0].corners:
            # A formula that jumps over zero, as atan2 does at pi, has not passed it.
            reach = 4.0 * (abs(course.start_slope) + abs(course.end_slope)) + self._faint
            crosses &= is_smooth | (abs(course.end - course.start) <= reach)
        with when(crosses.any()):
            self._locate(piece, course.times(side), side, crosses)

    def _locate(self, piece: Piece, falling: Course, side: Lanes, only: Flag) -> None:
        """`falling` is the course with the sign that makes it fall through zero."""
        orbit = self.orbit
        length = narrow(self.orbit.signed(piece.length)).rounded
        start, first, end, last = falling
        cube = ((first + last) - 2.0 * (end - start)).rounded
        square = (3.0 * (end - start) - (first + first + last)).rounded
        level = self.level_near(piece.courses[self.node].start)
        is_behind = ~(start > 0.0)  # The piece before has ended a hair beyond the surface.
        guess = where(is_behind, 0.0, minimum(maximum(falling.root, 0.0), 1.0))
        search = variables([guess, narrow(lanes(0.0)), narrow(lanes(1.0))])
        tries, moment, point = local(1), local(1, REAL), local(orbit.size)
        tries.set(where(only, _MOST_ITERATIONS, 0.0))
        moment.set(0.0)
        point.fill(0.0)
        nodes = [self.node, orbit.equations.followed_rates[self.node]]
        with repeat() as leave_if:
            share, low, high = search.read()
            going = tries.get() > 0.0
            state, slope, time = piece.motion_at(share)
            height, rate = orbit.evaluate(nodes, state, time, None, [*slope, 1.0])
            height = ((height - level) * side).rounded
            rate = (rate * length * side).rounded
            half_bend = (square + 3.0 * cube * share).rounded
            shift = -height * rate / (rate * rate - height * half_bend)
            if orbit.design.rules.mends_borders:
                # Where the surface is flat, the cubic's error would hold every shift back.
                shift = where(abs(height * half_bend) > 0.5 * rate * rate, -height / rate, shift)
            # The last shift is made along the tangent, which errs by the square of it.
            along_tangent = -height / rate
            error = along_tangent * along_tangent * (abs(half_bend) + abs(rate))
            is_close = error <= float_format().pick(2e-12, 1e-7) * abs(rate)
            is_stuck = is_behind | (high - low < 4 * float_format().epsilon) | (tries.get() < 2.0)
            is_stuck |= height.equals(0.0)  # On a flat surface the rate may be 0 too.
            last_shift = where(is_close & ~is_behind, along_tangent, 0.0)
            point.write(
                (x + (last_shift * length).rounded * dx for x, dx in zip(state, slope)), going
            )
            moment.set(time + last_shift * piece.length, going)
            tries.set(where(is_close | is_stuck, 0.0, tries.get() - 1.0), going)
            leave_if(~(tries.get() > 0.0).any())
            low, high = where(height > 0.0, share, low), where(height > 0.0, high, share)
            is_inside = (share + shift > low) & (share + shift < high)
            search.write([where(is_inside, share + shift, 0.5 * (low + high)), low, high], going)
        self.keeper.cross(point.read(), moment.get(), only)

    def _height_and_rate(self, state: list[Lanes], time: Lanes) -> tuple[Lanes, Lanes]:
        orbit = self.orbit
        slope = orbit.right_sides(orbit.frames[0], state, time)
        nodes = [self.node, orbit.equations.followed_rates[self.node]]
        height, rate = orbit.evaluate(nodes, state, time, None, [*slope, 1.0])
        return (height - self.level_near(height)).rounded, rate.rounded

    def _grow_scale(self, state: list[Lanes], time: Lanes, only: Flag) -> None:
        """The scale is that of the start, which may have been tiny. Rounding could then put the
        state back before the surface, to cross it again."""
        orbit = self.orbit
        if not orbit.design.rules.mends_borders:
            return
        slope = orbit.right_sides(orbit.frames[0], state, time)
        step = narrow(minimum(orbit.record.step.get(), orbit.controls.span))
        sizes = variables([maximum(abs(x), abs(f) * step) for x, f in zip(state, slope)])
        total = variables([narrow(lanes(0.0))])
        rate = orbit.equations.followed_rates[self.node]
        for i in loop(0, orbit.size):
            change = [where(lanes(i).equals(float(k)), sizes[i], 0.0) for k in range(orbit.size)]
            (term,) = orbit.evaluate([rate], state, time, None, [*change, 0.0])
            total.set(total.get() + abs(term))
        scale = orbit.record[SCALE]
        scale.set(maximum(total.get(), scale.get()), only & total.get().is_finite)

    def before_reset(self, state: list[Lanes], time: Lanes, only: Flag) -> None:
        """A reset on the section's own surface may come a hair before the scan has seen it."""
        self._grow_scale(state, time, only)
        height, rate = self._height_and_rate(state, time)
        side = narrow(self.side.get())
        arrives = only & (abs(height) <= self._faint) & (rate * side < 0.0)
        self.keeper.cross(state, time, arrives & self._is_wanted(side))
        self.side.set(-side, arrives)

    def after_reset(self, before: list[Lanes], state: list[Lanes], time: Lanes, only: Flag) -> None:
        """A reset that leaps over the surface has not crossed it. But it may make an extreme."""
        height, _ = self._height_and_rate(state, time)
        side = narrow(self.side.get())
        new_side = where(abs(height) > self._faint, _sign(height), 0.0)
        if self.trigger is Trigger.EXTREME:
            (old,), (new,) = (
                self.orbit.evaluate([self.keeper.surface.formula], x, time) for x in (before, state)
            )
            # The signs are those of a maximum, also where minima are wanted.
            rise = (new - old.rounded) * -float(self.direction)
            sign = -float(self.direction)
            noise = (self.orbit.controls[FAINT_SHARE] * (abs(old) + abs(new))).rounded
            was_rising = side * sign > 0.0
            falls = new_side * sign < 0.0
            drops, is_peak_after = was_rising & (rise < -noise), falls & (rise > noise)
            is_corner = was_rising & falls & (abs(rise) <= noise)
            peak = [where(is_peak_after, b, a) for a, b in zip(before, state)]
            self.keeper.cross(peak, time, only & (drops | is_peak_after | is_corner))
        self.side.set(new_side, only)
