"""Initial conditions, from a run file's [grid] table."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.files import as_path
from gpumap.formula.system import System
from gpumap.inputs.axes import read_axis
from gpumap.inputs.cells import IN_THE_RESULT, Grid, Lattice, StateList, cell_count
from gpumap.inputs.derived import check_new_names, free_words, read_fixed, words_of
from gpumap.inputs.tables.files import read_table
from gpumap.inputs.tables.objects import column_names, from_matrix, from_object, unit_warning
from gpumap.inputs.tables.request import ID, Request, Table
from gpumap.settings import values

MAX_CELLS = 10**9
MAX_AXES = 16
KEYS = {
    "axes": "For each axis: [first, last, count], or a table with those or with values.",
    "fixed": "The other values: numbers, or formulas of the axes and of each other.",
    "energy": "The energy from which the momentum `solve` follows.",
    "solve": "The momentum or velocity that follows from the energy.",
    "direction": "1 takes the root at which the conjugate coordinate increases, -1 the other.",
    "states": "In place of axes: a list of states.",
    "file": "In place of axes: a table with one row an orbit.",
    "columns": "Which column of the table gives what.",
    "id": "A column to carry into the result.",
    "sha256": "Written by gpumap, so that a repeated run notices a changed table.",
}
"""The keys of [grid], each with its help for the JSON Schema."""


def _read_solve(table: dict[str, Any], system: System, axes: Collection[str]) -> dict[str, Any]:
    has_energy = "energy" in table or ("energy" in axes and "energy" not in system.symbols)
    if "solve" not in table:
        if has_energy or "direction" in table:
            raise InputError('grid.solve: name the momentum to solve for, as in solve = "px"')
        return {"energy": None, "solve": None, "direction": 1}
    with located("grid.solve"):
        if not system.is_mechanical:
            raise InputError(f"a {system.kind} has no energy; give every variable a value")
        if "energy" in system.symbols:
            raise InputError("the model has its own 'energy'; rename that")
        momenta = system.variables[system.size // 2 :]
        (solve,) = values.table({values.text(table["solve"]): None})
        if solve not in momenta:
            raise InputError(
                f"{quoted(solve)} is no momentum or velocity; choose from {', '.join(momenta)}"
            )
    with located("grid.energy"):
        if ("energy" in table) == ("energy" in axes):
            raise InputError("solve needs the energy once, as grid.energy or as an axis or column")
        energy = None
        if "energy" in table:
            energy = read_fixed({"value": table["energy"]})["value"]
    with located("grid.direction"):
        direction = values.number(table.get("direction", 1))
        if direction not in (1, -1):
            raise InputError(f"must be 1 or -1, not {direction:g}")
    return {"energy": energy, "solve": solve, "direction": int(direction)}


def read_rules(table: dict[str, Any], system: System, given: Collection[str]) -> dict[str, Any]:
    """How the rest of a cell follows from the names that are given."""
    with located("grid.fixed"):
        fixed = read_fixed(table.get("fixed", {}))
        if "energy" in fixed and "energy" not in system.symbols:
            raise InputError("give the energy as grid.energy")
    rules = {"system": system, "fixed": fixed, **_read_solve(table, system, given)}
    with located("grid.fixed"):
        check_new_names(system, fixed, words_of(_formulas(rules)))
    return rules


def _formulas(rules: dict[str, Any]) -> dict[str, Any]:
    return {**rules["fixed"], "energy": rules["energy"]}


def _checked(grid: Grid, what: str) -> Grid:
    given = [*grid.given, *grid.fixed, grid.solve]
    for name in (*grid.system.variables, *grid.fixed):
        if given.count(name) > 1:
            raise InputError(f"grid: '{name}' is in more than one of {what}, fixed and solve")
        if name not in given and not grid.system.gives_states:
            raise InputError(f"grid: '{name}' has no value; add it, as in fixed = {{ {name} = 0 }}")
    grid.cells(np.arange(1))
    return grid


def _read_lattice(table: dict[str, Any], system: System) -> Grid:
    with located("grid.axes"):
        axes = values.table(table.get("axes", {}))
        if not 1 <= len(axes) <= MAX_AXES:
            raise InputError(f"give 1 to {MAX_AXES} axes, or else grid.states or grid.file")
    rules, ranges = read_rules(table, system, axes), {}
    with located("grid.axes"):
        check_new_names(system, axes, words_of(_formulas(rules)))
    for name, value in axes.items():
        with located(f"grid.axes.{name}"), values.knowing(system, [*axes, *rules["fixed"]]):
            ranges[name] = read_axis(value)
    warnings = (f"grid.axes.{name}: {x.warning}" for name, x in ranges.items() if x.warning)
    lattice = Lattice(ranges=ranges, warnings=tuple(warnings), **rules)
    if (count := cell_count(lattice)) > MAX_CELLS:
        raise InputError(f"grid.axes: {count:,} cells are more than the limit of {MAX_CELLS:,}")
    return _checked(lattice, "axes")


def _column(value: Any) -> str | int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        if int(value) < 1:
            raise InputError("columns count from 1; put a name in quotes")
        return int(value)
    return values.text(value)


def _request(table: dict[str, Any], rules: dict[str, Any]) -> Request:
    system, fixed = rules["system"], rules["fixed"]
    own = [x for x in free_words(_formulas(rules), system) if x not in fixed and x != "energy"]
    own += ["energy"] * bool(rules["solve"] and rules["energy"] is None)
    with located("grid.columns"):
        names = [*system.variables, *system.parameters, *own]
        renamed = {
            x: _column(value) for x, value in values.table(table.get("columns", {}), names).items()
        }
    if "id" in table:
        with located("grid.id"):
            renamed[ID] = _column(table["id"])
    supplied = [x for x in system.variables if x in fixed or x == rules["solve"]]
    is_bare = "states" in table and column_names(table["states"]) is None and not renamed
    if system.gives_states and not is_bare:  # The model gives what the table lacks.
        supplied = list(system.variables)
    required = [x for x in (*system.variables, *own) if x not in supplied]
    required += [x for x, column in renamed.items() if x not in required and column != ""]
    # A stored run names all that it took.
    optional = (
        []
        if "sha256" in table
        else [*system.parameters, *(x for x in supplied if x != rules["solve"])]
    )
    optional = [name for name in optional if name not in renamed]
    return Request(required, optional, {x: column for x, column in renamed.items() if column != ""})


def _read_states(states: Any, request: Request) -> Table:
    if isinstance(states, str) and states == IN_THE_RESULT:
        raise InputError("these are too many to write here; give the result itself as the source")
    if column_names(states) is not None:
        return from_object(states, request)
    matrix = values.matrix(states, None if request.renamed else len(request.required))
    unit = str(getattr(states, "unit", None) or "")
    warnings = unit_warning([f"all in {unit}"] * bool(unit))
    return from_matrix(matrix, request)._replace(warnings=tuple(warnings))


def _read_list(table: dict[str, Any], system: System, folder: Path) -> Grid:
    has_energy = "solve" in table and "energy" not in table
    rules = read_rules(table, system, ["energy"] * has_energy)
    request, path = _request(table, rules), None
    if "states" in table:
        with located("grid.states"):
            found = _read_states(table["states"], request)
    else:
        with located("grid.file"):
            path = (folder / as_path(table["file"])).absolute()
        with located(f"grid.file: {table['file']}"):
            found = read_table(path, request)
    if not found.columns.keys() - {ID}:
        raise InputError("grid: no column of the table names a variable or a parameter")
    id_name = str(found.origins[ID]) if ID in found.origins else None
    grid = StateList(
        columns=found.columns, id_name=id_name, file=path, origins=found.origins, **rules
    )
    if "sha256" in table and values.text(table["sha256"]) != grid.digest:
        raise InputError(
            f"grid.file: {path or 'the table'} has changed since grid.sha256 was taken; "
            "remove that key to go on"
        )
    taken = ", ".join(
        f"{x.strip('/')} from {'column ' * isinstance(at, int)}{at!r}"
        for x, at in found.origins.items()
    )
    is_told = path is not None or column_names(table["states"]) is not None
    remarks = (f"{grid.shape[0]:,} rows, with {taken}",) * is_told
    warnings = tuple(f"the table: {text}" for text in found.warnings)
    return _checked(replace(grid, remarks=remarks, warnings=warnings), "the table")


def read_grid(source: Any, system: System, folder: Path) -> Grid:
    """`folder` is where a relative `file` is looked for. From Python a table may be the grid."""
    with located("grid"):
        is_table = not isinstance(source, Mapping) and hasattr(source, "__array__")
        table = {"states": source} if is_table else values.table(source, KEYS)
    kinds = [key for key in ("states", "file", "axes") if key in table]
    if len(kinds) > 1:
        raise InputError(f"grid.{kinds[0]} gives the cells; remove grid.{kinds[1]}")
    if kinds and kinds != ["axes"]:
        return _read_list(table, system, folder)
    if strays := [key for key in ("columns", "id", "sha256") if key in table]:
        raise InputError(f"grid.{strays[0]} belongs to a table; give grid.file or grid.states")
    if system.gives_states and not kinds:
        return _checked(StateList(columns={}, **read_rules(table, system, [])), "axes")
    return _read_lattice(table, system)
