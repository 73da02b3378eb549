"""The driver of a map with a sequence, whose iteration takes one row after another."""

from gpumap.drivers.iterating import IteratingDriver
from gpumap.integrators.iteration import iterate
from gpumap.numerics.frame import Frame
from gpumap.observers.last_row import LAST_ROW
from gpumap.trace.control import Flag, everywhere, loop
from gpumap.trace.lanes import Lanes, all_finite, lanes, where
from gpumap.trace.memory import Indices, variables

_ROWS_BETWEEN_RESCALINGS = 8
"""Over a whole sequence the vectors could overflow, or lose their independence."""


class SequenceDriver(IteratingDriver):
    judges_overflow = False

    def _can_ever_stride(self) -> bool:
        return False

    def _through_rows(self, frame: Frame, only: Flag) -> Lanes:
        """An orbit stops after the row at which it meets an event or overflows. Returns that
        event, or -1."""
        orbit = self.orbit
        table = self.design.system.sequence
        assert table
        starts = [*range(0, table.count, _ROWS_BETWEEN_RESCALINGS), table.count]
        borders = Indices(starts)
        going, found = variables([where(only, 1.0, 0.0)]), variables([-1.0])
        for block in loop(0, len(starts) - 1):
            for row in loop(borders[block], borders[block + 1]):
                moves = going.get() > 0.0
                with orbit.at_row(row):
                    image = iterate(orbit, frame, frame.state, frame.vectors, orbit.now, moves)
                    event = orbit.event_at(frame.state.read(), orbit.now + 1.0, frame)
                ends = moves & ((event >= 0.0) | ~all_finite(image))
                found.set(event, ends)
                going.set(0.0, ends)
                if frame is orbit.frames[0]:
                    self.record[LAST_ROW].set(lanes(row), ends)
            frame.renormalise(going.get() > 0.0)
        return found.get()

    def _iterate_once(self, only: Flag) -> Flag:
        self._found, *_ = [self._through_rows(frame, only) for frame in self.orbit.frames]
        finite = everywhere(True)
        for frame in self.orbit.frames:
            finite &= all_finite(frame.state.read())
        return finite

    def _event(self, time: Lanes) -> Lanes:
        return self._found
