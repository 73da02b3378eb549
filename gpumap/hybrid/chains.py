"""The resets with `when`, which fire as their conditions come to hold, and may set each other off.

A condition is a function of the switches' sides, so the search finds where the flow makes it hold.
A reset that has become due fires, whatever the resets before it have done since.
"""

from gpumap.hybrid.saltation import SidedModel
from gpumap.hybrid.sides import any_of, as_flags, as_numbers, first_of
from gpumap.numerics.orbit import Vector
from gpumap.status import Cause
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import Slots, variables

_MOST_LINKS = 10_000.0
"""A chain of more resets at one instant counts as endless."""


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
        self._links.set(self._links.get() + 1.0, moved)
        self.due.write([0.0] * len(self.resets), self.is_endless)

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
