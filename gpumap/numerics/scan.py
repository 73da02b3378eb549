"""Scans the inside of each step, without changing the step.

A scan walks along the step's dense output, piece by piece. At both ends of a piece it knows some
formulas and their rates. A `Seeker` looks at them, and either takes the piece or asks for a shorter
one that ends where it expects something: a zero of a formula, or of its rate. Repeating this closes
in on that point faster than linearly. Most steps hold nothing, and get no dense output at all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from gpumap.formula.followed import Followed
from gpumap.formula.graph import Node
from gpumap.numerics.course import Course, hides
from gpumap.numerics.dense_output import DenseOutput, Step
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.status import Cause
from gpumap.trace.control import Flag, everywhere, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, Real, floor, lanes, maximum, minimum, narrow, where
from gpumap.trace.memory import Slots, local, shared, variables
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import current

_WIDEST_PIECE = 3.0
"""A piece spans at most this many radians of a formula's fastest oscillation. Half a period
holds one extreme at most."""
_MOST_DEGREE = 16.0
"""Higher powers are watched as narrow features."""
_MOST_E_FOLDS, _DEEPEST_DIP, _GENTLE_POWER = 2.0, 0.25, 3.0
"""Within these limits a piece resolves a narrow peak, so that a cubic tells its height. They were
tuned with `_NARROW_MARGIN` of outputs/extremes.py."""
MOST_PIECES = 20_000.0
"""Bounds the work of one step. A corner takes about 10 pieces, and a cusp about 100."""


class Piece(NamedTuple):
    courses: dict[Node, Course]
    width: Lanes
    """Its length as a share of the step."""
    length: Lanes
    """Its length in time."""
    motion_at: Callable[[Lanes], tuple[Vector, Vector, Lanes]]
    """Gives the state, its derivative and the time at a share of the piece."""

    def values_at(self, orbit: TracedOrbit, nodes: Sequence[Node], share: Lanes) -> Vector:
        state, _, time = self.motion_at(share)
        return orbit.evaluate(nodes, state, time)


def _not_yet(share: Lanes) -> tuple[Vector, Vector, Lanes]:
    raise NotImplementedError("a step has no dense output until a seeker has asked for a scan")


class Shortening(NamedTuple):
    """Where a piece should end instead."""

    aim: Lanes
    """The share of the piece at which something is expected, or 1."""
    halve: Flag
    """Whether the piece is too long to tell anything."""

    @staticmethod
    def earliest(cuts: Sequence["Shortening"]) -> "Shortening":
        aims = [x.aim for x in cuts]
        halves = [x.halve for x in cuts]
        return Shortening(
            reduce(minimum, aims) if aims else lanes(1.0),
            reduce(Flag.__or__, halves, everywhere(False)),
        )

    @property
    def is_wanted(self) -> Flag:
        return self.halve | (self.aim < 1.0)


class Seeker(ABC):
    """What a scan is for. Only the lanes that a method is given may change."""

    formulas: list[Followed]

    @abstractmethod
    def begin(self, only: Flag) -> None:
        """Go back to what was known at the record's `state`."""

    @abstractmethod
    def commit(self, only: Flag) -> None:
        """The record's `state` has moved to the end of all that was scanned."""

    @abstractmethod
    def needs_scan(self, whole: Piece, is_long: Flag, only: Flag) -> Flag:
        """A cheap look at the ends of a whole step, which may be too long to be one piece."""

    @abstractmethod
    def cut(self, piece: Piece, only: Flag) -> Shortening:
        """Look at a piece in which the formulas are smooth and have no narrow feature."""

    @abstractmethod
    def take(self, piece: Piece, is_smooth: Flag, only: Flag) -> None:
        """The piece stands. If it is not smooth, it is too short to matter."""


