"""The key `outputs` of [run]."""

from contextlib import suppress
from itertools import pairwise
from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula.angles import as_observed
from gpumap.formula.graph import Node
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.formula.tokens import tokenize
from gpumap.observers.outputs.recipes import KINDS, LIBRATION, Over, Ways
from gpumap.settings import values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import FORMULA, TRUTH, Reading, Setting, ValueType
from gpumap.settings.names import checked_name

_MAX_OUTPUTS = 200
_OVER = ("orbit", "samples", "section")


def _read_output(value: Any, reading: Reading) -> dict[str, Any]:
    """The way to take it, with its formula, and then the other keys unless they are left to their
    defaults."""
    table = values.table(value, (*KINDS, "over", "history"))
    over = table.pop("over", "orbit" if reading.found["dt"] == "auto" else None)
    with located("history"):
        has_history = values.truth(table.pop("history", False))
    if len(table) != 1:
        raise InputError('give one way to take it, as in { max = "sqrt(x^2 + y^2)" }')
    names = reading.system.output_names
    output: dict[str, Any] = {kind: reading.observed(text, names) for kind, text in table.items()}
    with located("over"):
        output |= {} if over is None else {"over": values.choice(over, _OVER)}
    return output | ({"history": True} if has_history else {})


def words_in_outputs(run_table: Any) -> list[str]:
    """Return the names in the formulas of a [run] table that has not been checked yet. Its faults
    are told when it is."""
    words: dict[str, None] = {}
    with suppress(InputError):
        for output in values.table(values.table(run_table).get(OUTPUTS.key) or {}).values():
            for text in (x for kind, x in values.table(output).items() if kind in KINDS):
                for token, following in pairwise(tokenize(values.text(text))):
                    if token.kind == "name" and following.text != "(":
                        words[token.text] = None
    return [x for x in words if x not in ("pi", "π", "and", "or") and "." not in x]


def _read_outputs(value: Any, reading: Reading) -> dict[str, dict[str, Any]]:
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
    "properties": dict.fromkeys(KINDS, FORMULA.schema)
    | {"over": {"enum": list(_OVER)}, "history": TRUTH.schema},
    "additionalProperties": False,
}
OUTPUTS = Setting[dict[str, dict[str, Any]]](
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
    found = []
    for kind, text in (next(iter(output.items())) for output in settings[OUTPUTS].values()):
        own = input_traits(system).libration_names(text) if kind == LIBRATION else {}
        found.append(as_observed(system, parse(text, {**system.output_names, **own})))
    return found


def ways_of(settings: CommonSettings) -> Ways:
    return tuple((next(iter(x)), _over(x, settings)) for x in settings[OUTPUTS].values())


def with_history(settings: CommonSettings) -> dict[str, int]:
    """Return the outputs that keep a history, each with its place among all."""
    outputs = enumerate(settings[OUTPUTS].items())
    return {name: i for i, (name, x) in outputs if x.get("history") and settings.record_every}
