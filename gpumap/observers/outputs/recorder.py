"""The outputs as a feature of a run: their setting, datasets, warnings and comparison."""

from typing import Any, ClassVar

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.numerics.comparison import CheckedRun, Rule, columns_of
from gpumap.numerics.datasets import Dataset, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes, Feature
from gpumap.numerics.recipes import KINDS, Over, Recipe
from gpumap.observers import outputs
from gpumap.observers.section.setting import SECTION
from gpumap.settings import values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import FORMULA, Reading, Setting, ValueType
from gpumap.settings.names import checked_name
from gpumap.status import Cause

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


def _over(output: dict[str, str], system: System, settings: CommonSettings) -> Over:
    if system.is_map and output.get("over") != "section":
        return Over.SAMPLES  # They are its whole orbit.
    if "over" in output:
        return Over(output["over"])
    return Over.CHECKED_SAMPLES if settings.rules.checks_sampled_extremes else Over.SAMPLES


def recipes_of(settings: CommonSettings, system: System, nodes: list[Node]) -> tuple[Recipe, ...]:
    """`nodes` are the formulas of the role "output"."""
    return tuple(
        Recipe.of(next(iter(output)), _over(output, system, settings), node)
        for output, node in zip(settings[OUTPUTS].values(), nodes)
    )


class Outputs(Feature):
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

    def completed(self, settings: CommonSettings, system: System) -> Changes:
        for name, output in settings[OUTPUTS].items():
            if output.get("over") == "section" and not settings[SECTION]:
                raise InputError(f'run.outputs: {name}: over = "section" needs run.section')
        return {}

    def formulas(self, settings: CommonSettings, system: System) -> dict[str, list[Node]]:
        texts = (next(iter(output.values())) for output in settings[OUTPUTS].values())
        return {"output": [as_observed(system, parse(text, system.names)) for text in texts]}

    def doubts(self, design: Design, fields: Arrays) -> np.ndarray:
        return outputs.missed_extremes(design, fields) * Cause.MISSED_EXTREME

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        return {name: Dataset(name, outlasts_exit=True) for name in settings[OUTPUTS]}

    def leading_panels(self, result: ResultView) -> list[str]:
        return list(result.settings[OUTPUTS])

    def rules(self, run: CheckedRun) -> dict[str, Rule]:
        settings, found = run.settings, {}
        floors = outputs.sensitivity(run.design, run.start, settings.span, _STATE_ERROR)
        for name, recipe, floor in zip(settings[OUTPUTS], run.design.outputs, floors):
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
