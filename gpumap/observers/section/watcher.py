"""The section in the kernel."""

from gpumap.formula import graph
from gpumap.formula.surfaces import Trigger
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.sample import Sample
from gpumap.numerics.scan import Scanner
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.observers.section import iterates
from gpumap.observers.section.keeper import COUNT, SIDE, Keeper, section_of
from gpumap.observers.section.seeker import CrossingSeeker
from gpumap.observers.section.strobe import Strobe
from gpumap.status import Status
from gpumap.trace.control import Flag, everywhere


class SectionWatcher(Watcher):
    progress = (COUNT, SIDE)

    def __init__(self, orbit: TracedOrbit) -> None:
        super().__init__(orbit)
        self._surface, self._height = section_of(orbit.design)

    @property
    def _keeper(self) -> Keeper:
        return Keeper(self.orbit, self.peers)

    def scanner(self) -> Scanner | None:
        if self._surface.trigger is Trigger.CLOCK:
            return Strobe(self._keeper)
        if not self._height:
            return None
        return Scanner(self.orbit, [CrossingSeeker(self._keeper)], is_final=True)

    def at_sample(self, sample: Sample) -> None:
        if sample.preimage is not None:
            iterates.after_iteration(self._keeper, sample.preimage, sample.due)

    def allows_stride(self) -> Flag:
        """Only a transient has no crossings. It stops at 0."""
        if self.orbit.design.running != Status.COASTING:
            return everywhere(False)
        return self.record.stop.get() <= 0.0

    def before_reset(self, moment: Moment) -> None:
        if self._height:
            CrossingSeeker(self._keeper).before_reset(*moment)

    def after_reset(self, before: Vector, moment: Moment, fired: list[Flag]) -> None:
        keeper = self._keeper
        if self._height:
            CrossingSeeker(keeper).after_reset(before, *moment)
        for number, own in enumerate(fired):
            if self._surface[:2] == (Trigger.RESET, graph.const(number)):
                keeper.cross(moment.state, moment.time, own)
        keeper.commit(moment.only)
