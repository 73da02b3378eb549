"""Takes a frame's state and vectors across a border, at a jump of the right sides or at a reset.

For a reset R on the surface h = 0, with the right sides f- before and f+ after, the deviation
vectors are multiplied by the saltation matrix

    DR + (f+ - DR f- - dR/dt) (grad h)^T / (grad h . f- + dh/dt).

It is applied in three moves: along f- onto the surface, through R, and back along f+ by the same
time. At a jump R is the identity, and a reset at a given time has DR alone. Resets that set each
other off share the first and the last move. See di Bernardo, Budd, Champneys and Kowalczyk,
Piecewise-smooth Dynamical Systems (2008).
"""

from collections.abc import Callable, Sequence
from copy import copy

from gpumap.formula.graph import Node
from gpumap.hybrid.sides import chosen, level_ahead, natural_side
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, everywhere, loop
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, Real, maximum, minimum, narrow, where
from gpumap.trace.memory import Slots, shared, variables

_LEAST_LEAP = 1e-6
"""An argument has jumped if it changes by this share of its size."""
_CANCELLING_UNITS = 16
"""A difference within so many units of the last digit of its terms has no digit of its own."""
Tangent = Callable[[Vector, Lanes], Vector]
"""The derivative of a reset. It takes a change of the state, and one of the time."""


class SidedModel:
    """The model on the sides of the switches that a frame is on, whenever it is asked."""

    def __init__(self, orbit: TracedOrbit, frame: Frame) -> None:
        self.orbit = orbit
        self.frame = frame
        self.switches = orbit.equations.switches
        self._arguments = [switch.argument for switch in self.switches]

    def at(
        self, nodes: Sequence[Node], state: Vector, time: Lanes, rates: Sequence[Real] = ()
    ) -> Vector:
        return [x.rounded for x in self.orbit.evaluate(nodes, state, time, self.frame, rates)]

    def right_sides(self, state: Vector, time: Lanes) -> Vector:
        return self.at(self.orbit.equations.right_sides, state, time)

    def arguments(self, state: Vector, time: Lanes) -> Vector:
        return self.at(self._arguments, state, time)

    def rates(self, state: Vector, time: Lanes, slope: Vector, of_time: float) -> Vector:
        """Return how the switches' arguments change along this change of the state and time."""
        nodes = [self.orbit.equations.rates[x] for x in self._arguments]
        return self.at(nodes, state, time, [*slope, of_time])

    def follow_leaps(
        self, before: Vector, state: Vector, time: Lanes, changes: Slots, only: Flag
    ) -> None:
        """Call it when some sides have changed, with the arguments from `before` that. An argument
        that has thereby jumped takes the side on which it has landed."""
        for place, (switch, old) in enumerate(zip(self.switches, before)):
            if switch.argument.uses("side"):
                (new,) = self.at([switch.argument], state, time)
                has_leapt = only & (abs(new - old) > _LEAST_LEAP * (abs(new) + abs(old)))
                self.frame.sides.put(place, natural_side(switch, new), has_leapt)
                changes.put(place, 0.0, has_leapt)

    def on_sides(self, sides: Vector) -> "SidedModel":
        """Return the model on other sides. The frame stays as it is."""
        frame = copy(self.frame)
        frame.sides = variables(sides)
        return SidedModel(self.orbit, frame)

    def beyond(self, changes: Slots, state: Vector, time: Lanes) -> "SidedModel":
        """Return the model as it will be after these changes of side. The frame stays as it is."""
        model = self.on_sides([a + b for a, b in zip(self.frame.sides.read(), changes.read())])
        before = self.arguments(state, time)
        model.follow_leaps(before, state, time, variables(changes.read()), everywhere(True))
        return model


class Saltation:
    """A frame whose step has ended a hair beyond a border. Make it before any side changes."""

    def __init__(
        self, model: SidedModel, crossed: list[Flag], changes: Slots, slack: Lanes
    ) -> None:
        """`crossed` says for each switch where its border is the one, and `changes` by how much
        its side changes. The border lies at most the time `slack` back."""
        self._model = model
        self._crossed = crossed
        self.ended = model.frame.state.read()
        self.now = model.orbit.now
        self.early = model.right_sides(self.ended, self.now)
        self.arguments = model.arguments(self.ended, self.now)
        self.speeds = model.rates(self.ended, self.now, self.early, 1.0)
        self.speed = chosen(crossed, self.speeds)
        # An orbit that has died away to next to nothing would make the vectors overflow.
        is_at_rest = abs(self.speed) < float_format().pick(1e-240, 1e-25)
        self._inverse = where(is_at_rest, 0.0, 1.0 / self.speed)
        excesses = [
            value - level_ahead(switch, model.frame.sides[place], changes[place])
            for place, (switch, value) in enumerate(zip(model.switches, self.arguments))
        ]
        delay = chosen(crossed, excesses) * self._inverse
        self._overshoot = narrow(maximum(minimum(delay, slack), -slack))
        self.time = self.now - self._overshoot
        """When the orbit was on the border."""
        self.state = [self._moved_back(x, f) for x, f in zip(self.ended, self.early)]
        """Where it was then."""
        self._leads = shared(model.frame.count)
        """For each vector, how much earlier the neighbouring orbit meets the border."""

    def _moved_back(self, component: Lanes, slope: Lanes) -> Lanes:
        """What cancels to rounding is zero. An orbit that stops dead at x = 0 then rests there,
        and does not go on with ever smaller swings."""
        moved = component - self._overshoot * slope
        if not self._model.orbit.design.rules.mends_borders:
            return moved
        noise = (_CANCELLING_UNITS * float_format().epsilon) * abs(component)
        return where(abs(moved) < noise, 0.0, moved)

    def vectors_onto_border(self, only: Flag) -> None:
        frame = self._model.frame
        for j in loop(0, frame.count):
            vector = frame.vector(j).read()
            heights = self._model.rates(self.ended, self.now, vector, 0.0)
            lead = self._leads[j] = (chosen(self._crossed, heights) * self._inverse).rounded
            frame.vector(j).write((w - lead * f for w, f in zip(vector, self.early)), only)

    def vectors_through(self, tangent: Tangent, only: Flag) -> None:
        frame = self._model.frame
        for j in loop(0, frame.count):
            frame.vector(j).write(tangent(frame.vector(j).read(), -self._leads[j]), only)

    def vectors_off_border(self, late: Vector, only: Flag) -> None:
        """`late` are the right sides beyond the border."""
        frame = self._model.frame
        for j in loop(0, frame.count):
            vector = frame.vector(j).read()
            frame.vector(j).write((w + self._leads[j] * f for w, f in zip(vector, late)), only)

    def at_end_of_step(self, state: Vector, late: Vector) -> Vector:
        """Move a state that leaves the border on to the time at which the step has ended."""
        return [x + self._overshoot * f for x, f in zip(state, late)]
