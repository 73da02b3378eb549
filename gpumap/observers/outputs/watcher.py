"""The outputs in the kernel."""

from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.sample import Sample
from gpumap.numerics.scan import Scanner
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.observers.outputs import at_crossings, sampled
from gpumap.observers.outputs.extremes import Extremes
from gpumap.observers.outputs.history import Entry
from gpumap.observers.outputs.integrals import Integrals
from gpumap.observers.outputs.libration import Librations
from gpumap.observers.outputs.recipes import Recipes
from gpumap.observers.outputs.record_fields import AT_CROSSINGS
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes


class OutputWatcher(Watcher):
    progress = (AT_CROSSINGS,)

    def __init__(self, orbit: TracedOrbit, recipes: Recipes, entry: Entry) -> None:
        super().__init__(orbit)
        self._recipes = recipes
        self._entry = entry
        self.records_scans = entry.needs_scans

    def scanner(self) -> Scanner | None:
        every = (kind(self.orbit, self._recipes) for kind in (Extremes, Integrals, Librations))
        seekers = [seeker for seeker in every if seeker.formulas]
        return Scanner(self.orbit, seekers, is_final=False) if seekers else None

    def at_sample(self, sample: Sample) -> None:
        sampled.update(self._recipes, sample)
        self._entry.write_at_sample(sample)

    def at_exit(self, sample: Sample) -> None:
        sampled.update(self._recipes, sample)

    def at_crossing(self, moment: Moment, number: Lanes) -> None:
        at_crossings.update(self.orbit, self._recipes, moment, number.equals(1.0))
        self._entry.write_at_crossing(self.orbit, moment, number)

    def after_reset(self, before: Vector, moment: Moment, fired: list[Flag]) -> None:
        """The true extremes must see this state, to which no step leads."""
        Extremes(self.orbit, self._recipes).note_state(*moment)
