"""Sees what a step passes: a jump's border, an event, or a narrow feature.

Each is a smooth quantity, whose `Course` bounds it within the step. A step that might hide a
crossing is halved, and one that plainly holds a crossing is aimed just past it. The record's
`limit` carries such a cut to the next try.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import count
from typing import NamedTuple

from gpumap.formula.graph import Node
from gpumap.kernels.course import Course, hides
from gpumap.kernels.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, maximum, minimum, where
from gpumap.trace.memory import Slots, variables

ValuesAndRates = Vector | Slots
"""Each watched quantity and then its rate, at one end of a step."""
Courses = dict[Node, Callable[[], Course]]
_RECOVERY = 1.5


def resolution(loose: bool = False) -> float:
    """The share of a natural step to which a crossing is located; loose where rounding says so."""
    return float_format().pick((1e-11, 1e-6), (1e-5, 1e-3))[loose]


class Border(NamedTuple):
    """A course that is negative beyond the border."""

    course: Course
    switch: int | None
    """Among the switches of all frames; None for an event."""
    outcome: Lanes | float
    """The change of the switch's side, or the event's number."""
    has_kink: Flag
    is_near: Flag
    """Unset where the event's gate shows that the border is out of reach."""


class Detection(NamedTuple):
    share: Slots
    """Of the step: 1 if it may stand."""
    event: Slots
    """The number of the event at which it ends, or -1."""
    changes: Slots
    """Of each switch's side at its end."""
    cut: Slots
    """1 if a narrow feature shortened it."""

    @property
    def stands(self) -> Flag:
        return self.share.get() >= 1.0

    @property
    def crosses(self) -> Flag:
        return reduce(Flag.__or__, (~x.equals(0.0) for x in self.changes.read()), everywhere(False))


