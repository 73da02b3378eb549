"""Resets: sudden changes of the state, on a surface or at regular times.

The search ends a step on a reset's surface, as it does at a jump. For a reset at regular times the
drivers land on each tick.
"""

from collections.abc import Sequence
from functools import reduce

from gpumap.hybrid.saltation import Saltation, SidedModel
from gpumap.hybrid.search import Detection, resolution, shortest_step
from gpumap.hybrid.sides import chosen, natural_side
from gpumap.numerics.energy import energy_of, track_energy
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Owner
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, everywhere, repeat
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, floor, lanes, maximum, where
from gpumap.trace.memory import Slots, variables

_MOST_QUICK_RESETS = 8
"""Resets have piled up after this many in a row, each within `_quick_share` of the longest wait."""
_OWN = Owner("resets")
COUNTS = _OWN.field("counts")
WAITS = _OWN.field("waits")
"""The time of the last reset on a surface, the longest wait for one, and how many have come in
quick succession."""
FIRST_ENERGY = _OWN.field("first_energy")
"""The size of the energy at the start."""


def _quick_share() -> float:
    """A ball then hops by the square of this share, which leaves its height some digits."""
    return float_format().pick(1e-6, 3e-3)


def _any(flags: Sequence[Flag]) -> Flag:
    return reduce(Flag.__or__, flags, everywhere(False))


class _Resetter:
    """`changes` holds the change of each switch that the step has ended on. The resets take those
    that they deal with out of it."""

    def __init__(
        self, model: SidedModel, watchers: Sequence[Watcher], changes: Slots, hair: Lanes
    ) -> None:
        """A step ends up to a `hair` of time beyond a surface."""
        self.model = model
        self.orbit = model.orbit
        self.frame = model.frame
        self.resets = self.orbit.equations.resets
        self.switches = model.switches
        self.changes = changes
        self.hair = hair
        self.slack = (hair * (resolution(loose=True) / resolution())).rounded
        self.is_own = self.frame is self.orbit.frames[0]
        """This is false for a shadow orbit, of which nothing is recorded."""
        self.watchers = watchers
        self.outcome = variables([0.0, 0.0])
        """Whether a reset on a surface has happened, and whether it had no digits left."""

    def _due(self, ticks: Sequence[Flag], only: Flag) -> Slots:
        """Mark the resets whose surface was crossed in their direction, where their condition
        holds."""
        orbit = self.orbit
        flags = []
        # An orbit that starts on a surface has not crossed it.
        has_moved = orbit.now + orbit.controls.transient > self.hair
        conditions = [x.surface.condition for x in self.resets]
        for reset, tick, holds in zip(
            self.resets, ticks, self.model.at(conditions, self.frame.state.read(), orbit.now)
        ):
            if reset.switch is not None:
                change = self.changes[reset.switch]
                direction = float(reset.surface.direction)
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
        moved = _any(fired)
        saltation = Saltation(self.model, crossed, self.changes, self.slack)
        is_transversal = saltation.speed * chosen(crossed, self.changes.read()) > 0.0
        self.outcome.put(0, 1.0, _any(crossed))
        self.outcome.put(1, 1.0, _any(crossed) & ~is_transversal)
        time = saltation.time
        states = [saltation.state]
        for reset, own in zip(self.resets, fired):
            new = self.model.at(reset.state, states[-1], time)
            states.append([where(own, b, a) for a, b in zip(states[-1], new)])

        def through(vector: Vector, delay: Lanes) -> Vector:
            for reset, own, state in zip(self.resets, fired, states):
                new = self.model.at(reset.changes, state, time, [*vector, delay])
                vector = [where(own, b, a) for a, b in zip(vector, new)]
            return vector

        if self.is_own:
            self._note_before(Moment(states[0], time, moved))
        self._take_sides(states[0], states[-1], time, saltation.speeds, crossed, moved)
        late = self.model.right_sides(states[-1], time)
        saltation.move_vectors(late, moved, through)
        if self.is_own:
            for watcher in self.watchers:
                watcher.after_reset(states[0], Moment(states[-1], time, moved), fired)
        self.orbit.put_state(self.frame, saltation.at_end_of_step(states[-1], late), moved)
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
        sides = self.frame.sides
        stays = []
        values = []
        olds = self.model.arguments(before, time)
        for place, switch in enumerate(self.switches):
            values += self.model.at([switch.argument], after, time)
            reach = where(self.changes[place].equals(0.0), self.hair, self.slack) * abs(
                speeds[place]
            )
            stays.append(abs(values[-1] - olds[place]) <= reach)
            sides.put(place, natural_side(switch, values[-1]), moved & ~stays[-1])
        rates = self.model.rates(after, time, self.model.right_sides(after, time), 1.0)
        for place, (switch, value, rate) in enumerate(zip(self.switches, values, rates)):
            level = floor(value + 0.5) if switch.counts else lanes(0.0)
            change = self.changes[place]
            ahead = (
                level - where(rate < 0.0, 1.0, 0.0) if switch.counts else natural_side(switch, rate)
            )
            is_on_border = ~stays[place] & (abs(value - level) <= self.hair * abs(rate))
            sides.put(place, ahead, moved & is_on_border)
            goes_on = stays[place] & (rate * change > 0.0)
            sides.put(place, sides[place] + change, crossed[place] & goes_on)
            self.changes.put(place, 0.0, moved & (crossed[place] | ~goes_on))

    def _note_before(self, moment: Moment) -> None:
        orbit = self.orbit
        for watcher in self.watchers:
            watcher.before_reset(moment)
        if orbit.equations.energy is not None:
            track_energy(orbit, energy_of(orbit, self.frame, orbit.now), moment.only)

    def _note_after(self, fired: list[Flag], moved: Flag) -> None:
        orbit = self.orbit
        record = self.orbit.record
        for number, own in enumerate(fired):
            record[COUNTS].put(number, record[COUNTS][number] + 1.0, own)
        record.carry.write([0.0] * record.carry.size, moved)
        if orbit.equations.energy is not None:
            # Errors count against the first energy, or against the present one if that is larger.
            energy = energy_of(orbit, self.frame, orbit.now)
            first = record[FIRST_ENERGY].get()
            record.energy.set(energy, moved)
            record.energy_weight.set(first / maximum(abs(energy), first), moved)


