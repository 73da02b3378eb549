"""Resets: sudden changes of the state, on a surface, by a condition or at regular times.

The search ends a step on a reset's surface, as it does at a jump. For a reset at regular times the
drivers land on each tick.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpumap.hybrid import walls
from gpumap.hybrid.chains import Chain
from gpumap.hybrid.leaps import Approach, Leap, take_sides
from gpumap.hybrid.saltation import Saltation, SidedModel
from gpumap.hybrid.search import Detection, resolution, shortest_step
from gpumap.hybrid.sides import any_of, as_flags, as_numbers, chosen, first_of, is_along
from gpumap.numerics.energy import energy_of, track_energy
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Owner
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, maximum, where
from gpumap.trace.memory import Slots, variables

_MOST_QUICK_RESETS = 8
"""Resets have piled up after this many in a row, each within `_quick_share` of the longest wait."""
_OWN = Owner("resets")
COUNTS = _OWN.field("counts")
WAITS = _OWN.field("waits")
"""The time of the last reset on a surface, the longest wait for one, and how many have come in
quick succession."""
DUE_AT_START = _OWN.field("due_at_start")
"""A 1 for each reset whose condition holds at the start, until it has fired."""
FIRST_ENERGY = _OWN.field("first_energy")
"""The size of the energy at the start."""


def _quick_share() -> float:
    """A ball then hops by the square of this share, which leaves its height some digits."""
    return float_format().pick(1e-6, 3e-3)


class _Outcome(NamedTuple):
    on_surface: Flag
    """A reset on a surface has happened."""
    is_blind: Flag
    """It had no digits left, or the resets cannot go on for another reason."""
    is_lively: Flag
    """It was no sign that the orbit is coming to rest."""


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
        self.outcome = variables([0.0, 0.0, 0.0])
        """The flags of an `_Outcome`."""
        self.due = variables([0.0] * len(self.resets))
        self.chain: Chain | None = None

    def _note_passed(self, has_passed: Flag) -> None:
        if self.is_own and self.orbit.design.rules.mends_borders:
            self.orbit.record.doubt.set(float(Cause.PASSED_SURFACE), has_passed)

    def _find_due(self, ticks: Sequence[Flag], only: Flag) -> None:
        """Mark the resets whose surface was crossed in their direction, where their condition
        holds."""
        orbit = self.orbit
        # An orbit that starts on a surface has not crossed it.
        has_moved = orbit.now + orbit.controls.transient > self.hair
        conditions = [x.surface.condition for x in self.resets]
        allowed = as_flags(self.model.at(conditions, self.frame.state.read(), orbit.now))
        for number, (reset, is_due) in enumerate(zip(self.resets, ticks)):
            if reset.switch is not None:
                has_crossed = is_along(reset, self.changes[reset.switch])
                is_due = has_crossed & has_moved
                if reset.is_equation:
                    self._note_passed(only & has_crossed & ~has_moved & allowed[number])
            self.due.put(number, 1.0, only & is_due & allowed[number])
        if any(x.is_condition for x in self.resets):
            self.chain = Chain(self.model, self.changes, self.due, only)

    def _next_group(self) -> tuple[list[Flag], list[Flag]]:
        """Return the resets that fire next, and for each switch where it has set them off.

        Resets on one surface happen together, and so do all that a clock sets off.
        """
        is_pending = [~x.equals(0.0) for x in self.changes.read()]
        waiting = as_flags(self.due.read())
        groups: dict[tuple[str, int | None], list[int]] = {}
        for number, reset in enumerate(self.resets):
            is_alone = reset.is_condition or (reset.is_clock and self.chain)
            key = ("reset", number) if is_alone else ("switch", reset.switch)
            groups.setdefault(key, []).append(number)
            if reset.switch is not None:  # An earlier reset may have taken the orbit off it.
                waiting[number] &= is_pending[reset.switch]
        fired = list(waiting)
        firsts = first_of(any_of(waiting[x] for x in group) for group in groups.values())
        for group, is_first in zip(groups.values(), firsts):
            for number in group:
                fired[number] &= is_first
        crossed = first_of(
            pending & any_of(own for x, own in zip(self.resets, fired) if place in x.borders)
            for place, pending in enumerate(is_pending)
        )
        return fired, crossed

    def carry_out(self, ticks: Sequence[Flag], only: Flag) -> _Outcome:
        """`ticks` says where each reset is due without a border: by its clock, or at the start."""
        self._find_due(ticks, only)
        with repeat() as leave_if:
            fired, crossed = self._next_group()
            leave_if(~any_of(fired).any())
            self._reset(fired, crossed)
        outcome = _Outcome(*as_flags(self.outcome.read()))
        if not self.chain:
            return outcome
        if self.is_own:
            self.chain.note_doubts()
        return outcome._replace(is_blind=outcome.is_blind | self.chain.is_endless)

    def _reset(self, fired: list[Flag], crossed: list[Flag]) -> None:
        """Carry out these resets, and all that they set off."""
        moved = any_of(fired)
        saltation = Saltation(self.model, crossed, self.changes, self.slack)
        is_transversal = saltation.speed * chosen(crossed, self.changes.read()) > 0.0
        self.outcome.put(0, 1.0, any_of(crossed))
        self.outcome.put(1, 1.0, any_of(crossed) & ~is_transversal)
        if self.is_own:
            self._note_before(Moment(saltation.state, saltation.time, moved))
        saltation.vectors_onto_border(moved)
        if self.chain:
            after = self._follow_chain(self.chain, saltation, fired, crossed)
        else:
            after = self._apply(saltation, saltation.state, fired, crossed)
        if walls.FASTEST in self.orbit.record:
            self.outcome.put(2, 1.0, walls.is_lively(self.model, crossed, saltation.speed))
        late = self.model.right_sides(after, saltation.time)
        saltation.vectors_off_border(late, moved)
        self.orbit.put_state(self.frame, saltation.at_end_of_step(after, late), moved)
        if self.is_own:
            self._note_after(moved)

    def _follow_chain(
        self, chain: Chain, saltation: Saltation, first: list[Flag], crossed: list[Flag]
    ) -> Vector:
        state = variables(saltation.state)
        firing = variables(as_numbers(first))
        with repeat() as leave_if:
            fired = as_flags(firing.read())
            moved = any_of(fired)
            leave_if(~moved.any())
            after = self._apply(saltation, state.read(), fired, crossed)
            state.write(self.orbit.wrapped(self.frame, after, moved), moved)
            firing.write(chain.next_link(~any_of(crossed), moved))
        return state.read()

    def _apply(
        self, saltation: Saltation, before: Vector, fired: list[Flag], crossed: list[Flag]
    ) -> Vector:
        """Take a state on the border through these resets, with its vectors and its sides."""
        moved = any_of(fired)
        time = saltation.time
        states = [before]
        for number, (reset, own) in enumerate(zip(self.resets, fired)):
            new = self.model.at(reset.state, states[-1], time)
            states.append([where(own, b, a) for a, b in zip(states[-1], new)])
            self.due.put(number, 0.0, own)
        after = states[-1]

        def through(vector: Vector, delay: Lanes) -> Vector:
            for reset, own, state in zip(self.resets, fired, states):
                new = self.model.at(reset.changes, state, time, [*vector, delay])
                vector = [where(own, b, a) for a, b in zip(vector, new)]
            return vector

        saltation.vectors_through(through, moved)
        landing = take_sides(
            self.model,
            Leap(before, after, time, moved),
            Approach(self.changes, crossed, saltation.speeds, self.hair, self.slack),
        )
        if self.is_own:
            self._note_leaps(Moment(after, time, moved), fired, landing.passages)
            for watcher in self.watchers:
                watcher.after_reset(before, Moment(after, time, moved), fired)
            counts = self.orbit.record[COUNTS]
            for number, own in enumerate(fired):
                counts.put(number, counts[number] + 1.0, own)
        if self.chain:
            self.chain.after_link(before, after, time, fired, landing.leapt)
        return after

    def _note_leaps(self, moment: Moment, fired: list[Flag], passages: Vector) -> None:
        """Tell of the surfaces of other resets that these have taken the state through."""
        for number, reset in enumerate(self.resets):
            if reset.is_equation and reset.switch is not None:
                is_own = any_of(y for x, y in zip(self.resets, fired) if x.switch == reset.switch)
                if self.chain:  # It still has its turn.
                    is_own |= self.due[number] > 0.0
                (allowed,) = self.model.at([reset.surface.condition], moment.state, moment.time)
                is_through = is_along(reset, passages[reset.switch]) & (allowed > 0.0)
                self._note_passed(moment.only & is_through & ~is_own)

    def _note_before(self, moment: Moment) -> None:
        orbit = self.orbit
        for watcher in self.watchers:
            watcher.before_reset(moment)
        if orbit.equations.energy is not None:
            track_energy(orbit, energy_of(orbit, self.frame, orbit.now), moment.only)

    def _note_after(self, moved: Flag) -> None:
        orbit = self.orbit
        record = self.orbit.record
        record.carry.write([0.0] * record.carry.size, moved)
        if orbit.equations.energy is not None:
            # Errors count against the first energy, or against the present one if that is larger.
            energy = energy_of(orbit, self.frame, orbit.now)
            first = record[FIRST_ENERGY].get()
            record.energy.set(energy, moved)
            record.energy_weight.set(first / maximum(abs(energy), first), moved)


def _or_at_rest(orbit: TracedOrbit, is_quick: Flag, wait: Lanes, only: Flag) -> Flag:
    """A ball that starts all but at rest has no long wait to compare with. It hops by rounding."""
    if walls.FASTEST not in orbit.record:
        return is_quick
    found = variables(as_numbers([is_quick]))
    with when(only.any(), rare=True):
        found.set(1.0, only & walls.rests_on_border(SidedModel(orbit, orbit.frames[0]), wait))
    return found.get() > 0.0


def _pile_up(orbit: TracedOrbit, hair: Lanes, outcome: _Outcome) -> Flag:
    only = outcome.on_surface
    last, longest, quick = orbit.record[WAITS].read()
    wait = orbit.now - last
    shortest = where(outcome.is_lively, 0.0, _quick_share() * longest)
    is_quick = wait <= maximum(shortest, float_format().pick(100.0, 1.0) * hair)
    is_short = wait <= float_format().pick(1e-4, 1e-2) * orbit.controls.span
    is_quick = _or_at_rest(orbit, is_quick, wait, only & is_short)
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
    own = outcomes[0]
    orbit.end(_pile_up(orbit, hair, own) | own.is_blind, Status.FAILED, Cause.PILED_UP)
