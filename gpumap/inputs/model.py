"""A dynamical system, from the keys of a run file's [model] table."""

import re
from typing import Any

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula.parser import FUNCTIONS, parse, parse_condition
from gpumap.formula.system import System, symbols_of
from gpumap.formula.tokens import MAX_LENGTH, SUPERSCRIPTS, normal_name
from gpumap.inputs import library, values

MAX_DIMENSION = 128
MAX_PARAMETERS = 1000
KINDS = ("hamiltonian", "flow", "map")
KEYS = ("name", *KINDS, "coordinates", "momenta", "variables", "parameters", "periods", "escape")
_RESERVED = ("t", "pi", *FUNCTIONS)


def _name(value: Any) -> str:
    written = values.text(value).strip()
    name = normal_name(written)
    if not re.fullmatch(r"[^\W\d]\w{0,63}", name) or set(written) & set(SUPERSCRIPTS):
        raise InputError(f"{quoted(written)} is no name: use letters, digits and _, a letter first")
    if name in _RESERVED:
        raise InputError(f"'{name}' has a fixed meaning in formulas; choose another name")
    return name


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
            if built_in is not None and table[own[0]] != built_in.get(own[0]):
                raise InputError(f"'{name}' is built in; remove either name or {own[0]}")
            return table
    assert built_in is not None
    for key in ("coordinates", "momenta", "variables"):
        if key in table and table[key] != built_in.get(key):
            raise InputError(f"model.{key}: '{name}' has its own; remove this key")
    defaults = built_in.get("parameters", {})
    with located("model.parameters"):
        parameters = defaults | values.table(table.get("parameters", {}), defaults)
    return built_in | table | {"parameters": parameters}


def _variable_lists(table: dict[str, Any], kind: str) -> dict[str, list[str]]:
    needed = ("coordinates", "momenta") if kind == "hamiltonian" else ("variables",)
    lists: dict[str, list[str]] = {}
    for key in ("coordinates", "momenta", "variables"):
        with located(f"model.{key}"):
            if (key in table) != (key in needed):
                raise InputError(f"a {kind} takes {' and '.join(needed)}, as lists of names")
            if key in table:
                lists[key] = [_name(item) for item in values.listed(table[key])]
                if not 1 <= len(lists[key]) * len(needed) <= MAX_DIMENSION:
                    raise InputError(f"the state must have from 1 to {MAX_DIMENSION} components")
    if len({len(names) for names in lists.values()}) > 1:
        raise InputError("model.momenta: give one momentum for each coordinate")
    return lists


def read_system(source: Any) -> System:
    with located("model"):
        table = values.table(source, KEYS)
    table = _with_built_in(table)
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        raise InputError("model: give a built-in name, or exactly one of hamiltonian, flow and map")
    kind = kinds[0]
    lists = _variable_lists(table, kind)
    variables = tuple(name for names in lists.values() for name in names)
    with located("model.parameters"):
        given = values.number_table(table.get("parameters", {}))
        parameters = {_name(name): value for name, value in given.items()}
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(f"the limit is {MAX_PARAMETERS} parameters")
    names = [*variables, *parameters]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"model: '{repeated[0]}' is declared twice")
    symbols = symbols_of(variables, parameters)

    with located(f"model.{kind}"):
        single = kind == "hamiltonian"
        texts = [values.text(x) for x in ([table[kind]] if single else values.listed(table[kind]))]
        if not single and len(texts) != len(variables):
            raise InputError(f"{len(variables)} variables need as many formulas, not {len(texts)}")
        if (length := sum(map(len, texts))) > MAX_LENGTH:
            raise InputError(f"the formulas have {length} characters; the limit is {MAX_LENGTH}")
    formulas = []
    for index, formula in enumerate(texts):
        with located(f"model.{kind}" + ("" if single else f" (for {variables[index]})")):
            formulas.append(parse(formula, symbols))

    with located("model.periods"):
        angles = values.table(table.get("periods", {}), variables)
        period_texts = {name: values.text(period) for name, period in angles.items()}
        steady = {name: symbols[name] for name in parameters}
        periods = {variables.index(x): parse(text, steady) for x, text in period_texts.items()}
        for name, period in zip(period_texts, periods.values(), strict=True):
            if not period.symbols:
                values.positive(period_texts[name])
    with located("model.escape"):
        escape_text = values.text(table.get("escape", ""))
        escape = parse_condition(escape_text, symbols) if escape_text else None

    optional = {"parameters": parameters, "periods": period_texts, "escape": escape_text}
    document = {
        **({"name": table["name"]} if "name" in table else {}),
        kind: texts[0] if single else texts,
        **lists,
        **{key: value for key, value in optional.items() if value},
    }
    return System(
        kind,
        len(variables),
        tuple(formulas),
        tuple(periods.items()),
        escape,
        variables,
        parameters,
        document,
    )
