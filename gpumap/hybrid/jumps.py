"""Jumps of the right sides: the side of a switch changes, and the state stays where it is."""

import numpy as np

from gpumap.formula.angles import implied_wrappings
from gpumap.formula.surfaces import Trigger
from gpumap.hybrid.saltation import Saltation, SidedModel
from gpumap.hybrid.search import Detection, resolution
from gpumap.hybrid.sides import any_of, chosen, first_of, is_along
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostRecord, Owner, Widths
from gpumap.status import Cause
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, lanes, maximum, minimum, where
from gpumap.trace.memory import Slots, variables

_MOST_CHATTER = 1000
"""So many jumps in a row, each far sooner than the orbit's usual ones, count as sliding."""
TALLY = Owner("jumps").field("tally")
"""The number of jumps, the time of the last, the longest wait for one, and how many have come in
quick succession."""


def fields(design: Design) -> Widths:
    return {TALLY: 4 if design.equations.switches else 0}


def count(record: HostRecord) -> np.ndarray:
    """Return how many jumps each orbit has made."""
    return np.asarray(record[TALLY][:1].sum(axis=0))


class _Jumper:
    """Takes a frame across the borders that it has reached, one after another."""

    def __init__(self, orbit: TracedOrbit, frame: Frame, changes: Slots, slack: Lanes) -> None:
        self.orbit = orbit
        self.frame = frame
        self.model = SidedModel(orbit, frame)
        self.changes = changes
        self.slack = slack

    def _change_sides(self, saltation: Saltation, crossed: list[Flag], moved: Flag) -> None:
        sides = self.frame.sides
        for place, own in enumerate(crossed):
            sides.put(place, sides[place] + self.changes[place], own)
            self.changes.put(place, 0.0, own)
        ended, now = saltation.ended, saltation.now
        before = sides.read()
        self.model.follow_leaps(saltation.arguments, ended, now, self.changes, moved)
        if self.orbit.design.rules.mends_borders and self.frame is self.orbit.frames[0]:
            self._note_open_seams(before, ended, now)

    def _note_open_seams(self, old_sides: Vector, state: Vector, time: Lanes) -> None:
        """A reset's surface that ends at the seam of an angle lets orbits in from there."""
        for reset in self.orbit.equations.resets:
            is_wrapped = reset.surface.trigger is Trigger.ZERO and implied_wrappings(
                reset.surface.formula
            )
            if is_wrapped and reset.switch is not None:
                (allowed,) = self.model.at([reset.surface.condition], state, time)
                change = self.frame.sides[reset.switch] - old_sides[reset.switch]
                has_passed = is_along(reset, change) & (allowed > 0.0)
                self.orbit.record.doubt.set(float(Cause.PASSED_SURFACE), has_passed)

    def _drop_reflected(self, saltation: Saltation, moved: Flag) -> None:
        """abs(x) - gap reaches zero together with x where the gap is 0. It has not passed zero,
        since the new side of x turns it back."""
        places = [i for i, x in enumerate(self.model.switches) if x.argument.uses("side")]
        is_pending = moved & any_of(~self.changes[x].equals(0.0) for x in places)
        with when(is_pending.any(), rare=True):
            rates = self.model.rates(saltation.ended, saltation.now, saltation.early, 1.0)
            for place in places:
                turns_back = self.changes[place] * self.orbit.signed(rates[place]) < 0.0
                self.changes.put(place, 0.0, moved & turns_back)

    def _energy(self, saltation: Saltation) -> Lanes:
        sided = self.orbit.equations.sided_energy
        return self.model.at([sided], saltation.ended, saltation.now)[0] if sided else lanes(0.0)

    def _has_energy_leapt(self, saltation: Saltation, late: Vector, before: Lanes) -> Flag:
        """Tell where the energy has changed by more than the overshoot and rounding explain."""
        forces = [abs(a) + abs(b) for a, b in zip(saltation.early, late)]
        reaches = [self.slack * (f / resolution(loose=True)) for f in forces]
        sizes = [abs(x) + reach for x, reach in zip(saltation.ended, reaches)]
        half = self.orbit.size // 2
        allowed = 1e-5 * dot(sizes, forces[half:] + forces[:half])
        allowed += float_format().pick(1e-12, 1e-6) * abs(before)
        return abs(self._energy(saltation) - before) > allowed

    def _cross_one(self, crossed: list[Flag], moved: Flag) -> Flag:
        """Cross one border in each lane. Returns where the energy has jumped at a border in
        space."""
        saltation = Saltation(self.model, crossed, self.changes, self.slack)
        energy = self._energy(saltation)
        self._change_sides(saltation, crossed, moved)
        if self.orbit.design.rules.mends_borders:
            self._drop_reflected(saltation, moved)
        # The new side's formulas may not be defined short of the border, so these are taken beyond.
        late = self.model.right_sides(saltation.ended, saltation.now)
        is_in_space = [lanes(float(x.argument.uses("state"))) for x in self.model.switches]
        energy_jumps = self._has_energy_leapt(saltation, late, energy)
        # An orbit that starts on a border has no side that it comes from.
        has_come = moved & (abs(saltation.now) > self.slack)
        saltation.vectors_onto_border(has_come)
        saltation.vectors_off_border(late, has_come)
        self.frame.state.write(saltation.at_end_of_step(saltation.state, late), moved)
        return moved & (chosen(crossed, is_in_space) > 0.0) & energy_jumps

    def cross(self) -> Lanes:
        """Cross all pending borders. Returns the Cause for which the orbit cannot go on, or 0."""
        changes = self.changes.read()
        sides = self.frame.sides.read()
        cause = variables([0.0])
        with repeat() as leave_if:
            firsts = first_of(~x.equals(0.0) for x in self.changes.read())
            moved = any_of(firsts)
            leave_if(~moved.any())
            energy_jumps = self._cross_one(firsts, moved)
            if self.orbit.equations.sided_energy:
                cause.set(float(Cause.ENERGY_JUMP), energy_jumps)
        state = self.frame.state.read()
        now = self.orbit.now
        rates = self.model.rates(state, now, self.model.right_sides(state, now), 1.0)
        pushed_back = [x * self.orbit.signed(rate) < 0.0 for x, rate in zip(changes, rates)]
        if self.orbit.design.rules.mends_borders:  # Some borders were not crossed after all.
            has_changed = (~a.equals(b) for a, b in zip(sides, self.frame.sides.read()))
            pushed_back = [a & b for a, b in zip(pushed_back, has_changed)]
        return where(any_of(pushed_back), float(Cause.SLIDING), cause.get())


