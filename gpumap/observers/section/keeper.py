"""Counts the crossings of the section, and keeps the latest of them.

The points go into a ring in the tile: crossing number n takes the place n mod the ring's length.
Each place holds the time and then the state.
"""

from collections.abc import Sequence

from gpumap.formula.crossings import SectionEquations
from gpumap.numerics.clock import leeway
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Owner, Place, Record
from gpumap.numerics.recorder import first_row_of
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, floor, maximum, minimum
from gpumap.trace.memory import scatter
from gpumap.trace.vector_math import mod

_OWN = Owner("section")
RING = _OWN.field("ring", place=Place.TILE)
COUNT = _OWN.undoable("count")
SIDE = _OWN.undoable("side")
"""On which side of the surface the orbit is: 1, -1, or 0 while it is still on it. For a clock it
counts the ticks that have passed."""
SCALE = _OWN.field("scale")
"""The size of the terms of the surface's formula."""
INTERVAL = _OWN.field("interval")
"""The time from one tick of a clock to the next."""
RING_LENGTH, STOP_AFTER = _OWN.control("ring_length"), _OWN.control("stop_after")
FAINT_SHARE = _OWN.control("faint_share")
"""A height below this share of the SCALE shows only the integrator's error."""


def section_of(design: Design) -> SectionEquations:
    assert design.equations.section is not None
    return design.equations.section


class Keeper:
    def __init__(self, orbit: TracedOrbit, watchers: Sequence[Watcher]) -> None:
        """It tells the watchers of each crossing, and undoes their progress with its own."""
        self.orbit = orbit
        self.record = orbit.record
        self._watchers = watchers
        self.surface = section_of(orbit.design).surface
        self._pairs = [
            (self.record[present], self.record[committed])
            for watcher in watchers
            for present, committed in watcher.progress
        ]

    def begin(self, only: Flag) -> None:
        for present, committed in self._pairs:
            present.copy(committed, only)

    def commit(self, only: Flag) -> None:
        for present, committed in self._pairs:
            committed.copy(present, only)

    def _store(self, state: Vector, time: Lanes, only: Flag) -> None:
        orbit = self.orbit
        count = self.record[COUNT.present].get()
        point = list(state)
        periods = orbit.equations.periods
        for index, length in zip(periods, orbit.evaluate(list(periods.values()), [])):
            point[index] = mod(point[index], length)
        length = orbit.controls[RING_LENGTH]
        place = count - (floor((count + 0.5) / length) * length).rounded
        first_row = (place * (orbit.size + 1.0) + orbit.controls[first_row_of(RING)]).rounded
        for row, value in enumerate([time, *point]):
            scatter(first_row + row, orbit.tile_column.get(), value, only)

    def _stop_at(self, time: Lanes, only: Flag) -> None:
        """Make this time the orbit's end. The integrator then goes there as to any last sample."""
        orbit, record = self.orbit, self.record
        if not orbit.design.system.is_map:  # A step of length 0 would never arrive.
            time = maximum(time, orbit.now + leeway(orbit, abs(orbit.now) + orbit.controls.span))
        record.stop.set(minimum(time, record.stop.get()), only)
        record.own_stop.set(time, only)
        self.commit(only)

    def cross(self, state: Vector, time: Lanes, only: Flag) -> None:
        """Take a crossing at this state and time, if its condition holds."""
        orbit = self.orbit
        record = self.record
        count = self.record[COUNT.present].get()
        (holds,) = orbit.evaluate([self.surface.condition], state, time)
        only &= (holds > 0.0) & (record.stop.get() > 0.0)  # A transient stops at 0.
        if Record.own_stop in record:
            only &= count < orbit.controls[STOP_AFTER]
        self._store(state, time, only)
        record[COUNT.present].set(count + 1.0, only)
        for watcher in self._watchers:
            watcher.at_crossing(Moment(state, time, only), count + 1.0)
        if Record.own_stop in record:
            self._stop_at(time, only & (count + 1.0 >= orbit.controls[STOP_AFTER]))
