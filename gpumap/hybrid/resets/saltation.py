"""Carries out the resets that are due, on one frame's state and vectors.

For a reset R on the surface h = 0, with the field f- before and f+ after, the deviation vectors are
multiplied by the saltation matrix

    DR + (f+ - DR f- - dR/dt) (grad h)^T / (grad h . f- + dh/dt).

It is applied in three moves: along f- onto the surface, through R, and back along f+ by the same
time. A reset at a given time has DR alone. See di Bernardo, Budd, Champneys and Kowalczyk,
Piecewise-smooth Dynamical Systems (2008).
"""

from collections.abc import Sequence
from functools import reduce

from gpumap.drivers.sampling import energy_of, track_energy
from gpumap.formula.graph import Node
from gpumap.hybrid.search import resolution
from gpumap.hybrid.sides import chosen, level_ahead, natural_side
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.observers import outputs, section
from gpumap.trace.control import Flag, everywhere, loop, repeat
from gpumap.trace.lanes import Lanes, Real, floor, lanes, maximum, minimum, narrow, where
from gpumap.trace.memory import Slots, variables


def _any(flags: Sequence[Flag]) -> Flag:
    return reduce(Flag.__or__, flags, everywhere(False))


class Resetter:
    """`changes` holds the change of each switch that the step has ended on. The resets take those
    that they deal with out of it."""

    def __init__(self, orbit: TracedOrbit, frame: Frame, changes: Slots, hair: Lanes) -> None:
        """A step ends up to a `hair` of time beyond a surface."""
        self.orbit, self.frame, self.changes, self.hair = orbit, frame, changes, hair
        self.resets, self.switches = orbit.equations.resets, orbit.equations.switches
        self.arguments = [switch.argument for switch in self.switches]
        self.slack = (hair * (resolution(loose=True) / resolution())).rounded
        self.is_own = frame is orbit.frames[0]
        """This is false for a shadow orbit, of which nothing is recorded."""
        self.outcome = variables([0.0, 0.0])
        """Whether a reset on a surface has happened, and whether it had no digits left."""

    def _at(
        self, nodes: Sequence[Node], state: Vector, time: Lanes, rates: Sequence[Real] = ()
    ) -> Vector:
        return [x.rounded for x in self.orbit.evaluate(nodes, state, time, self.frame, rates)]

    def _rates(self, state: Vector, time: Lanes, slope: Vector, of_time: float) -> Vector:
        nodes = [self.orbit.equations.rates[x] for x in self.arguments]
        return self._at(nodes, state, time, [*slope, of_time])

    def _due(self, ticks: Sequence[Flag], only: Flag) -> Slots:
        """Mark the resets whose surface was crossed in their direction, where their condition
        holds."""
        orbit, flags = self.orbit, []
        # An orbit that starts on a surface has not crossed it.
        has_moved = orbit.now + orbit.control("transient") > self.hair
        conditions = [x.surface.condition for x in self.resets]
        for reset, tick, holds in zip(
            self.resets, ticks, self._at(conditions, self.frame.state.read(), orbit.now)
        ):
            if reset.switch is not None:
                change, direction = self.changes[reset.switch], float(reset.surface.direction)
                tick = has_moved & ((change * direction if direction else abs(change)) > 0.0)
            flags.append(where(only & tick & (holds > 0.0), 1.0, 0.0))
        return variables(flags)

    def carry_out(self, ticks: Sequence[Flag], only: Flag) -> tuple[Flag, Flag]:
        """`ticks` says where each reset's clock has struck. Returns the two flags of `outcome`."""
        due = self._due(ticks, only)
        with repeat() as leave_if:
            # Resets on one surface happen together, and so do all that a clock sets off.
            groups: dict[int | None, Flag] = {}
            waiting = [x > 0.0 for x in due.read()]
            for switch in dict.fromkeys(x.switch for x in self.resets):
                own = _any([flag for x, flag in zip(self.resets, waiting) if x.switch == switch])
                if switch is not None:  # An earlier reset may have taken the orbit off the surface.
                    own &= ~self.changes[switch].equals(0.0)
                groups[switch] = own & ~_any(list(groups.values()))
            leave_if(~_any(list(groups.values())).any())
            fired = [flag & groups[x.switch] for x, flag in zip(self.resets, waiting)]
            for number, flag in enumerate(fired):
                due.put(number, 0.0, flag)
            self._reset(
                fired, [groups.get(i, everywhere(False)) for i in range(len(self.switches))]
            )
        on_surface, is_blind = self.outcome.read()
        return on_surface > 0.0, is_blind > 0.0

    def _reset(self, fired: list[Flag], crossed: list[Flag]) -> None:
        """`crossed` says for each switch where it is the one that has set these resets off."""
        orbit, frame, moved, now = self.orbit, self.frame, _any(fired), self.orbit.now
        field, ended = orbit.equations.right_sides, frame.state.read()
        early = self._at(field, ended, now)
        speeds = self._rates(ended, now, early, 1.0)
        speed, change = chosen(crossed, speeds), chosen(crossed, self.changes.read())
        inverse = where(speed * change > 0.0, 1.0 / speed, 0.0)
        self.outcome.put(0, 1.0, _any(crossed))
        self.outcome.put(1, 1.0, _any(crossed) & inverse.equals(0.0))
        excesses = [
            value - level_ahead(switch, frame.sides[place], self.changes[place])
            for place, (switch, value) in enumerate(
                zip(self.switches, self._at(self.arguments, ended, now))
            )
        ]
        overshoot = narrow(
            maximum(minimum(chosen(crossed, excesses) * inverse, self.slack), -self.slack)
        )
        time, states = now - overshoot, [[x - overshoot * f for x, f in zip(ended, early)]]
        for reset, own in zip(self.resets, fired):
            new = self._at(reset.state, states[-1], time)
            states.append([where(own, b, a) for a, b in zip(states[-1], new)])
        if self.is_own:
            self._note_before(states[0], time, moved)
        self._take_sides(states[0], states[-1], time, speeds, crossed, moved)
        late = self._at(field, states[-1], time)
        for j in loop(0, frame.count):
            vector = frame.vector(j).read()
            lead = (chosen(crossed, self._rates(ended, now, vector, 0.0)) * inverse).rounded
            vector = [w - lead * f for w, f in zip(vector, early)]
            for reset, own, state in zip(self.resets, fired, states):
                new = self._at(reset.changes, state, time, [*vector, -lead])
                vector = [where(own, b, a) for a, b in zip(vector, new)]
            frame.vector(j).write((w + lead * f for w, f in zip(vector, late)), moved)
        if self.is_own:
            section.after_reset(orbit, (states[0], states[-1]), time, fired, moved)
            outputs.note_state(orbit, states[-1], time, moved)
        orbit.put_state(frame, [x + overshoot * f for x, f in zip(states[-1], late)], moved)
        if self.is_own:
            self._note_after(fired, moved)

    def _take_sides(
        self,
        before: Vector,
        after: Vector,
        time: Lanes,
        speeds: Vector,
        crossed: list[Flag],
        moved: Flag,
    ) -> None:
        """Put the orbit on the right side of every switch.

        An argument that has leapt takes the side on which it has landed, or on a border the side
        that it moves to. One that has stayed on the border which the step reached has passed that
        border only if it goes on in the same direction. A ball that bounces has not.
        """
        sides, stays, values = self.frame.sides, [], []
        olds = self._at(self.arguments, before, time)
        for place, switch in enumerate(self.switches):
            values += self._at([switch.argument], after, time)
            reach = where(self.changes[place].equals(0.0), self.hair, self.slack) * abs(
                speeds[place]
            )
            stays.append(abs(values[-1] - olds[place]) <= reach)
            sides.put(place, natural_side(switch, values[-1]), moved & ~stays[-1])
        rates = self._rates(
            after, time, self._at(self.orbit.equations.right_sides, after, time), 1.0
        )
        for place, (switch, value, rate) in enumerate(zip(self.switches, values, rates)):
            level, change = floor(value + 0.5) if switch.counts else lanes(0.0), self.changes[place]
            ahead = (
                level - where(rate < 0.0, 1.0, 0.0) if switch.counts else natural_side(switch, rate)
            )
            is_on_border = ~stays[place] & (abs(value - level) <= self.hair * abs(rate))
            sides.put(place, ahead, moved & is_on_border)
            goes_on = stays[place] & (rate * change > 0.0)
            sides.put(place, sides[place] + change, crossed[place] & goes_on)
            self.changes.put(place, 0.0, moved & (crossed[place] | ~goes_on))

    def _note_before(self, state: Vector, time: Lanes, moved: Flag) -> None:
        orbit = self.orbit
        section.before_reset(orbit, state, time, moved)
        if orbit.equations.energy is not None:
            track_energy(orbit, energy_of(orbit, self.frame, orbit.now), moved)

    def _note_after(self, fired: list[Flag], moved: Flag) -> None:
        orbit, record = self.orbit, self.orbit.record
        for number, own in enumerate(fired):
            record.reset_counts.put(number, record.reset_counts[number] + 1.0, own)
        record.carry.write([0.0] * record.carry.size, moved)
        if orbit.equations.energy is not None:
            # Errors count against the first energy, or against the present one if that is larger.
            energy, first = energy_of(orbit, self.frame, orbit.now), record.first_energy.get()
            record.energy.set(energy, moved)
            record.energy_weight.set(first / maximum(abs(energy), first), moved)
