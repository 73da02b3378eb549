"""The outputs as a feature of a run: their formulas and their record fields."""

from dataclasses import dataclass, replace
from typing import Self

from gpumap.errors import InputError
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Role, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.outputs import readings, record_fields
from gpumap.observers.outputs.history import Entry, entry_count
from gpumap.observers.outputs.recipes import Recipes, Ways
from gpumap.observers.outputs.record_fields import ENTRIES, FORMULAS, HISTORY, recipes_of, swings_of
from gpumap.observers.outputs.report import OutputsReport
from gpumap.observers.outputs.setting import OUTPUTS, formulas_of, ways_of, with_history
from gpumap.observers.outputs.swings import Swings
from gpumap.observers.outputs.watcher import OutputWatcher
from gpumap.observers.section.setting import SECTION
from gpumap.settings.common import CommonSettings


@dataclass(frozen=True)
class Outputs(Recorder):
    report_class = OutputsReport
    settings = (OUTPUTS,)
    ways: Ways = ()
    recorded: tuple[int, ...] = ()
    """The places of the outputs that keep a history."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return bool(settings[OUTPUTS])

    def configured(self, settings: CommonSettings) -> Self:
        return replace(
            self, ways=ways_of(settings), recorded=tuple(with_history(settings).values())
        )

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        for name, output in settings[OUTPUTS].items():
            if output.get("over") == "section" and not settings[SECTION]:
                raise InputError(f'run.outputs: {name}: over = "section" needs run.section')

    def check_as_asked(self, settings: CommonSettings) -> None:
        for name, output in settings[OUTPUTS].items():
            if output.get("history") and not settings.record_every:
                raise InputError(f"run.outputs: {name}: history = true needs run.record_every")

    def _swings(self, settings: CommonSettings, system: System) -> Swings:
        return Swings(self.ways, system, formulas_of(settings, system))

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        return {FORMULAS: self._swings(settings, system).nodes}

    def compiled(self, settings: CommonSettings, system: System) -> System:
        swings = self._swings(settings, system)
        nodes = swings.nodes
        recipes = Recipes.of(tuple(swings.ways), system, nodes)
        followed = tuple(recipes[i].followed(nodes[i]) for i in recipes.followed)
        return replace(system, followed=followed)

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        if not self.recorded:
            return {}
        # The swings are those of the kernel's system, which has the run's rules.
        system = replace(system, counts_all_turns=settings.rules.counts_all_turns)
        entry = Entry(self._swings(settings, system), system, self.recorded)
        return {HISTORY: entry.width * entry_count(settings)}

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {ENTRIES: entry_count(settings)} if self.recorded else {}

    def fields(self, design: Design) -> Widths:
        return record_fields.widths(recipes_of(self.ways, design))

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        readings.start(design, recipes_of(self.ways, design), record, start, controls.span)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        design = orbit.design
        entry = Entry(swings_of(self.ways, design), design.system, self.recorded)
        return [OutputWatcher(orbit, recipes_of(self.ways, design), entry)]