class EventDetector:
    def __init__(self, orbit: TracedOrbit) -> None:
        self.orbit, self.equations = orbit, orbit.equations
        arguments = [switch.argument for switch in self.equations.switches]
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

    def _courses(self, before: ValuesAndRates, after: ValuesAndRates, step: Lanes) -> list[Courses]:
        """For each frame. A course is read where it is needed, as all would not fit registers."""
        signed, places = self.orbit.signed(step), count(0, 2)

        def course(place: int) -> Course:
            early, late = ([x[place], x[place + 1]] for x in (before, after))
            return Course.between(early, late, signed)[0]

        return [{x: partial(course, next(places)) for x in nodes} for nodes in self.watched]

    def _borders(self, courses: list[Courses]) -> Iterator[Border]:
        never, switches = everywhere(False), self.equations.switches
        plain = never, everywhere(True)
        for number, (frame, own) in enumerate(zip(self.orbit.frames, courses)):
            for place, switch in enumerate(switches):
                course, side = own[switch.argument](), frame.sides[place]
                index = number * len(switches) + place
                if switch.counts:
                    yield Border(course.less(side), index, -1.0, *plain)
                    yield Border(course.less(side + 1.0).times(-1.0), index, 1.0, *plain)
                else:
                    yield Border(course.times(2.0 * side - 1.0), index, 1.0 - 2.0 * side, *plain)
        for margin in reversed(self.equations.margins):  # Of two events at once, the first wins.
            kinks = (courses[0][kink]() for kink in margin.kinks)
            passed = ((x.lowest < 0.0) & (x.highest > 0.0) for x in kinks)
            has_kink = reduce(Flag.__or__, passed, never)
            is_near = courses[0][margin.gate]().lowest < 0.0 if margin.gate else everywhere(True)
            yield Border(courses[0][margin.node](), None, float(margin.event), has_kink, is_near)

    def _hidden_feature(self, courses: Courses) -> Flag:
        hidden = (hides(x, courses[x.node]()) for x in self.equations.features)
        return reduce(Flag.__or__, hidden, everywhere(False))

    @staticmethod
    def _may_reach(border: Border) -> Flag:
        course = border.course
        reach = maximum(abs(course.start_slope), abs(course.end_slope))
        behind_kink = border.has_kink & (minimum(course.start, course.end) < reach)
        return border.is_near & ((course.lowest < 0.0) | behind_kink)

    def suspects(self, before: Vector, after: Vector, step: Lanes) -> Flag:
        """The cheap test that nearly every step passes."""
        courses = self._courses(before, after, step)
        borders = self._borders(courses)
        near = (x.is_near if x.is_near.known is None else self._may_reach(x) for x in borders)
        return reduce(Flag.__or__, near, self._hidden_feature(courses[0]))

    def nothing_detected(self) -> Detection:
        switches = len(self.equations.switches) * len(self.orbit.frames)
        return Detection(*map(variables, ([1.0], [-1.0], [0.0] * switches, [0.0])))

    def shortest(self, natural: Lanes) -> Lanes:
        """Never so short that rounding would hold the state where it is."""
        span = self.orbit.control("span")
        return maximum(resolution() * minimum(natural, span), 2 * float_format().epsilon * span)

    def judge(
        self,
        detected: Detection,
        before: ValuesAndRates,
        after: ValuesAndRates,
        step: Lanes,
        natural: Lanes,
        only: Flag,
    ) -> None:
        """Fill in the sighting of suspect lanes. `natural` is the step that accuracy allows."""
        courses = self._courses(before, after, step)
        grain = self.shortest(natural) / step
        can_shrink = grain < 1.0
        cut = can_shrink & self._hidden_feature(courses[0])
        detected.share.set(where(cut, 0.5, 1.0), only)
        detected.event.set(-1.0, only)
        for i in range(detected.changes.size):
            detected.changes.put(i, 0.0, only)
        for border in self._borders(courses):
            with when(border.is_near.any()):
                self._judge_border(detected, border, grain, only & border.is_near)
        detected.share.set(maximum(detected.share.get(), minimum(0.5 * grain, 0.5)), only)
        detected.cut.set(1.0, only & cut)

    def _judge_border(self, detected: Detection, border: Border, grain: Lanes, only: Flag) -> None:
        """`grain` is the shortest share of the step that is worth trying."""
        can_shrink = grain < 1.0
        # Rounding may leave an orbit a hair beyond the border that it has just crossed.
        course = border.course.less(minimum(border.course.start, 0.0))
        fall, crossed = -course.end_slope, course.end < 0.0
        plain = course.is_monotonic & ~border.has_kink
        landed = crossed & (~can_shrink | (plain & (-course.end <= grain * fall)))
        loose = grain * (resolution(loose=True) / resolution())
        stuck = course.end.equals(course.start) & (fall > 0.0) & (course.end <= loose * fall)
        hit = only & (landed | stuck)
        doubt = can_shrink & ~plain & self._may_reach(border._replace(course=course))
        aim = minimum(course.root + 0.5 * grain, 1.0 - 0.25 * grain)
        own = where(hit, 1.0, where(crossed & plain, aim, where(doubt | crossed, 0.5, 1.0)))
        detected.share.set(minimum(own, detected.share.get()), only)
        if border.switch is None:
            detected.event.set(border.outcome, hit)
        else:
            detected.changes.put(border.switch, border.outcome, hit)

    def look(
        self, before: Vector, after: Vector, step: Lanes, natural: Lanes, only: Flag
    ) -> Detection:
        detected, suspect = self.nothing_detected(), only & self.suspects(before, after, step)
        with when(suspect.any(), rare=True):
            self.judge(detected, before, after, step, natural, suspect)
        return detected

    def set_limit(self, detected: Detection, allowed: Lanes, tried: Flag) -> None:
        """`allowed` is how far to go if the step cannot stand."""
        limit = self.orbit.record.limit
        # In time the limit grows to infinity.
        relaxed = where(detected.crosses, float("inf"), _RECOVERY * limit.get())
        limit.set(where(detected.stands, relaxed, allowed), tried)
