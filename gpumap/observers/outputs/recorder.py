"""The outputs as a feature of a run: their formulas and their record fields."""

from dataclasses import dataclass, replace
from typing import Self

from gpumap.errors import InputError
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Role, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.outputs import readings, record_fields
from gpumap.observers.outputs.recipes import Recipes, Ways
from gpumap.observers.outputs.record_fields import FORMULAS, recipes_of
from gpumap.observers.outputs.report import OutputsReport
from gpumap.observers.outputs.setting import OUTPUTS, formulas_of, ways_of
from gpumap.observers.outputs.swings import Swings
from gpumap.observers.outputs.watcher import OutputWatcher
from gpumap.observers.section.setting import SECTION
from gpumap.settings.common import CommonSettings


@dataclass(frozen=True)
class Outputs(Recorder):
    report_class = OutputsReport
    settings = (OUTPUTS,)
    ways: Ways = ()

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return bool(settings[OUTPUTS])

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, ways=ways_of(settings))

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        for name, output in settings[OUTPUTS].items():
            if output.get("over") == "section" and not settings[SECTION]:
                raise InputError(f'run.outputs: {name}: over = "section" needs run.section')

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

    def fields(self, design: Design) -> Widths:
        return record_fields.widths(recipes_of(self.ways, design))

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        readings.start(design, recipes_of(self.ways, design), record, start, controls.span)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [OutputWatcher(orbit, recipes_of(self.ways, orbit.design))]