def _borders(formula: Followed, courses: dict[Node, Course]) -> Iterator[Course]:
    """Courses that do not start below zero, and turn negative beyond a corner."""
    for corner in formula.corners:
        course = courses[corner.argument]
        if corner.counts:
            level = floor(course.start)
            noise = (abs(level) + 1.0) * (8 * float_format().epsilon)
            for border in (course.less(level), course.less(level + 1.0).times(-1.0)):
                # An angle that has come to rest on its seam passes it only by rounding.
                is_at_rest = reduce(maximum, map(abs, border)) <= noise
                yield border.times(where(is_at_rest, 0.0, 1.0))
        else:
            yield course.times(where(course.start < 0.0, -1.0, 1.0))


def roughness(formulas: Sequence[Followed], courses: dict[Node, Course]) -> Shortening:
    """Ends a piece at a corner, and halves one that may hide a corner or a narrow feature."""
    cuts = []
    for formula in formulas:
        limits = _MOST_E_FOLDS, _DEEPEST_DIP ** min(1.0, _GENTLE_POWER / formula.steepness)
        cuts += [
            Shortening(lanes(1.0), hides(x, courses[x.node], *limits)) for x in formula.features
        ]
        for border in _borders(formula, courses):
            is_plain = border.is_monotonic
            root = minimum(border.root, 1.0 - 1e-7)
            aim = where(is_plain & (border.end < 0.0), root, 1.0)
            cuts.append(Shortening(aim, ~is_plain & (border.lowest < 0.0)))
    return Shortening.earliest(cuts)


