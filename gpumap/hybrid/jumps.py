"""Jumps of the right sides: the side of a switch changes, and the state stays where it is."""

from functools import reduce

import numpy as np

from gpumap.hybrid.saltation import Saltation, SidedModel
from gpumap.hybrid.search import Detection, resolution
from gpumap.hybrid.sides import chosen, natural_side
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostRecord, Owner, Widths
from gpumap.status import Cause
from gpumap.trace.control import Flag, everywhere, repeat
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
        # An argument that has itself jumped takes the side on which it has landed.
        for place, (switch, before) in enumerate(zip(self.model.switches, saltation.arguments)):
            if switch.argument.uses("side"):
                (after,) = self.model.at([switch.argument], saltation.ended, saltation.now)
                has_leapt = moved & (abs(after - before) > 1e-6 * (abs(after) + abs(before)))
                sides.put(place, natural_side(switch, after), has_leapt)
                self.changes.put(place, 0.0, has_leapt)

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
        # The new side's formulas may not be defined short of the border, so these are taken beyond.
        late = self.model.right_sides(saltation.ended, saltation.now)
        is_in_space = [lanes(float(x.argument.uses("state"))) for x in self.model.switches]
        energy_jumps = self._has_energy_leapt(saltation, late, energy)
        # An orbit that starts on a border has no side that it comes from.
        saltation.move_vectors(late, moved & (abs(saltation.now) > self.slack))
        self.frame.state.write(saltation.at_end_of_step(saltation.state, late), moved)
        return moved & (chosen(crossed, is_in_space) > 0.0) & energy_jumps

    def cross(self) -> Lanes:
        """Cross all pending borders. Returns the Cause for which the orbit cannot go on, or 0."""
        changes = self.changes.read()
        cause = variables([0.0])
        with repeat() as leave_if:
            firsts = []
            moved = everywhere(False)
            for change in self.changes.read():
                firsts.append(~change.equals(0.0) & ~moved)
                moved |= firsts[-1]
            leave_if(~moved.any())
            energy_jumps = self._cross_one(firsts, moved)
            if self.orbit.equations.sided_energy:
                cause.set(float(Cause.ENERGY_JUMP), energy_jumps)
        state = self.frame.state.read()
        now = self.orbit.now
        rates = self.model.rates(state, now, self.model.right_sides(state, now), 1.0)
        pushed_back = (x * self.orbit.signed(rate) < 0.0 for x, rate in zip(changes, rates))
        return where(reduce(Flag.__or__, pushed_back), float(Cause.SLIDING), cause.get())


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
