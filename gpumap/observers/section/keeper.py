"""Counts the crossings of the section, and keeps the latest of them.

The points go into a ring in the tile: crossing number n takes the place n mod the ring's length.
Each place holds the time and then the state.
"""

from gpumap.formula.crossings import SectionEquations
from gpumap.numerics.clock import leeway
from gpumap.numerics.design import Design, Widths
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.recorder import recorders_of
from gpumap.observers.outputs import at_crossings
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, floor, maximum, minimum
from gpumap.trace.memory import scatter
from gpumap.trace.vector_math import mod

RING = "section_ring"
COMMITTED = "committed_"
"""The fields with this prefix hold the progress as of the record's `state`. It lags behind after
steps that were undone, and where an orbit ends within a step that an extended run takes again."""


def progress_fields(design: Design) -> Widths:
    """`section_side` says on which side of the surface the orbit is: 1, -1, or 0 while it is still
    on it. For a clock it counts the ticks that have passed."""
    own = {"section_count": 1, "section_side": 1, "section_outputs": len(design.section_outputs)}
    return own | {
        x: y for one in recorders_of(design) for x, y in one.progress_fields(design).items()
    }


def section_of(design: Design) -> SectionEquations:
    assert design.equations.section is not None
    return design.equations.section


class Keeper:
    def __init__(self, orbit: TracedOrbit) -> None:
        self.orbit, self.record = orbit, orbit.record
        self.surface = section_of(orbit.design).surface
        self._pairs = [
            (getattr(self.record, name), getattr(self.record, COMMITTED + name))
            for name in progress_fields(orbit.design)
        ]

    def begin(self, only: Flag) -> None:
        for present, committed in self._pairs:
            present.copy(committed, only)

    def commit(self, only: Flag) -> None:
        for present, committed in self._pairs:
            committed.copy(present, only)

    def _store(self, state: Vector, time: Lanes, only: Flag) -> None:
        orbit, count, point = self.orbit, self.record.section_count.get(), list(state)
        periods = orbit.equations.periods
        for index, length in zip(periods, orbit.evaluate(list(periods.values()), [])):
            point[index] = mod(point[index], length)
        length = orbit.control("section_ring_length")
        place = count - (floor((count + 0.5) / length) * length).rounded
        first_row = (place * (orbit.size + 1.0) + orbit.control(f"{RING}_row")).rounded
        for row, value in enumerate([time, *point]):
            scatter(first_row + row, orbit.tile_column.get(), value, only)

    def _stop_at(self, time: Lanes, only: Flag) -> None:
        """Make this time the orbit's end. The integrator then goes there as to any last sample."""
        orbit, record = self.orbit, self.record
        if not orbit.design.system.is_map:  # A step of length 0 would never arrive.
            time = maximum(time, orbit.now + leeway(orbit, abs(orbit.now) + orbit.control("span")))
        record.stop.set(minimum(time, record.stop.get()), only)
        record.own_stop.set(time, only)
        self.commit(only)

    def cross(self, state: Vector, time: Lanes, only: Flag) -> None:
        """Take a crossing at this state and time, if its condition holds."""
        orbit, record, count = self.orbit, self.record, self.record.section_count.get()
        (holds,) = orbit.evaluate([self.surface.condition], state, time)
        only &= (holds > 0.0) & (record.stop.get() > 0.0)  # A transient stops at 0.
        if record.own_stop.size:
            only &= count < orbit.control("stop_after")
        self._store(state, time, only)
        at_crossings.update(orbit, record.section_outputs, state, time, count.equals(0.0), only)
        record.section_count.set(count + 1.0, only)
        if record.own_stop.size:
            self._stop_at(time, only & (count + 1.0 >= orbit.control("stop_after")))
        for recorder in recorders_of(orbit.design):
            recorder.at_crossing(orbit, state, time, only)
