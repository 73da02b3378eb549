"""Reads [model.resets]: sudden changes of the state, such as spikes, impacts and kicks."""

from dataclasses import replace
from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula.calculus import Budget
from gpumap.formula.parser import parse
from gpumap.formula.surfaces import Reset
from gpumap.formula.system import System
from gpumap.settings import surfaces, values
from gpumap.settings.declaration import FORMULA, Schema
from gpumap.settings.names import checked_name

_MAX_RESETS = 100
_KEYS: dict[str, Schema] = {
    **surfaces.SCHEMAS,
    "when": {"type": "string"},
    "set": {"type": "object", "additionalProperties": FORMULA.schema},
}
SCHEMA: Schema = {
    "type": "object",
    "additionalProperties": {
        "type": "object",
        "properties": _KEYS,
        "required": ["set"],
        "additionalProperties": False,
    },
}


def _read_one(value: Any, system: System, budget: Budget) -> tuple[Reset, dict[str, Any]]:
    table = values.table(value, _KEYS)
    written = surfaces.written_surface(table, surfaces.RESET_TRIGGERS)
    surface = surfaces.surface_of(written, system)
    if "set" not in table:
        raise InputError('set: missing; say what changes, as in set = { v = "-v" }')
    state = system.state
    texts = {}
    with located("set"):
        for name, item in values.table(table["set"], system.variables).items():
            with located(name):
                texts[name] = values.text(item)
                state[system.variables.index(name)] = parse(texts[name], system.names)
    for node in (surface.formula, surface.condition, *state):
        budget.spend(node)
    return Reset(surface, tuple(state)), written | {"set": texts}


def with_resets(system: System, source: Any) -> System:
    with located("model.resets"):
        table = values.table(source)
        if len(table) > _MAX_RESETS:
            raise InputError(f"the limit is {_MAX_RESETS} resets")
        if table and system.is_map:
            raise InputError("a map has none; write the change into its formulas, with where()")
    resets = []
    documents = {}
    budget = Budget()
    for name, item in table.items():
        with located(f"model.resets.{name[:64]}"):
            reset, documents[checked_name(name)] = _read_one(item, system, budget)
        resets.append(reset)
    document = system.document | ({"resets": documents} if documents else {})
    return replace(system, resets=tuple(resets), reset_names=tuple(documents), document=document)
