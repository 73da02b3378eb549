"""Takes a frame's state and vectors across a border, at a jump of the right sides or at a reset.

For a reset R on the surface h = 0, with the right sides f- before and f+ after, the deviation
vectors are multiplied by the saltation matrix

    DR + (f+ - DR f- - dR/dt) (grad h)^T / (grad h . f- + dh/dt).

It is applied in three moves: along f- onto the surface, through R, and back along f+ by the same
time. At a jump R is the identity, and a reset at a given time has DR alone. See di Bernardo, Budd,
Champneys and Kowalczyk, Piecewise-smooth Dynamical Systems (2008).
"""

from collections.abc import Callable, Sequence

from gpumap.formula.graph import Node
from gpumap.hybrid.sides import chosen, level_ahead
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, loop
from gpumap.trace.lanes import Lanes, Real, maximum, minimum, narrow, where
from gpumap.trace.memory import Slots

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
        self._inverse = where(self.speed.equals(0.0), 0.0, 1.0 / self.speed)
        excesses = [
            value - level_ahead(switch, model.frame.sides[place], changes[place])
            for place, (switch, value) in enumerate(zip(model.switches, self.arguments))
        ]
        delay = chosen(crossed, excesses) * self._inverse
        self._overshoot = narrow(maximum(minimum(delay, slack), -slack))
        self.time = self.now - self._overshoot
        """When the orbit was on the border."""
        self.state = [x - self._overshoot * f for x, f in zip(self.ended, self.early)]
        """Where it was then."""

    def move_vectors(self, late: Vector, only: Flag, through: Tangent | None = None) -> None:
        """`late` are the right sides beyond the border."""
        frame = self._model.frame
        for j in loop(0, frame.count):
            vector = frame.vector(j).read()
            heights = self._model.rates(self.ended, self.now, vector, 0.0)
            # A neighbouring orbit meets the border so much earlier.
            lead = (chosen(self._crossed, heights) * self._inverse).rounded
            vector = [w - lead * f for w, f in zip(vector, self.early)]
            if through:
                vector = through(vector, -lead)
            frame.vector(j).write((w + lead * f for w, f in zip(vector, late)), only)

    def at_end_of_step(self, state: Vector, late: Vector) -> Vector:
        """Move a state that leaves the border on to the time at which the step has ended."""
        return [x + self._overshoot * f for x, f in zip(state, late)]
