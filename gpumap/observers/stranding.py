"""Marks the orbits that rounding has put on an invariant value, which later repels.

A population that falls below the range of numbers stays 0, and a share that comes within rounding
of 1 stays 1. The true orbit keeps a distance, whose logarithm changes at the rate that holds on the
invariant value. That rate is summed from the moment when the distance has lost its digits. The cell
is in doubt once the distance would be large again, or has become so from its rounded size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import ClassVar

import numpy as np

from gpumap.numerics.design import Design
from gpumap.numerics.invariant_values import InvariantValue, invariant_values
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause
from gpumap.trace.control import Flag, when
from gpumap.trace.formats import FORMATS
from gpumap.trace.lanes import Lanes, maximum, narrow, where
from gpumap.trace.memory import Slots
from gpumap.trace.tracer import current

_VANISHED = 1e-305, 1e-35
"""A variable below this has been set to zero. Each pair is for double and for single precision."""
_REGROWN = 1e-12, 1e-6
"""It matters again at this share of its size."""
_BLURRED = 1e-11, 1e-5
"""Within this share of any other value, or within the tolerance, a distance has few digits."""
_PLAIN = 1e-3, 1e-2
"""It matters again at this share."""
_GAUSS = [(0.5 + x * math.sqrt(0.15), weight / 18) for x, weight in ((-1, 5), (0, 8), (1, 5))]
"""The places and weights of Gauss's rule with three points."""


class _Slot(IntEnum):
    """Each invariant value has these slots in STRANDS."""

    NEAR = 0
    """The distance at which the digits are lost. It is 0 for an orbit that starts on the value."""
    FAR = 1
    """The distance that matters."""
    REACH = 2
    """NEAR, or infinity once the orbit has come so near."""
    TIME = 3
    RATE = 4
    """The rate at the last look, which was at TIME."""
    GAIN = 5
    """The sum of the rate since the orbit came near."""
    MOST_GAIN = 6
    """This is infinite if the computed distance has grown to FAR."""
    VALUES = 7
    """The value of each member."""


_WIDTH = len(_Slot) + 1
STRANDS = Owner("stranding").field("strands")


def _watched(design: Design) -> list[InvariantValue]:
    return invariant_values(design.system.without_data) if design.is_adaptive else []


def _distance(invariant: InvariantValue, slots: Slots, state: Vector) -> Lanes:
    gaps = (abs(state[i] - slots[_Slot.VALUES + k]) for k, i in enumerate(invariant.members))
    return reduce(maximum, gaps)


class _StrandingWatcher(Watcher):
    def _each(self) -> Iterator[tuple[InvariantValue, Slots]]:
        for number, invariant in enumerate(_watched(self.orbit.design)):
            yield invariant, self.record[STRANDS].part(number * _WIDTH, _WIDTH)

    def after_step(self, moved: Flag) -> None:
        state = self.record.state
        for invariant, slots in self._each():
            due = moved & (_distance(invariant, slots, state.read()) < slots[_Slot.REACH])
            with when(due.any(), rare=True):
                current().forget()
                self._follow(invariant, slots, Moment(state.read(), self.orbit.now, due))

    def at_sample(self, sample: Sample) -> None:
        """A Taylor method's step may hold many samples, once nothing is left to follow."""
        for invariant, slots in self._each() if sample.frame is not self.orbit.frames[0] else ():
            due = sample.due & slots[_Slot.REACH].equals(math.inf)
            with when(due.any(), rare=True):
                current().forget()
                self._follow(invariant, slots, Moment(sample.frame.state.read(), sample.time, due))

    def _follow(self, invariant: InvariantValue, slots: Slots, moment: Moment) -> None:
        orbit = self.orbit
        state, time, due = moment
        on_value = list(state)
        for place, index in enumerate(invariant.members):
            on_value[index] = narrow(slots[_Slot.VALUES + place])
        right_sides = [orbit.equations.right_sides[i] for i in invariant.members]
        rate, *speeds = orbit.evaluate([invariant.rate, *right_sides], on_value, time)
        rate = orbit.signed(rate).rounded
        was_near = slots[_Slot.REACH] > slots[_Slot.NEAR]
        length = where(was_near, time - slots[_Slot.TIME], 0.0)
        mean = 0.5 * (rate + slots[_Slot.RATE])
        if invariant.rate.uses("time"):
            # No step need resolve a forcing that has nothing left to act on.
            for share, weight in [*_GAUSS, (0.0, -0.5), (1.0, -0.5)]:
                (then,) = orbit.evaluate([invariant.rate], on_value, time - share * length)
                mean += weight * orbit.signed(then)
        # The value may be invariant only for other parameters, or only until a force sets in.
        drift = reduce(maximum, map(abs, speeds))
        stays = drift <= (abs(rate) + abs(slots[_Slot.RATE])) * slots[_Slot.NEAR]
        gain = where(was_near & stays, slots[_Slot.GAIN] + mean * length, 0.0)
        has_left = stays & (_distance(invariant, slots, state) > slots[_Slot.FAR])
        most = where(has_left, math.inf, gain)
        slots.put(_Slot.MOST_GAIN, most, due & (most > slots[_Slot.MOST_GAIN]))
        slots.put(_Slot.GAIN, gain, due)
        slots.put(_Slot.RATE, rate, due)
        slots.put(_Slot.TIME, time, due)
        slots.put(_Slot.REACH, where(stays, math.inf, slots[_Slot.NEAR]), due)


class _StrandingReport(Report):
    remedies: ClassVar = {
        Cause.STRANDED: (
            "came within rounding of a value that a variable cannot leave, and should have moved "
            "away again, so [its|their] later motion is false; write the model for the logarithm "
            "of the distance, as for the logit ln(x/(1 - x)) of a share"
        )
    }

    def doubts(self, orbits: Ended) -> np.ndarray:
        found = np.zeros(len(orbits.lost))
        if STRANDS in orbits.record:
            for slots in orbits.record[STRANDS].reshape(-1, _WIDTH, len(found)):
                needed = np.log(slots[_Slot.FAR]) - np.log(slots[_Slot.NEAR])
                returns = (slots[_Slot.MOST_GAIN] > np.maximum(needed, 1)) & (found == 0)
                cause = np.where(slots[_Slot.VALUES :].any(axis=0), Cause.STRANDED, Cause.UNDERFLOW)
                found[returns] = cause[returns]
        return found


@dataclass(frozen=True)
class Stranding(Recorder):
    report_class = _StrandingReport

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return settings.rules.keeps_small_digits

    def fields(self, design: Design) -> Widths:
        return {STRANDS: _WIDTH * len(_watched(design))}

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        pick = FORMATS[design.precision].pick
        blurred = min(max(pick(*_BLURRED), controls.tolerance), 0.01 * pick(*_PLAIN))
        for number, invariant in enumerate(_watched(design)):
            slots = record[STRANDS][number * _WIDTH : (number + 1) * _WIDTH]
            members = list(invariant.members)
            values = start.evaluate(list(invariant.values))
            slots[_Slot.VALUES :][: len(members)] = values
            size = abs(values).max(axis=0)
            near = np.where(size > 0, blurred * size, pick(*_VANISHED))
            is_beside = (start.state[members] != values).any(axis=0)
            slots[_Slot.NEAR] = slots[_Slot.REACH] = np.where(is_beside, near, 0.0)
            own_size = start.sizes(controls.span)[members].max(axis=0)
            slots[_Slot.FAR] = np.where(size > 0, pick(*_PLAIN) * size, pick(*_REGROWN) * own_size)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_StrandingWatcher(orbit)] if STRANDS in orbit.record else []