class Scanner:
    """Call `begin`, then `follow` for each step, and `commit` where the steps stand."""

    def __init__(self, orbit: TracedOrbit, seekers: Sequence[Seeker], is_final: bool) -> None:
        self.orbit = orbit
        self.seekers = seekers
        self.is_final = is_final
        """Whether it stores what it finds, or may end the orbit there. That cannot be taken back,
        so it gets only steps that are sure to stand."""
        self._nodes = [
            list(dict.fromkeys(node for formula in x.formulas for node in formula.watched))
            for x in seekers
        ]
        self._start, self._end = shared(orbit.size), shared(orbit.size)
        self._time = local(1, REAL)
        self._before = [local(2 * len(nodes)) for nodes in self._nodes]

    def _values_and_rates(
        self, nodes: list[Node], state: Vector, slope: Vector, time: Lanes
    ) -> Vector:
        """Each formula and its rate. A root has no finite rate at zero, where it is at rest."""
        pairs = [x for node in nodes for x in (node, self.orbit.equations.followed_rates[node])]
        found = [x.rounded for x in self.orbit.evaluate(pairs, state, time, None, [*slope, 1.0])]
        found[1::2] = [where(rate.is_finite, rate, 0.0) for rate in found[1::2]]
        return found

    def _courses(
        self, nodes: list[Node], left: Vector, right: Vector, length: Lanes
    ) -> dict[Node, Course]:
        return dict(zip(nodes, Course.between(left, right, narrow(self.orbit.signed(length)))))

    def begin(self, state: Vector, slope: Vector, only: Flag) -> None:
        self._start.write(state)
        self._time.set(self.orbit.now)
        for seeker, nodes, before in zip(self.seekers, self._nodes, self._before):
            seeker.begin(only)
            before.write(self._values_and_rates(nodes, state, slope, self.orbit.now))

    def commit(self, only: Flag) -> None:
        for seeker in self.seekers:
            seeker.commit(only)

    def follow(
        self,
        state: Vector,
        length: Lanes,
        radians: Real,
        only: Flag,
        dense_output: Callable[[Step], DenseOutput],
        held_back: Flag | None = None,
    ) -> None:
        """Scan the step that leads to this state. It must not have been wrapped yet.

        `radians` is the most that the state's fastest oscillation turns in the step. The lanes that
        are `held_back` stay at the step's start, so that a later call can scan it.
        """
        step = Step(self._start, self._end, self._time.get(), length)
        goes_on = None if held_back is None else ~held_back
        only &= (self.orbit.record.stop.get() > 0.0) & (length > 0.0)  # A transient stops at 0.
        self._end.write(state)
        afters = self._look(
            step, radians, only if goes_on is None else only & goes_on, dense_output
        )
        self._start.write(state, goes_on)
        self._time.set(step.time + length, goes_on)
        for before, after in zip(self._before, afters):
            before.write(after, goes_on)

    def _look(
        self, step: Step, radians: Real, only: Flag, dense_output: Callable[[Step], DenseOutput]
    ) -> list[Vector]:
        """Returns the values and rates of each seeker's formulas at the step's end."""
        orbit = self.orbit
        state = step.end.read()
        end_time = step.time + step.length
        slope = orbit.right_sides(orbit.frames[0], state, end_time)
        afters, widths, needs = [], [], []
        for seeker, nodes, before in zip(self.seekers, self._nodes, self._before):
            afters.append(self._values_and_rates(nodes, state, slope, end_time))
            courses = self._courses(nodes, before.read(), afters[-1], step.length)
            degree = min(max(1.0, *(x.degree for x in seeker.formulas)), _MOST_DEGREE)
            widths.append(_WIDEST_PIECE / degree / radians)
            is_long = widths[-1] < 1.0
            is_long = is_long if isinstance(is_long, Flag) else everywhere(is_long)
            whole = Piece(courses, lanes(1.0), step.length, _not_yet)
            needs.append(only & seeker.needs_scan(whole, is_long, only))
        with when(reduce(Flag.__or__, needs).any(), rare=True):
            current().forget()  # Or every step would hold values in registers for this rare path.
            dense = dense_output(step)
            for number, need in enumerate(needs):
                with when(need.any()):
                    self._walk(number, step, dense, afters[number], widths[number], need)
        return afters

    def _walk(
        self, number: int, step: Step, dense: DenseOutput, after: Vector, widest: Real, only: Flag
    ) -> None:
        orbit = self.orbit
        seeker = self.seekers[number]
        nodes = self._nodes[number]
        grain = float_format().pick(2.0**-26, 2.0**-14)  # The shortest piece, as a share.
        left = variables(self._before[number].read())
        right = local(len(after))
        place: Slots = local(4, REAL)
        place.write([where(only, 0.0, 1.0), minimum(widest, 1.0), widest, MOST_PIECES])
        with repeat() as leave_if:
            start, end, reach, budget = place.read()
            going = start < 1.0
            width = end - start
            right.write(after)
            with when((is_inner := going & (end < 1.0)).any()):
                moment = step.time + end * step.length
                right.write(self._values_and_rates(nodes, *dense(end), moment), is_inner)

            def motion_at(share: Lanes) -> tuple[Vector, Vector, Lanes]:
                within = start + share * width
                return *dense(within), step.time + within * step.length

            length = (width * step.length).rounded
            courses = self._courses(nodes, left.read(), right.read(), length)
            piece = Piece(courses, width, length, motion_at)
            rough = roughness(seeker.formulas, courses)
            own = seeker.cut(piece, going & ~rough.is_wanted)
            halve = rough.halve | (own.halve & ~rough.is_wanted)
            aim = where(rough.is_wanted, rough.aim, own.aim)
            stands = going & ~((halve | (aim < 1.0)) & (width > 1.5 * grain) & (budget > 0.0))
            seeker.take(piece, ~rough.is_wanted, stands)
            left.copy(right, stands)
            # Aiming a little short leaves the point within the next piece, which is the shortest.
            aimed = maximum(minimum(aim * width, width) - 0.5 * grain, grain)
            shorter = where(halve, 0.5 * width, aimed)
            reach = where(stands, minimum(2.0 * reach, widest), where(halve, shorter, reach))
            further = where(budget > 0.0, minimum(end + reach, 1.0), 1.0)
            ends = where(stands, end, start), where(stands, further, start + shorter)
            place.write([*ends, reach, budget - 1.0], going)
            leave_if(~(place[0] < 1.0).any())
        orbit.record.doubt.set(float(Cause.UNRESOLVED_OUTPUT), only & (place[3] < 0.0))
