"""The one search, for where a step passes an event, a jump, a reset or a narrow feature.

Each shows in a smooth quantity, whose `Course` bounds it within the step. A step that might hide a
crossing is halved. One that plainly holds a crossing is aimed just past it. The record's `limit`
carries the shorter length to the next try.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import count, groupby
from typing import Any, NamedTuple, TypeVar

from gpumap.formula.graph import Node
from gpumap.formula.narrow_features import STRIDE
from gpumap.numerics.course import Course, hides
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, Whole, everywhere, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, lanes, maximum, minimum, where
from gpumap.trace.memory import Indices, Slots, backup, variables

ValuesAndRates = Vector | Slots
"""Each watched quantity and then its rate, at one end of a step."""
Courses = dict[Node, "partial[Course]"]
_Watched = TypeVar("_Watched")
_RECOVERY = 1.5
"""After each step that stands, the limit grows by this factor."""
_SHARE_OF_STRIDE = 0.8
"""This leaves room for an orbit to speed up within its next step."""
_FLAT_SHARE = 0.2
"""An end is flat if its slope is below this share of the mean slope."""
_STUBBORN = 4
"""A doubt is stubborn if it remains in a step that is this many times shorter than it might be."""
_NOISY_UNITS = 8
"""A quantity within so many units of the last digit of its terms shows only rounding."""
_MOST_WRITTEN_OUT = 12
"""More margins than these, as six bodies have, are handled in loops, which compile faster."""


def resolution(loose: bool = False) -> float:
    """Return the share of a natural step to which a crossing is located. The `loose` one holds
    where rounding allows no better."""
    return float_format().pick((1e-11, 1e-6), (1e-5, 1e-3))[loose]


def shortest_step(orbit: TracedOrbit, natural: Lanes) -> Lanes:
    """Return the shortest step worth trying. It is never so short that rounding would hold the
    state where it is."""
    span = orbit.controls.span
    least = 2 * float_format().epsilon * span
    if orbit.design.rules.mends_borders and orbit.equations.resets:
        # In a spike the state moves far within the last digit of the time.
        least = minimum(least, float_format().pick(1e-9, 3e-4) * natural)
    return maximum(resolution() * minimum(natural, span), least)


class Border(NamedTuple):
    """A course that is negative beyond the border."""

    course: Course
    switch: int | None
    """Its number among the switches of all frames, or None for an event."""
    outcome: Lanes | float
    """The change of the switch's side, or the event's number."""
    has_kink: Flag
    is_near: Flag
    """This is false where the event's gate shows that the border is out of reach."""
    noise: Callable[[], Lanes | None]
    """Gives the error that rounding makes in the course, if that is known."""


class Detection(NamedTuple):
    """What the detector has found in one step."""

    share: Slots
    """The step should be tried again with this share of its length. It is 1 if the step may
    stand."""
    event: Slots
    """The number of the event at which it ends, or -1."""
    changes: Slots
    """By how much each switch's side changes at the step's end."""
    cut: Slots
    """This is 1 if a narrow feature has shortened the step."""

    @property
    def stands(self) -> Flag:
        return self.share.get() >= 1.0

    @property
    def crosses(self) -> Flag:
        return reduce(Flag.__or__, (~x.equals(0.0) for x in self.changes.read()), everywhere(False))


