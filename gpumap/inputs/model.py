"""A dynamical system, from the keys of a run file's [model] table."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula import angles, definitions, graph
from gpumap.formula.calculus import Budget
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse, parse_condition
from gpumap.formula.planet_events import UsualEvents
from gpumap.formula.system import System, symbols_of
from gpumap.formula.tokens import MAX_LENGTH
from gpumap.inputs import bodies, library, values
from gpumap.inputs.names import checked_name

MAX_DIMENSION = 128
MAX_PARAMETERS = 1000
KINDS = ("hamiltonian", "lagrangian", "flow", "map", "bodies")
_LISTS = {
    "hamiltonian": ("coordinates", "momenta"),
    "lagrangian": ("coordinates", "velocities"),
    "flow": ("variables",),
    "map": ("variables",),
    "bodies": (),
}
_LIST_KEYS = ("coordinates", "momenta", "velocities", "variables")
KEYS = (
    "name",
    *KINDS,
    *_LIST_KEYS,
    "parameters",
    "define",
    "periods",
    "events",
    "escape",
    *bodies.KEYS,
)
_MAX_EVENTS = 100
_FREE_AS_TITLES = ("milky-way",)
"""Built-in models that the first release lacked."""


def _with_built_in(table: dict[str, Any]) -> dict[str, Any]:
    """The table with the keys of the built-in model that it names. Any other name is a title."""
    if "name" not in table:
        return table
    with located("model.name"):
        name = table["name"] = values.text(table["name"])
        own = [kind for kind in KINDS if kind in table]
        built_in = library.models().get(name)
        if built_in is None and not own:
            raise InputError(f"unknown model {quoted(name)}; {suggestion(name, library.models())}")
        if own:
            is_taken = built_in is not None and name not in _FREE_AS_TITLES
            if is_taken and table[own[0]] != library.models()[name].get(own[0]):
                raise InputError(f"'{name}' is built in; remove either name or {own[0]}")
            return table
    assert built_in is not None
    for key in _LIST_KEYS:
        if key in table and table[key] != built_in.get(key):
            raise InputError(f"model.{key}: '{name}' has its own; remove this key")
    defaults = built_in.get("parameters", {})
    with located("model.parameters"):
        parameters = defaults | values.table(table.get("parameters", {}), defaults)
    with located("model.define"):
        defined = built_in.get("define", {}) | values.table(table.get("define", {}))
    return built_in | table | {"parameters": parameters, "define": defined}


def _variable_lists(table: dict[str, Any], kind: str) -> dict[str, list[str]]:
    needed = _LISTS[kind]
    lists: dict[str, list[str]] = {}
    for key in _LIST_KEYS:
        with located(f"model.{key}"):
            if key in table and not needed:
                raise InputError("bodies have their own variables; remove this key")
            if (key in table) != (key in needed):
                raise InputError(f"a {kind} takes {' and '.join(needed)}, as lists of names")
            if key in table:
                lists[key] = [checked_name(item) for item in values.listed(table[key])]
                if not 1 <= len(lists[key]) * len(needed) <= MAX_DIMENSION:
                    raise InputError(f"the state must have from 1 to {MAX_DIMENSION} components")
    if len({len(names) for names in lists.values()}) > 1:
        one = "momentum" if kind == "hamiltonian" else "velocity"
        raise InputError(f"model.{needed[1]}: give one {one} for each coordinate")
    return lists


def _texts(table: dict[str, Any], key: str, keys: Any = None) -> dict[str, str]:
    with located(f"model.{key}"):
        return {name: values.text(x) for name, x in values.table(table.get(key, {}), keys).items()}


def _formulas(texts: list[str], kind: str, variables: tuple[str, ...], names: Names) -> list[Node]:
    single = len(_LISTS[kind]) > 1
    with located(f"model.{kind}"):
        if not single and len(texts) != len(variables):
            raise InputError(f"{len(variables)} variables need as many formulas, not {len(texts)}")
        if (length := sum(map(len, texts))) > MAX_LENGTH:
            raise InputError(f"the formulas have {length} characters; the limit is {MAX_LENGTH}")
    formulas, budget = [], Budget()
    for index, text in enumerate(texts):
        with located(f"model.{kind}" + ("" if single else f" (for {variables[index]})")):
            formulas.append(budget.spend(parse(text, names)))
            if any(node.op == "unwrapped" for node in graph.ordered(formulas[-1:])):
                raise InputError("unwrapped serves conditions and outputs only")
    return formulas


def _periods(texts: dict[str, str], variables: tuple[str, ...], names: Names) -> dict[int, Node]:
    periods = {}
    with located("model.periods"):
        for name, text in texts.items():
            period = periods[variables.index(name)] = parse(text, names)
            if period.varies:
                raise InputError(f"the period of {name} may depend on parameters only")
            if not period.symbols:
                values.positive(evaluate_constant(period))
    return periods


def _events(texts: dict[str, str], escape: str, names: Names) -> dict[str, Node]:
    events, budget = {}, Budget()
    if len(texts) > _MAX_EVENTS:
        raise InputError(f"model.events: the limit is {_MAX_EVENTS} events")
    for name, text in texts.items():
        with located(f"model.events.{name[:64]}"):
            if not re.fullmatch(r"[\w.+@-]{1,64}", name):
                raise InputError("name an event with letters, digits, _ and -")
            if name == "escape" and escape:
                raise InputError("the model has an escape already; choose another name")
            events[name] = budget.spend(parse_condition(text, names))
    with located("model.escape"):
        return events | ({"escape": parse_condition(escape, names)} if escape else {})


def _with_seams(system: System) -> System:
    if system.is_map or not system.periods:
        return system
    with located(f"model.{system.kind}"):
        seams = angles.not_periodic(system, system.right_sides)
        tilts = angles.not_periodic(system, [system.energy]) if system.is_mechanical else ()
    return replace(system, seams=seams, tilts=tuple(x for x in tilts if x not in seams))


def read_system(source: Any) -> System:
    with located("model"):
        table = values.table(source, KEYS)
    table = _with_built_in(table)
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        raise InputError(f"model: give a built-in name, or exactly one of {', '.join(KINDS)}")
    kind = kinds[0]
    lists = _variable_lists(table, kind)
    if kind != "bodies" and (strays := [key for key in bodies.KEYS if key in table]):
        raise InputError(f"model.{strays[0]} belongs to a model of bodies")
    with located("model.bodies"):
        listed = bodies.read_bodies(table[kind]) if kind == "bodies" else []
    variables = (
        *(name for names in lists.values() for name in names),
        *bodies.variables_of(listed),
    )
    with located("model.parameters"):
        given = values.number_table(table.get("parameters", {}))
        parameters = {checked_name(name): value for name, value in given.items()}
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(f"the limit is {MAX_PARAMETERS} parameters")
    symbols, defined = symbols_of(variables, parameters), _texts(table, "define")
    with located("model.define"):
        if sum(map(len, defined.values())) > MAX_LENGTH:
            raise InputError(f"the limit is {MAX_LENGTH} characters")
        heads = [definitions.head_of(key, checked_name) for key in defined]
    declared = Counter([*variables, *parameters, *(name for name, _ in heads)])
    if repeated := [name for name, count in declared.items() if count > 1]:
        raise InputError(f"model: '{repeated[0]}' is declared twice")
    by_head = dict(zip(heads, defined.values()))
    planetary = bodies.Bodies(listed, table, symbols, by_head) if listed else None
    if planetary:
        meanings, formulas, written = planetary.meanings, planetary.formulas, planetary.document
    else:
        with located("model.define"):
            meanings = definitions.define(by_head, symbols)
        single = len(lists) > 1
        with located(f"model.{kind}"):
            texts = [
                values.text(x) for x in ([table[kind]] if single else values.listed(table[kind]))
            ]
        formulas = _formulas(texts, kind, variables, symbols | meanings)
        written = {kind: texts[0] if single else texts, **lists}
    names = symbols | meanings
    period_texts, event_texts = (
        _texts(table, "periods", () if listed else variables),
        _texts(table, "events"),
    )
    with located("model.escape"):
        escape = values.text(table.get("escape", ""))
    events = _events(event_texts, escape, names)
    if planetary and "events" not in table:
        events = UsualEvents(planetary.planets).conditions() | events
    elif planetary:
        written["events"] = {}
    optional = {
        "parameters": parameters,
        "define": defined,
        "periods": period_texts,
        "events": event_texts,
        "escape": escape,
    }
    document = {
        **({"name": table["name"]} if "name" in table else {}),
        **written,
        **{key: value for key, value in optional.items() if value},
    }
    system = System(
        kind,
        len(variables),
        tuple(formulas),
        tuple(_periods(period_texts, variables, names).items()),
        variables,
        parameters,
        document,
        meanings,
        tuple(events.values()),
        tuple(events),
    )
    if planetary:
        return replace(
            system,
            planets=planetary.planets,
            usual_events=len(events) - len(event_texts) - bool(escape),
            is_split=True,
        )
    return _with_seams(system)