def _pile_up(orbit: TracedOrbit, hair: Lanes, only: Flag) -> Flag:
    last, longest, quick = orbit.record[WAITS].read()
    wait = orbit.now - last
    is_quick = wait <= maximum(_quick_share() * longest, float_format().pick(100.0, 1.0) * hair)
    quick = where(is_quick, quick + 1.0, 0.0)
    orbit.record[WAITS].write([orbit.now, maximum(wait, longest), quick], only)
    return only & (quick >= _MOST_QUICK_RESETS)


def carry_out(
    orbit: TracedOrbit,
    watchers: Sequence[Watcher],
    detected: Detection,
    natural: Lanes,
    ticks: list[Flag],
    only: Flag,
) -> None:
    """Carry out the resets at which these steps have ended. `detected` keeps the other borders."""
    if not orbit.equations.resets:
        return
    count = len(orbit.equations.switches)
    hair = (4.0 * shortest_step(orbit, natural)).rounded
    outcomes = []
    for number, frame in enumerate(orbit.frames):
        changes = detected.changes.row(number, count)
        resetter = _Resetter(SidedModel(orbit, frame), watchers, changes, hair)
        outcomes.append(resetter.carry_out(ticks, only))
    on_surface, is_blind = outcomes[0]
    orbit.end(_pile_up(orbit, hair, on_surface) | is_blind, Status.FAILED, Cause.PILED_UP)
