"""A dynamical system, from the keys of a run file's [model] table."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import Collection, Mapping
from copy import copy, deepcopy
from functools import lru_cache
from typing import Any

from gpumap.catalogue import MODEL_KINDS
from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.fields.declaration import read_fields, with_fields
from gpumap.formula import definitions
from gpumap.formula.calculus import Budget
from gpumap.formula.components import by_component
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names, parse, parse_condition
from gpumap.formula.system import System, symbols_of
from gpumap.formula.tokens import MAX_LENGTH
from gpumap.formula.units import Units
from gpumap.inputs import library
from gpumap.inputs.array_files import names_files, with_parameter_files_read
from gpumap.inputs.sequences import read_columns, with_sequence
from gpumap.inputs.wanted_units import in_wanted_units, wanted_units
from gpumap.models.arrays import Arrays, read_parameters, read_sizes
from gpumap.models.formulas import LIST_KEYS
from gpumap.models.resets import with_resets
from gpumap.models.sphere import on_sphere
from gpumap.models.units import read_units
from gpumap.settings import values
from gpumap.settings.names import checked_name
from gpumap.settings.rules import Rules, rules_of_reading

MAX_PARAMETERS = 1000
_READERS = list(dict.fromkeys(MODEL_KINDS.values()))
KEYS = {
    "name": "A built-in model, or a title beside a formula of your own.",
    **{key: text for x in _READERS for key, text in (*x.kinds.items(), *x.own_keys.items())},
    "parameters": "Named numbers, lists and matrices.",
    "sizes": "Named lengths of arrays, as in x[N].",
    "ends": "For an array whose indices should not wrap, its value beyond both ends.",
    "sequence": "A table. One iteration applies the map once for each of its rows.",
    "define": "Named formulas, conditions and functions, in any order.",
    "fields": "Named functions from data: splines through an array of netCDF or npz files.",
    "sphere": "The radius of the sphere on which a flow in longitude and latitude moves.",
    "labels": "The text by which pictures call a name. Here $...$ is mathtext.",
    "periods": "The period of each angle.",
    "events": "Named conditions that end an orbit.",
    "escape": "One more such condition, which counts last.",
    "valid": "Where the model holds. An orbit that leaves this region goes on, but is warned of.",
    "units": "The units of length, of time or velocity, of mass, and of the angles in bodies.",
    "mirror_x": "Whether stars from the sky have x mirrored, so that the disc turns positively.",
    "solar_circle": "A galaxy's ro and vo, as galpy has them. The default Sun follows from these.",
    "resets": "Named sudden changes of the state, each with its surface and its formulas `set`.",
}
"""The keys of [model], each with its help for the JSON Schema."""
_MAX_EVENTS = 100
_DEEPEST_TABLE = 8
"""No model nests deeper, but a faulty one may even hold itself."""
_FLOWS = ("flow", "hamiltonian", "lagrangian")
_FREE_AS_TITLES = ("milky-way",)
"""Built-in models that the first release lacked."""


def _with_built_in(table: dict[str, Any]) -> dict[str, Any]:
    """The table with the keys of the built-in model that it names. Any other name is a title."""
    if "name" not in table:
        return table
    with located("model.name"):
        name = table["name"] = values.text(table["name"])
        own = [kind for kind in MODEL_KINDS if kind in table]
        built_in = library.models().get(name)
        if built_in is None and not own:
            raise InputError(f"unknown model {quoted(name)}; {suggestion(name, library.models())}")
        if own:
            if is_built_in_otherwise(table):
                raise InputError(f"'{name}' is built in; remove either name or {own[0]}")
            return table
    assert built_in is not None
    for key in LIST_KEYS:
        if key in table and table[key] != built_in.get(key):
            raise InputError(f"model.{key}: '{name}' has its own; remove this key")
    defaults = built_in.get("parameters", {})
    with located("model.parameters"):
        parameters = defaults | values.table(table.get("parameters", {}), defaults)
    with located("model.define"):
        defined = built_in.get("define", {}) | values.table(table.get("define", {}))
    return built_in | table | {"parameters": parameters, "define": defined}


def is_built_in_otherwise(table: dict[str, Any]) -> bool:
    """Whether a table with its own formula has the name of a built-in model with another."""
    built_in = library.models().get(table.get("name", ""))
    if built_in is None or table["name"] in _FREE_AS_TITLES:
        return False
    own = [kind for kind in MODEL_KINDS if kind in table]
    return bool(own) and table[own[0]] != built_in.get(own[0])


def _texts(table: dict[str, Any], key: str, keys: Any = None) -> dict[str, str]:
    with located(f"model.{key}"):
        return {name: values.text(x) for name, x in values.table(table.get(key, {}), keys).items()}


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
    events = {}
    budget = Budget()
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


def _solar_circle(table: dict[str, Any]) -> dict[str, float]:
    if "solar_circle" not in table or not rules_of_reading().reads_as_published:
        return {}
    with located("model.solar_circle"):
        if len(given := values.table(table["solar_circle"], ("ro", "vo"))) < 2:
            raise InputError("give both ro and vo")
        return {key: values.positive(given[key]) for key in ("ro", "vo")}


def _free_name(name: str, taken: Collection[str]) -> str:
    return _free_name(name + "_", taken) if name in taken else name


def _with_later_events(system: System, later: Mapping[str, Node]) -> System:
    count = len(system.events)
    return dataclasses.replace(
        system,
        events=(*system.events, *later.values()),
        event_names=(*system.event_names, *(_free_name(x, system.event_names) for x in later)),
        usual_events=(*system.usual_events, *range(count, count + len(later))),
    )


def read_system(source: Any) -> System:
    with located("model"):
        table = values.table(source, KEYS)
    table = _with_built_in(table)
    if "fields" in table or names_files(table) or not _is_plain(table):
        return _read(table)  # Files may change, and their data must not outlive its users.
    return _private_copy(_read_once(json.dumps(table), rules_of_reading()))


def _is_plain(value: Any, depth: int = 0) -> bool:
    """Whether JSON gives it back as it is."""
    if depth > _DEEPEST_TABLE:
        return False
    if type(value) is dict:
        return all(type(key) is str and _is_plain(x, depth + 1) for key, x in value.items())
    if type(value) is list:
        return all(_is_plain(x, depth + 1) for x in value)
    return type(value) in (str, bool, float) or (type(value) is int and abs(value) < 2**63)


@lru_cache(maxsize=32)
def _read_once(table_as_json: str, _: Rules) -> System:
    """One run reads its model several times: from the user, its journal and its result. The rules
    of reading are part of the cache's key."""
    return _read(json.loads(table_as_json))


