"""The resets with `when`, which fire as their conditions come to hold, and may set each other off.

A condition is a function of the switches' sides, so the search finds where the flow makes it hold.
A reset that has become due fires, whatever the resets before it have done since.
"""

from gpumap.hybrid import walls
from gpumap.hybrid.saltation import SidedModel
from gpumap.hybrid.sides import any_of, as_flags, as_numbers, first_of
from gpumap.numerics.orbit import Vector
from gpumap.numerics.record import Owner
from gpumap.status import Cause
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, lanes, where
from gpumap.trace.memory import Slots, variables

_MOST_LINKS = 10_000.0
"""A chain of more resets at one instant counts as endless."""
_PINNED_SHARE = 1e-4
"""A reset pins an argument if it passes less than this share of the argument's motion on."""
TURNED_WITHIN = Owner("resets").field("turned_within")
"""A 1 for each reset that has last stopped or turned the orbit within its condition. The orbit is
sound only if it gets out from there."""


class Chain:
    """Keeps `due` up to date, which has a 1 for each reset that has yet to fire at this instant."""

    def __init__(self, model: SidedModel, changes: Slots, due: Slots, only: Flag) -> None:
        """`changes` are those of the sides at the end of the step, which have not been made yet."""
        self.model = model
        self.changes = changes
        self.due = due
        self.resets = model.orbit.equations.resets
        state = model.frame.state.read()
        now = model.orbit.now
        self._held = variables(model.at([x.holds for x in self.resets], state, now))
        self._has_moved_itself = variables([0.0] * len(self.resets))
        self._links = variables([0.0])
        self._renew(state, now, only)

    def _mark(self, have_come: list[Flag], state: Vector, time: Lanes) -> None:
        allowed = self.model.at([x.surface.condition for x in self.resets], state, time)
        for number, reset in enumerate(self.resets):
            if reset.is_condition:
                self.due.put(number, 1.0, have_come[number] & (allowed[number] > 0.0))

    def _renew(self, state: Vector, time: Lanes, only: Flag) -> None:
        beyond = self.model.beyond(self.changes, state, time)
        holds = beyond.at([x.holds for x in self.resets], state, time)
        self._mark([only & (new > old) for new, old in zip(holds, self._held.read())], state, time)
        self._held.write(holds, only)

    def after_link(
        self, before: Vector, after: Vector, time: Lanes, fired: list[Flag], leapt: list[Flag]
    ) -> None:
        """`leapt` says for each switch where the resets have moved its argument."""
        moved = any_of(fired)
        is_moved = [moved & any_of(leapt[x] for x in reset.borders) for reset in self.resets]
        # On a border the sides are those that the orbit moves to. But v >= 1 holds at v = 1, even
        # if v falls from there.
        written = [x.surface.formula for x in self.resets]
        olds, news = (self.model.at(written, x, time) for x in (before, after))
        is_touched = [
            is_moved[number] & ~own & (news[number] > olds[number]) & (self._held[number] < 1.0)
            for number, own in enumerate(fired)
        ]
        self._mark(is_touched, after, time)
        self._renew(after, time, moved)
        for number, own in enumerate(fired):
            self._has_moved_itself.put(number, 1.0, own & is_moved[number])
            self._has_moved_itself.put(number, 0.0, self._held[number] < 1.0)
        if TURNED_WITHIN in self.model.orbit.record:
            self._look_within(before, after, time, fired)
        self._links.set(self._links.get() + 1.0, moved)
        self.due.write([0.0] * len(self.resets), self.is_endless)

    def _look_within(self, before: Vector, after: Vector, time: Lanes, fired: list[Flag]) -> None:
        """Find the resets that work against their conditions, and have yet left them holding.
        One that only counts, kicks or switches is meant to do so."""
        model = self.model
        if model.frame is not model.orbit.frames[0]:
            return
        turned = model.orbit.record[TURNED_WITHIN]
        for number, (reset, own) in enumerate(zip(self.resets, fired)):
            moved = [x for x in reset.borders if walls.moves(model, reset, x)]
            steered = [x for x in reset.borders if walls.steers(model, reset, x)]
            if not (reset.is_condition and (moved or steered)):
                continue
            turned.put(number, 0.0, own)
            stays = own & (self._held[number] > 0.0)
            with when(stays.any(), rare=True):
                slope = model.right_sides(before, time)
                early = model.rates(before, time, slope, 1.0)
                late = model.rates(after, time, model.right_sides(after, time), 1.0)
                for x in steered:
                    is_reversed = where(early[x] < 0.0, -late[x], late[x]) < 0.0
                    has_stopped = walls.is_stopped(model, x, after, time, early[x])
                    was_at_rest = walls.is_stopped(model, x, before, time, lanes(0.0))
                    turned.put(number, 1.0, stays & (is_reversed | has_stopped | was_at_rest))
                # A clamp does not move a state on its border, but would if it came any later.
                image = model.at(reset.changes, before, time, [*slope, 1.0])
                passed = model.rates(after, time, image, 1.0)
                for x in moved:
                    along = where(early[x] < 0.0, -passed[x], passed[x])
                    is_pinned = along < _PINNED_SHARE * abs(early[x])
                    self._has_moved_itself.put(number, 1.0, stays & is_pinned)

    def next_link(self, is_tick: Flag, only: Flag) -> list[Lanes]:
        """Return a 1 for the reset that follows. One that waits at a border of its own, or for a
        clock, is no part of this chain, as neighbouring orbits meet it at other times."""
        follows = []
        for reset, is_due in zip(self.resets, as_flags(self.due.read())):
            is_apart = any_of(~self.changes[x].equals(0.0) for x in reset.borders)
            follows.append(only & is_due & (is_tick if reset.is_clock else ~is_apart))
        return as_numbers(first_of(follows))

    @property
    def is_endless(self) -> Flag:
        return self._links.get() > _MOST_LINKS

    def note_doubts(self) -> None:
        """A reset that has moved the state, but not out of its condition, may never fire again."""
        is_stuck = any_of(as_flags(self._has_moved_itself.read()))
        self.model.orbit.record.doubt.set(float(Cause.STILL_HOLDS), is_stuck)
