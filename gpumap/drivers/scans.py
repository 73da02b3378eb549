"""The scanners of all watchers, in the order in which a driver must serve them."""

from collections.abc import Sequence

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Record
from gpumap.numerics.watcher import Watcher
from gpumap.trace.control import Flag, everywhere


class Scans:
    """The final scanners come first, as what they find may be the orbit's end."""

    def __init__(self, orbit: TracedOrbit, watchers: Sequence[Watcher]) -> None:
        scanners = [scanner for watcher in watchers if (scanner := watcher.scanner())]
        self.final = [x for x in scanners if x.is_final]
        self.undoable = [x for x in scanners if not x.is_final]
        self.all = [*self.final, *self.undoable]
        self._record = orbit.record
        self.earlier_stop = orbit.record.stop.get()

    def has_stopped(self) -> Flag:
        """Tell where a scanner has just found the orbit's end. The steps that have passed it must
        be undone."""
        if Record.own_stop not in self._record:
            return everywhere(False)
        return self._record.stop.get() < self.earlier_stop

    def commit(self, only: Flag) -> None:
        for scanner in self.all:
            scanner.commit(only)