def _private_copy(system: System) -> System:
    """A copy whose tables and lists the caller may change."""
    parts = {x.name: getattr(system, x.name) for x in dataclasses.fields(system)}
    parts |= {name: copy(x) for name, x in parts.items() if isinstance(x, dict | list)}
    parts["document"] = deepcopy(system.document)
    return type(system)(**parts)


def _read(table: dict[str, Any]) -> System:
    units = read_units(table.get("units", {}))
    with values.converting(units):
        system = _read_table(table, units)
        # Which parameters count in degrees is known only once the formulas have been read.
        given, wanted = table.get("parameters", {}), wanted_units(system)
        if not any(hasattr(given[name], "unit") for name in wanted if name in given):
            return system
        return _read_table(table | {"parameters": in_wanted_units(given, wanted)}, units)


def _read_table(table: dict[str, Any], units: Units) -> System:
    kinds = [kind for kind in MODEL_KINDS if kind in table]
    if len(kinds) != 1:
        raise InputError(f"model: give a built-in name, or exactly one of {', '.join(MODEL_KINDS)}")
    kind = kinds[0]
    reader = MODEL_KINDS[kind](table, kind, units)
    for other in _READERS:
        for key in (x for x in other.own_keys if x in table and x not in reader.own_keys):
            raise InputError(other.misplaced(key, kind))
    variables = reader.variables
    sizes = read_sizes(table)
    with located("model.parameters"):
        warnings: list[str] = []
        given = with_parameter_files_read(table.get("parameters", {}), warnings)
        read = read_parameters(given, units, sizes)
        if len(parameters := read.numbers) > MAX_PARAMETERS:
            raise InputError(f"the limit is {MAX_PARAMETERS} parameters")
    symbols = symbols_of(variables, parameters)
    arrays = Arrays(sizes, variables, read, symbols)
    defined = _texts(table, "define")
    with located("model.define"):
        if sum(map(len, defined.values())) > MAX_LENGTH:
            raise InputError(f"the limit is {MAX_LENGTH} characters")
        heads = [definitions.head_of(key, checked_name) for key in defined]
    fields = read_fields(table.get("fields", {}), units, table.get("sphere"))
    declared = Counter([*variables, *parameters, *fields.fields, *(name for name, _ in heads)])
    declared.update(arrays.declared)
    if arrays.of_state and "i" in declared:
        raise InputError("model: i is the index of the arrays; give your own i another name")
    if repeated := [name for name, count in declared.items() if count > 1]:
        raise InputError(f"model: '{repeated[0]}' is declared twice")
    columns = read_columns(table, {*declared, *arrays.names, "t"}, units)
    constants: Names = {
        **{name: x for name, x in units.constants.items() if name not in declared},
        **{name: x.function for name, x in fields.fields.items()},
        **arrays.names,
        **columns.symbols,
    }
    with located("model.ends"):
        end_texts = arrays.read_ends(table.get("ends", {}), {**constants, **symbols})
    texts = dict(zip(heads, defined.values()))
    if rewritten := reader.rewritten(symbols, constants, texts, parameters):
        return _read_table(rewritten, units)
    formulas, meanings, written, usual, later = reader.read(symbols, constants, texts)
    if kind in ("hamiltonian", "lagrangian"):
        warnings += arrays.loose_ends()
    names = {**constants, **reader.yielding_names, **symbols, **meanings}
    with located("model.mirror_x"):
        mirrors_x = values.truth(table.get("mirror_x", False))
    period_texts = _texts(table, "periods", [*reader.angles, *arrays.of_state])
    event_texts = _texts(table, "events")
    with located("model.escape"):
        escape = values.text(table.get("escape", ""))
    with located("model.valid"):
        if (valid := values.text(table.get("valid", ""))) and kind not in _FLOWS:
            raise InputError("it takes a flow, a Hamiltonian or a Lagrangian")
        validity = parse_condition(valid, names) if valid else None
    if usual is not None and "events" in table:  # An empty table too turns the usual ones off.
        written = written | {"events": {}}
    own = _events(event_texts, escape, names)
    events = {_free_name(name, own): x for name, x in (usual or {}).items()} | own
    optional = {
        "sizes": sizes,
        "ends": end_texts,
        "parameters": read.written,
        "define": defined,
        "periods": period_texts,
        "events": event_texts,
        "escape": escape,
        "valid": valid,
        "units": units.texts,
        "mirror_x": mirrors_x,
        "solar_circle": _solar_circle(table),
        "labels": _texts(table, "labels"),
    }
    document = {
        **({"name": table["name"]} if "name" in table else {}),
        **written,
        **{key: value for key, value in optional.items() if value},
    }
    system = System(
        kind,
        len(variables),
        formulas,
        tuple(_periods(by_component(period_texts, variables), variables, names).items()),
        variables,
        parameters,
        document,
        {**arrays.names, **meanings},
        tuple(events.values()),
        tuple(events),
        usual_events=tuple(range(len(events) - len(own))),
        units=units,
        validity=validity,
        fields=fields.fields,
        has_arrays=bool(arrays.of_state),
    )
    system = reader.finished(on_sphere(system, table.get("sphere")))
    system = with_fields(with_resets(system, table.get("resets", {})), fields)
    system = dataclasses.replace(system, reading_warnings=(*system.reading_warnings, *warnings))
    return with_sequence(_with_later_events(system, later), columns)
