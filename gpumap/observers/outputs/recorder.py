"""The outputs as a feature of a run: their setting, datasets, warnings and comparison."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.numerics.comparison import CheckedRun, Rule, columns_of
from gpumap.numerics.datasets import Dataset, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Role, Widths
from gpumap.numerics.recorder import Ended, Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.outputs import readings, record_fields
from gpumap.observers.outputs.recipes import KINDS, Over, Recipe, Recipes
from gpumap.observers.outputs.record_fields import FORMULAS
from gpumap.observers.outputs.watcher import OutputWatcher
from gpumap.observers.section.setting import SECTION
from gpumap.settings import values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import FORMULA, Reading, Setting, ValueType
from gpumap.settings.names import checked_name
from gpumap.status import Cause, Status

_MAX_OUTPUTS = 200
_OVER = ("orbit", "samples", "section")
_LEEWAY, _STATE_ERROR = 0.02, 1e-5
"""Two methods' outputs may differ by the first share, plus what the second share of the state's
size makes of them. An output that is zero in theory shows only each method's own error."""


def _read_output(value: Any, reading: Reading) -> dict[str, str]:
    """The way to take it, with its formula, and then `over` unless that is left to the default."""
    table = values.table(value, (*KINDS, "over"))
    over = table.pop("over", "orbit" if reading.found["dt"] == "auto" else None)
    if len(table) != 1:
        raise InputError('give one way to take it, as in { max = "sqrt(x^2 + y^2)" }')
    output = {kind: reading.observed(text) for kind, text in table.items()}
    with located("over"):
        return output | ({} if over is None else {"over": values.choice(over, _OVER)})


def _read_outputs(value: Any, reading: Reading) -> dict[str, dict[str, str]]:
    table, found = values.table(value), {}
    if len(table) > _MAX_OUTPUTS:
        raise InputError(f"the limit is {_MAX_OUTPUTS} outputs")
    for name, item in table.items():
        with located(name[:64]):
            found[checked_name(name)] = _read_output(item, reading)
    return found


_SCHEMA_OF_ONE = {
    "type": "object",
    "properties": dict.fromkeys(KINDS, FORMULA.schema) | {"over": {"enum": list(_OVER)}},
    "additionalProperties": False,
}
OUTPUTS = Setting[dict[str, dict[str, str]]](
    "outputs",
    ValueType(_read_outputs, {"type": "object", "additionalProperties": _SCHEMA_OF_ONE}),
    "One dataset each, from a formula: see [outputs](#outputs).",
    {},
)


def _over(output: dict[str, str], settings: CommonSettings) -> Over:
    if "over" in output:
        return Over(output["over"])
    return Over.CHECKED_SAMPLES if settings.rules.checks_sampled_extremes else Over.SAMPLES


@dataclass(frozen=True)
class Outputs(Recorder):
    settings = (OUTPUTS,)
    remedies: ClassVar = {
        Cause.MISSED_EXTREME: (
            'have an output whose samples plainly miss its true min or max; add over = "orbit" to '
            'it, or over = "samples" if you mean those'
        ),
        Cause.UNRESOLVED_OUTPUT: (
            "have an output or a section that swings too often within one step to be followed; "
            "set run.max_step"
        ),
    }
    ways: tuple[tuple[str, Over], ...] = ()
    """The kind of each output, and what it is to be taken over."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return bool(settings[OUTPUTS])

    def configured(self, settings: CommonSettings) -> Self:
        ways = ((next(iter(x)), _over(x, settings)) for x in settings[OUTPUTS].values())
        return replace(self, ways=tuple(ways))

    def _recipes_for(self, system: System, nodes: list[Node]) -> Recipes:
        recipes = Recipes()
        for (kind, over), node in zip(self.ways, nodes):
            is_whole_orbit = system.is_map and over is not Over.SECTION
            recipes.append(Recipe.of(kind, Over.SAMPLES if is_whole_orbit else over, node))
        return recipes

    def _recipes(self, design: Design) -> Recipes:
        return self._recipes_for(design.system, design.given_extras(FORMULAS))

    def completed(self, settings: CommonSettings, system: System) -> Changes:
        for name, output in settings[OUTPUTS].items():
            if output.get("over") == "section" and not settings[SECTION]:
                raise InputError(f'run.outputs: {name}: over = "section" needs run.section')
        return {}

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        texts = (next(iter(output.values())) for output in settings[OUTPUTS].values())
        return {FORMULAS: [as_observed(system, parse(text, system.names)) for text in texts]}

    def compiled(self, settings: CommonSettings, system: System) -> System:
        nodes = self.formulas(settings, system)[FORMULAS]
        recipes = self._recipes_for(system, nodes)
        followed = tuple(recipes[i].followed(nodes[i]) for i in recipes.followed)
        return replace(system, followed=followed)

    def fields(self, design: Design) -> Widths:
        return record_fields.widths(self._recipes(design))

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        readings.start(design, self._recipes(design), record, start, controls.span)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [OutputWatcher(orbit, self._recipes(orbit.design))]

    def read_out(self, orbits: Ended) -> Arrays:
        has_none = orbits.lost & (orbits.record.status[0] != Status.ESCAPED)
        rows = readings.read_out(self._recipes(orbits.design), orbits.record)
        return {
            x: np.where(has_none, np.nan, row) for x, row in zip(orbits.settings[OUTPUTS], rows)
        }

    def doubts(self, design: Design, record: HostRecord) -> np.ndarray:
        return np.where(
            readings.missed_extremes(self._recipes(design), record),
            Cause.MISSED_EXTREME,
            Cause.NONE,
        )

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        return {name: Dataset(name, outlasts_exit=True) for name in settings[OUTPUTS]}

    def leading_panels(self, result: ResultView) -> list[str]:
        return list(result.settings[OUTPUTS])

    def rules(self, run: CheckedRun) -> dict[str, Rule]:
        settings, found = run.settings, {}
        floors = readings.sensitivity(run.design, run.start, settings.span, _STATE_ERROR)
        for name, recipe, floor in zip(settings[OUTPUTS], self._recipes(run.design), floors):
            floor = floor[:, None] * (settings.duration if recipe.kind == "integral" else 1)

            def apart(a: np.ndarray, b: np.ndarray, floor: np.ndarray = floor) -> np.ndarray:
                typical = abs(b) + np.median(abs(b[np.isfinite(b)]).tolist() or 0)
                return np.asarray(abs(a - b) > _LEEWAY * typical + floor)

            found[name] = Rule(columns_of(name), apart)
        return found

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], Changes]:
        """Outputs become true ones, unless the user has said by name what they are over."""
        true = {x: y | {"over": "orbit"} for x, y in settings[OUTPUTS].items() if "over" not in y}
        return list(true), {OUTPUTS.key: true}
