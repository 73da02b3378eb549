"""The key `outputs` of [run]."""

from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.observers.outputs.recipes import KINDS, Over, Ways
from gpumap.settings import values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import FORMULA, Reading, Setting, ValueType
from gpumap.settings.names import checked_name

_MAX_OUTPUTS = 200
_OVER = ("orbit", "samples", "section")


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
    table = values.table(value)
    found = {}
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


def formulas_of(settings: CommonSettings, system: System) -> list[Node]:
    texts = (next(iter(output.values())) for output in settings[OUTPUTS].values())
    return [as_observed(system, parse(text, system.names)) for text in texts]


def ways_of(settings: CommonSettings) -> Ways:
    return tuple((next(iter(x)), _over(x, settings)) for x in settings[OUTPUTS].values())