class EventDetector:
    def __init__(self, orbit: TracedOrbit) -> None:
        self.orbit = orbit
        self.equations = orbit.equations
        arguments = [switch.argument for switch in self.equations.switches]
        self.has_many_margins = len(self.equations.margins) > _MOST_WRITTEN_OUT
        self.watched = [list(self.equations.rates), *[arguments] * (len(orbit.frames) - 1)]

    def values_and_rates(
        self, states: Sequence[Vector], slopes: Sequence[Vector], time: Lanes
    ) -> Vector:
        """The watched quantities and their rates, given each frame's state and its derivative."""
        found: Vector = []
        for frame, nodes, state, slope in zip(self.orbit.frames, self.watched, states, slopes):
            pairs = [x for node in nodes for x in (node, self.equations.rates[node])]
            found += self.orbit.evaluate(pairs, state, time, frame, [*slope, 1.0])
        return [x.rounded for x in found]

    def at_both_ends(
        self, states: Sequence[Sequence[Vector]], slopes: Sequence[Sequence[Vector]], times: Vector
    ) -> tuple[ValuesAndRates, ValuesAndRates]:
        """Return `values_and_rates` at the start of a step and at its end."""
        if not self.has_many_margins:
            before, after = map(self.values_and_rates, states, slopes, times)
            return before, after
        size = 2 * sum(map(len, self.watched))
        both = backup(2 * size)
        for end in loop(0, 2):
            pick = partial(where, lanes(end).equals(0.0))
            state, slope = ([list(map(pick, *x)) for x in zip(*ends)] for ends in (states, slopes))
            both.row(end, size).write(self.values_and_rates(state, slope, pick(*times)))
        return both.row(0, size), both.row(1, size)

    def _courses(self, before: ValuesAndRates, after: ValuesAndRates, step: Lanes) -> list[Courses]:
        """Return the courses of each frame. Each is read only where it is needed, as all
        together would not fit the registers."""
        signed = self.orbit.signed(step)
        places = count(0, 2)

        ends: list[Any] = [before, after]
        for i, values in enumerate(ends):
            if self.has_many_margins and not isinstance(values, Slots):
                ends[i] = backup(len(values))
                ends[i].write(values)

        def course(place: Whole) -> Course:
            early, late = ([x[place], x[place + 1]] for x in ends)
            return Course.between(early, late, signed)[0]

        return [{x: partial(course, next(places)) for x in nodes} for nodes in self.watched]

    def _each(
        self,
        items: Iterable[_Watched],
        parts: Callable[[_Watched], tuple[Hashable, list[Node]]],
        courses: Courses,
    ) -> Iterator[tuple[_Watched, Courses]]:
        """Yield each margin or feature with its courses. `parts` gives its kind and its nodes.

        Where there are many, neighbours of one kind make one loop, whose first item stands for all.
        """
        if not self.has_many_margins:
            yield from ((item, courses) for item in items)
            return

        def shape(item: _Watched) -> Hashable:
            kind, nodes = parts(item)
            return kind, tuple(map(nodes.index, nodes))

        for alike in (list(group) for _, group in groupby(items, shape)):
            nodes = [parts(item)[1] for item in alike]
            places = [Indices(courses[x].args[0] for x in column) for column in zip(*nodes)]
            for row in loop(0, len(alike)):
                own = {x: partial(courses[x].func, at[row]) for x, at in zip(nodes[0], places)}
                yield alike[0], own

    def _any(self, flags: Iterable[Flag], first: Flag) -> Flag:
        if not self.has_many_margins:
            return reduce(Flag.__or__, flags, first)
        found = variables([where(first, 1.0, 0.0)])  # Only a variable outlives a loop.
        for flag in flags:
            found.set(1.0, flag)
        return found.get() > 0.0

    def _borders(self, courses: list[Courses]) -> Iterator[Border]:
        never = everywhere(False)
        switches = self.equations.switches
        for number, (frame, own) in enumerate(zip(self.orbit.frames, courses)):
            for place, switch in enumerate(switches):
                course = own[switch.argument]()
                side = frame.sides[place]
                index = number * len(switches) + place
                plain = never, everywhere(True), partial(self._noise, switch.argument, frame)
                if switch.counts:
                    yield Border(course.less(side), index, -1.0, *plain)
                    yield Border(course.less(side + 1.0).times(-1.0), index, 1.0, *plain)
                else:
                    yield Border(course.times(2.0 * side - 1.0), index, 1.0 - 2.0 * side, *plain)
        # Of two events at once, the first wins.
        for margin, own in self._each(
            reversed(self.equations.margins),
            lambda x: ((x.event, not x.gate), [x.node, x.gate or x.node, *x.kinks]),
            courses[0],
        ):
            kinks = (own[kink]() for kink in margin.kinks)
            passed = ((x.lowest < 0.0) & (x.highest > 0.0) for x in kinks)
            has_kink = reduce(Flag.__or__, passed, never)
            is_near = own[margin.gate]().lowest < 0.0 if margin.gate else everywhere(True)
            noise = partial(self._noise, margin.node, self.orbit.frames[0])
            yield Border(
                own[margin.node](),
                None,
                float(margin.event),
                has_kink,
                is_near,
                (lambda: None) if self.has_many_margins else noise,
            )

    def _noise(self, node: Node, frame: Frame) -> Lanes | None:
        """It is taken where the step starts, as it matters only for steps that hardly move."""
        if node not in self.equations.rounding:
            return None
        orbit = self.orbit
        (size,) = orbit.evaluate(
            [self.equations.rounding[node]], frame.state.read(), orbit.now, frame
        )
        least = 1e4 * float_format().tiny  # Whatever is too slow to cross must count as faint.
        return (size * (_NOISY_UNITS * float_format().epsilon) + least).rounded

    def _hidden_feature(self, courses: Courses) -> Flag:
        each = self._each(self.equations.features, lambda x: ((x.kind, x.power), [x.node]), courses)
        return self._any((hides(x, own[x.node]()) for x, own in each), everywhere(False))

    @staticmethod
    def _may_reach(border: Border) -> Flag:
        course = border.course
        reach = maximum(abs(course.start_slope), abs(course.end_slope))
        behind_kink = border.has_kink & (minimum(course.start, course.end) < reach)
        return border.is_near & ((course.lowest < 0.0) | behind_kink)

    def suspects(self, before: ValuesAndRates, after: ValuesAndRates, step: Lanes) -> Flag:
        """Tell where the step needs a closer look. This test is cheap, and nearly every step
        passes it."""
        courses = self._courses(before, after, step)
        borders = self._borders(courses)
        near = (x.is_near if x.is_near.known is None else self._may_reach(x) for x in borders)
        return self._any(near, self._hidden_feature(courses[0]))

    def nothing_detected(self) -> Detection:
        switches = len(self.equations.switches) * len(self.orbit.frames)
        return Detection(*map(variables, ([1.0], [-1.0], [0.0] * switches, [0.0])))

    def judge(
        self,
        detected: Detection,
        before: ValuesAndRates,
        after: ValuesAndRates,
        step: Lanes,
        natural: Lanes,
        only: Flag,
    ) -> None:
        """Take the closer look at suspect lanes, and fill in `detected`. `natural` is the step
        that accuracy alone would allow."""
        courses = self._courses(before, after, step)
        grain = shortest_step(self.orbit, natural) / step
        can_shrink = grain < 1.0
        cut = can_shrink & self._hidden_feature(courses[0])
        is_awkward = self._judge_borders(detected, courses, grain, cut, only, minds_flats=False)
        if self.orbit.design.rules.mends_borders:
            with when(is_awkward.any(), rare=True):
                self._judge_borders(detected, courses, grain, cut, is_awkward, minds_flats=True)
        detected.share.set(maximum(detected.share.get(), minimum(0.5 * grain, 0.5)), only)
        detected.cut.set(1.0, only & cut)

    def _judge_borders(
        self,
        detected: Detection,
        courses: list[Courses],
        grain: Lanes,
        cut: Flag,
        only: Flag,
        minds_flats: bool,
    ) -> Flag:
        """Fill in `detected` anew. Returns the lanes that need the dearer look of `minds_flats`."""
        detected.share.set(where(cut, 0.5, 1.0), only)
        detected.event.set(-1.0, only)
        for i in range(detected.changes.size):
            detected.changes.put(i, 0.0, only)
        awkward = variables([0.0])
        for border in self._borders(courses):
            is_still = border.is_near & border.course.end.equals(border.course.start)
            own = only & (self._may_reach(border) | is_still)
            with when(own.any()):
                awkward.set(
                    1.0, own & self._judge_border(detected, border, grain, own, minds_flats)
                )
        return awkward.get() > 0.0

    def _judge_border(
        self, detected: Detection, border: Border, grain: Lanes, only: Flag, minds_flats: bool
    ) -> Flag:
        """Shorten the step for one border, or note that it ends there. `grain` is the shortest
        share of the step that is worth trying. Returns where the course may be flat or faint."""
        can_shrink = grain < 1.0
        # Rounding may leave an orbit a hair beyond the border that it has just crossed.
        course = border.course.less(minimum(border.course.start, 0.0))
        fall = -course.end_slope
        crossed = course.end < 0.0
        plain = course.is_monotonic & ~border.has_kink
        landed = crossed & (~can_shrink | (plain & (-course.end <= grain * fall)))
        loose = grain * (resolution(loose=True) / resolution())
        stuck = course.end.equals(course.start) & (fall > 0.0) & (course.end <= loose * fall)
        # The rounding of the time can hide a slow crossing from every one of the shortest steps.
        slipped = ~can_shrink & (border.course.start < 0.0) & (course.start_slope < 0.0)
        hit = only & (landed | stuck | (slipped & (fall > 0.0)))
        doubt = can_shrink & ~plain & self._may_reach(border._replace(course=course))
        aim = minimum(course.root + 0.5 * grain, 1.0 - 0.25 * grain)
        own = where(hit, 1.0, where(crossed & plain, aim, where(doubt | crossed, 0.5, 1.0)))
        is_flat = fall < _FLAT_SHARE * (course.start - course.end) + float_format().tiny
        if minds_flats:
            own, hit = self._where_flat(border, course, grain, own, hit, is_flat & plain)
            hit &= only
        detected.share.set(minimum(own, detected.share.get()), only)
        if border.switch is None:
            detected.event.set(border.outcome, hit)
        else:
            detected.changes.put(border.switch, border.outcome, hit)
        # Most doubts are gone after a few halvings, and are not worth the dearer look.
        is_stubborn = ~plain & (doubt | crossed) & (grain > _STUBBORN * resolution())
        return is_stubborn | (is_flat & (hit | (crossed & plain)))

    @staticmethod
    def _where_flat(
        border: Border, course: Course, grain: Lanes, share: Lanes, hit: Flag, is_flat: Flag
    ) -> tuple[Lanes, Flag]:
        """Amend the share of the next try, and whether the step has ended on the border, for a
        course that hardly changes there: on a flat surface, or next to rest."""
        fall = -course.end_slope
        crossed = course.end < 0.0
        # After a flat end the estimate of the root would creep back by next to nothing in each try.
        by_tangent = maximum(1.0 + course.end / fall + 0.5 * grain, 0.5)
        share = where(crossed & is_flat & ~hit, minimum(by_tangent, share), share)
        if (noise := border.noise()) is None:
            return share, hit
        # Where the values are all rounding, no shorter step would tell more. Only the rate shows
        # whether the orbit is going across, unless that has died away to the end of floating point.
        is_faint = reduce(maximum, map(abs, border.course)) <= noise
        is_moving = fall * (grain / resolution()) > float_format().tiny
        goes_across = is_moving & (hit | (crossed & (course.start_slope < 0.0)))
        return where(is_faint, 1.0, share), (hit & ~is_faint) | (goes_across & is_faint)

    def look(
        self, before: ValuesAndRates, after: ValuesAndRates, step: Lanes, natural: Lanes, only: Flag
    ) -> Detection:
        detected = self.nothing_detected()
        suspect = only & self.suspects(before, after, step)
        with when(suspect.any(), rare=True):
            self.judge(detected, before, after, step, natural, suspect)
        return detected

    def set_limit(self, detected: Detection, allowed: Lanes, tried: Flag) -> None:
        """Set the length of the next try. `allowed` is how far to go if this step cannot stand."""
        limit = self.orbit.record.limit
        # In time the limit grows to infinity.
        relaxed = where(detected.crosses, float("inf"), _RECOVERY * limit.get())
        limit.set(where(detected.stands, relaxed, allowed), tried)

    def keep_strides(self, after: ValuesAndRates, tried: Flag) -> None:
        """Keep the next try within the fields' strides, which spares steps that would not stand."""
        limit = self.orbit.record.limit
        places = {x: 2 * i for i, x in enumerate(self.watched[0])}
        for feature in (x for x in self.equations.features if x.kind == STRIDE):
            longest = _SHARE_OF_STRIDE / abs(after[places[feature.node] + 1])
            limit.set(minimum(longest, limit.get()), tried)