def _chatters(orbit: TracedOrbit, crossed: Flag, slack: Lanes) -> Flag:
    """Count this jump, and tell whether the orbit has begun to slide along a border."""
    number, last, longest_wait, quick = orbit.record[TALLY].read()
    wait = where(number > 0.0, orbit.now - last, 0.0)
    quick = where(wait <= maximum(1e-4 * longest_wait, slack), quick + 1.0, 0.0)
    tally = [number + 1.0, orbit.now, maximum(wait, longest_wait), quick]
    orbit.record[TALLY].write(tally, crossed)
    return crossed & (quick > _MOST_CHATTER)


def carry_out(orbit: TracedOrbit, detected: Detection, natural: Lanes, only: Flag) -> Lanes:
    """Make the jumps at which these steps have ended. Returns the Cause for which an orbit cannot
    go on, or 0."""
    if not (switches := len(orbit.equations.switches)):
        return lanes(0.0)
    slack = (resolution(loose=True) * minimum(natural, orbit.controls.span)).rounded
    crossed = only & detected.crosses
    changes = variables([where(crossed, x, 0.0) for x in detected.changes.read()])
    cause = where(_chatters(orbit, crossed, slack), float(Cause.SLIDING), 0.0)
    for number, frame in enumerate(orbit.frames):
        cause = maximum(cause, _Jumper(orbit, frame, changes.row(number, switches), slack).cross())
    return cause
