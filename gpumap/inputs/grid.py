"""Initial conditions, from a run file's [grid] table."""

import numbers
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.files import as_path
from gpumap.formula.input_traits import input_traits
from gpumap.formula.system import System
from gpumap.inputs import stars
from gpumap.inputs.allowed import AllowedLattice
from gpumap.inputs.axes import MAX_POINTS, read_axis
from gpumap.inputs.cells import IN_THE_RESULT, Grid, Lattice, StateList, cell_count
from gpumap.inputs.derived import check_new_names, free_words, read_fixed, with_components, words_of
from gpumap.inputs.draws import ERROR, uncertainty_columns
from gpumap.inputs.row_doubts import row_warnings
from gpumap.inputs.tables.archives import other_names
from gpumap.inputs.tables.conversion import in_model_units
from gpumap.inputs.tables.files import read_table
from gpumap.inputs.tables.objects import column_names, from_matrix, from_object
from gpumap.inputs.tables.request import ID, Request, Table
from gpumap.inputs.wanted_units import in_wanted_units, wanted_units
from gpumap.settings import values
from gpumap.settings.rules import rules_of_reading
from gpumap.wording import counted

MAX_CELLS = 10**9
MAX_AXES = 16
_LENGTHS = ["distance", "parallax"]


def _read_solve(
    table: dict[str, Any], system: System, axes: Collection[str], used: Collection[str]
) -> dict[str, Any]:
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
        (solve,) = values.table({values.text(table["solve"]): None})
        is_new = solve not in (*system.symbols, "energy") and solve in used
        if solve not in system.variables and not is_new:
            raise InputError(
                f"{quoted(solve)} is no variable, and no new name that grid.fixed uses; choose "
                f"from {', '.join(system.variables)}"
            )
        check_new_names(system, [solve], used)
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
    rules = {"system": system, **_read_solve(table, system, given, words_of(fixed))}
    rules["written_fixed"] = fixed
    rules["fixed"] = fixed = with_components(fixed, system, [*given, rules["solve"]])
    with located("grid.fixed"):
        is_of_stars = system.is_galaxy and "axes" not in table and "solve" not in table
        is_of_stars &= fixed.keys().isdisjoint(system.variables)
        sky = stars.SKY_UNITS if is_of_stars else ()
        check_new_names(system, fixed, {*words_of(_formulas(rules)), *sky})
    return rules


def _formulas(rules: dict[str, Any]) -> dict[str, Any]:
    return {**rules["fixed"], "energy": rules["energy"]}


def checked(grid: Grid, what: str) -> Grid:
    """Refuse a grid that gives a variable twice or not at all. `what` names its own part."""
    given = [*grid.given, *grid.fixed, grid.solve]
    for name in (*grid.system.variables, *grid.fixed, *filter(None, [grid.solve])):
        if given.count(name) > 1:
            raise InputError(f"grid: '{name}' is in more than one of {what}, fixed and solve")
        if name not in given and not input_traits(grid.system).gives_states:
            raise InputError(f"grid: '{name}' has no value; add it, as in fixed = {{ {name} = 0 }}")
    grid.cells(np.arange(1))
    return grid


def _is_count(axis: Any) -> bool:
    return isinstance(axis, Mapping) and list(axis) == ["count"]


def _read_seed(table: dict[str, Any], system: System) -> int:
    with located("grid.seed"), values.knowing(system):
        if not (seed := values.number(table.get("seed", 0))).is_integer() or not 0 <= seed <= 2**53:
            raise InputError(f"expected a whole number from 0, not {seed:g}")
    return int(seed)


def _read_lattice(table: dict[str, Any], system: System, folder: Path) -> Grid:
    with located("grid.axes"):
        axes = values.table(table.get("axes", {}))
        if not 1 <= len(axes) <= MAX_AXES:
            raise InputError(f"give 1 to {MAX_AXES} axes, or else grid.states or grid.file")
    rules = read_rules(table, system, axes)
    ranges = {}
    with located("grid.axes"):
        repeats = [name for name, axis in axes.items() if _is_count(axis)]
        check_new_names(system, axes, words_of(_formulas(rules)) | set(repeats))
    for name, value in axes.items():
        with located(f"grid.axes.{name}"), values.knowing(system, [*axes, *rules["fixed"]]):
            ranges[name] = read_axis(value)
            if name in repeats and name in (*system.symbols, "energy"):
                raise InputError(
                    "a count alone repeats the cell, under a new name; give first and last too"
                )
    warnings = (f"grid.axes.{name}: {x.warning}" for name, x in ranges.items() if x.warning)
    sought = [name for name, axis in ranges.items() if axis.is_allowed]
    if sought and not rules["solve"]:
        raise InputError(f"grid.axes.{sought[0]}: allowed needs grid.energy and grid.solve")
    lattice = (AllowedLattice if sought else Lattice)(
        ranges=ranges, warnings=tuple(warnings), seed=_read_seed(table, system), **rules
    )
    if (count := cell_count(lattice)) > MAX_CELLS:
        raise InputError(f"grid.axes: {count:,} cells are more than the limit of {MAX_CELLS:,}")
    checked(lattice, "axes")
    if lattice.derivation.draws.symbols:
        return lattice
    used = {*words_of(_formulas(rules)), *system.grid_names}
    idle = ["grid.seed"] * bool(lattice.seed) + [f"grid.axes.{x}" for x in repeats if x not in used]
    advice = "changes no start, as grid.fixed calls neither uniform(a, b) nor normal(mean, sigma)"
    return replace(lattice, warnings=(*lattice.warnings, *(f"{x} {advice}" for x in idle)))


def _column(value: Any) -> str | int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        if int(value) < 1:
            raise InputError("columns count from 1; put a name in quotes")
        return int(value)
    return values.text(value)


def _request(table: dict[str, Any], rules: dict[str, Any], sky: Sequence[str] = ()) -> Request:
    """With `sky`, those columns stand in place of the variables."""
    system = rules["system"]
    fixed = rules["fixed"]
    own = [
        x
        for x in free_words(_formulas(rules), system)
        if x not in (*fixed, "energy", rules["solve"])
    ]
    yielding = [name for name in own if name in system.yielding_names]
    own = [name for name in own if name not in yielding]
    own += [name for name in sky if name not in (*own, *fixed)]
    yielding += [x for x in system.grid_names if x not in (*own, *fixed, "energy", rules["solve"])]
    if rules["solve"] and rules["energy"] is None:
        own.append("energy")
    with located("grid.columns"):
        names = [*system.variables, *system.parameters, *own, *yielding]
        errors = uncertainty_columns(names) if "draws" in table else []
        names += errors
        renamed = {
            x: _column(value) for x, value in values.table(table.get("columns", {}), names).items()
        }
    if "id" in table:
        with located("grid.id"):
            renamed[ID] = _column(table["id"])
    supplied = [x for x in system.variables if x in fixed or x == rules["solve"]]
    is_bare = "states" in table and column_names(table["states"]) is None and not renamed
    if input_traits(system).gives_states and not is_bare:  # The model gives what the table lacks.
        supplied = list(system.variables)
    variables = () if sky else system.variables
    required = [x for x in (*variables, *own) if x not in supplied]
    required += [x for x, column in renamed.items() if x not in required and column != ""]
    # A stored run names all that it took.
    optional = (
        []
        if "sha256" in table
        else [*system.parameters, *yielding, *errors, *(x for x in supplied if x != rules["solve"])]
    )
    optional = [name for name in optional if name not in renamed]
    renamed = {x: column for x, column in renamed.items() if column != ""}
    # A catalogue always has some objects that lack a value.
    is_catalogue = system.is_galaxy or input_traits(system).gives_states
    takes_gaps = sky or (is_catalogue and rules_of_reading().reads_as_published)
    return Request(
        required,
        optional,
        renamed,
        names if takes_gaps else errors,
        in_any_case=errors,
        aliases=other_names([x for x in names if x not in errors], sky, renamed),
    )


def _read_states(states: Any, request: Request) -> Table:
    if isinstance(states, str) and states == IN_THE_RESULT:
        raise InputError("these are too many to write here; give the result itself as the source")
    if column_names(states) is not None:
        return from_object(states, request)
    if type(states) is np.ndarray and request.may_have_gaps and states.ndim == 2:
        return from_matrix(states, request)
    matrix = values.matrix(states, None if request.renamed else len(request.required))
    found = from_matrix(matrix, request)
    unit = getattr(states, "unit", None)
    return found if unit is None else found._replace(units=dict.fromkeys(found.columns, unit))


def _with_sky_or_variables(
    read: Callable[[Sequence[str]], Table], system: System, fixed: Collection[str]
) -> Table:
    """A galaxy's table may have Gaia's columns in place of the variables."""
    lengths = [x for x in _LENGTHS if x in fixed][:1] or _LENGTHS
    try:
        return read(())
    except InputError as error:
        problem = error
    for length in lengths if system.is_galaxy else ():
        try:
            return read(("ra", "dec", length, "pmra", "pmdec", "radial_velocity"))
        except InputError as error:
            is_plain = re.search("no column '(ra|distance)'|without names|unknown key", str(error))
            problem = problem if is_plain else error
    raise problem


def read_draws(table: dict[str, Any], system: System) -> dict[str, Any]:
    """Read the keys that say how a table's rows become cells."""
    found: dict[str, Any] = {"sun": stars.read_sun(table.get("sun", {}), system)}
    with located("grid.draws"):
        found["draws"] = values.count(table["draws"], MAX_POINTS) if "draws" in table else None
    return found | {"seed": _read_seed(table, system)}


def _read_list(table: dict[str, Any], system: System, folder: Path) -> Grid:
    has_energy = "solve" in table and "energy" not in table
    rules = read_rules(table, system, ["energy"] if has_energy else [])
    with values.knowing(system):
        draws = read_draws(table, system)
    path = None
    if stars.library_of(table.get("states")):
        with located("grid.states"):
            if not draws["sun"].keys() - {"azimuth"}:
                draws["sun"] = stars.sun_of(table["states"], system) | draws["sun"]
            columns = stars.as_columns(table["states"], stars.SkyFrame(system, draws["sun"]))
        table = table | {"states": columns}
    if "file" in table:
        with located("grid.file"):
            path = (folder / as_path(table["file"])).absolute()

    def read(sky: Sequence[str]) -> Table:
        request = _request(table, rules, sky)
        with located(f"grid.file: {table['file']}" if path else "grid.states"):
            found = read_table(path, request) if path else _read_states(table["states"], request)
        return in_model_units(found, system, rules["fixed"], bool(sky))

    found = _with_sky_or_variables(read, system, rules["fixed"])
    # A column of one component wins over its array's entry in `fixed`.
    rules["fixed"] = with_components(
        rules["written_fixed"], system, [*found.columns, rules["solve"]]
    )
    if not found.columns.keys() - {ID}:
        raise InputError("grid: no column of the table names a variable or a parameter")
    id_name = str(found.origins[ID]) if ID in found.origins else None
    grid = StateList(
        columns=found.columns, id_name=id_name, file=path, origins=found.origins, **rules, **draws
    )
    has_errors = any(name + ERROR in grid.columns for name in grid.columns)
    for name in (x for x in stars.SKY_UNITS if x in grid.fixed and not grid.is_sky):
        check_new_names(system, [name], words_of(_formulas(rules)))
    if grid.draws and not has_errors and not grid.derivation.draws.symbols:
        raise InputError(
            f"grid.draws: no column holds errors, such as {grid.number_columns[0]}{ERROR}"
        )
    if (count := cell_count(grid)) > MAX_CELLS:
        raise InputError(f"grid.draws: {count:,} cells are more than the limit of {MAX_CELLS:,}")
    if "sha256" in table and values.text(table["sha256"]) != grid.digest:
        raise InputError(
            f"grid.file: {path or 'the table'} has changed since grid.sha256 was taken; "
            "remove that key to go on"
        )
    taken = ", ".join(
        f"{x.strip('/')} from {'column ' if isinstance(at, int) else ''}{at!r}"
        for x, at in found.origins.items()
    )
    is_told = path is not None or column_names(table["states"]) is not None
    row_count = counted(grid.shape[0], "[row|rows]")
    remarks = (f"the table: {row_count}, with {taken}",) if is_told else ()
    warnings = tuple(f"the table: {text}" for text in (*found.warnings, *row_warnings(grid)))
    return checked(replace(grid, remarks=remarks, warnings=warnings), "the table")


class Kind(NamedTuple):
    read: Callable[[dict[str, Any], System, Path], Grid]
    """Takes the [grid] table, the model, and the folder in which to look for files."""
    help: str


KINDS = {
    "states": Kind(_read_list, "In place of axes: a list of states."),
    "file": Kind(_read_list, "In place of axes: a table with one row an orbit."),
    "axes": Kind(
        _read_lattice,
        "For each axis: [first, last, count], or a table with those, with values, with allowed, or "
        "with a count of repeats alone.",
    ),
}
"""The keys of [grid] that give the cells. A new kind of grid adds its line here."""
_KEYS_OF_TABLES = {
    "columns": "Which column of the table gives what.",
    "id": "A column to carry into the result.",
    "draws": "Repeats each row so many times, with normal errors from its _error columns.",
    "sun": (
        'For stars from the sky: "galpy" or "astropy", or a table with that as its base, and with '
        "the Sun's galcen_distance, z_sun, galcen_v_sun and azimuth."
    ),
    "sha256": "Written by gpumap, so that a repeated run notices a changed table.",
}
KEYS = {
    **{key: kind.help for key, kind in KINDS.items()},
    "fixed": (
        "The other values: numbers, or formulas of the axes and of each other, which may call "
        "uniform(a, b) and normal(mean, sigma)."
    ),
    "seed": "The seed of the random starts, and of a table's errors.",
    "energy": "The energy from which `solve` follows.",
    "solve": "What follows from the energy: a variable, or a new name that `fixed` uses.",
    "direction": (
        "1 takes the momentum at which its coordinate increases, or else the smallest positive "
        "root. -1 takes the other."
    ),
    **_KEYS_OF_TABLES,
}
"""The keys of [grid], each with its help for the JSON Schema."""


def read_grid(source: Any, system: System, folder: Path) -> Grid:
    """`folder` is where a relative `file` is looked for. From Python a table may be the grid."""
    with located("grid"):
        table = {"states": source} if is_table(source) else values.table(source, KEYS | KINDS)
    wanted = wanted_units(system, table.get("fixed"), system.is_galaxy and "axes" not in table)
    table |= {key: in_wanted_units(table[key], wanted) for key in ("axes", "fixed") if key in table}
    with values.converting(system.units):
        return _read_kind(table, system, folder)


def is_table(source: Any) -> bool:
    has_rows = not isinstance(source, Mapping) and hasattr(source, "__array__")
    return has_rows or stars.library_of(source) is not None


def _read_kind(table: dict[str, Any], system: System, folder: Path) -> Grid:
    kinds = [key for key in KINDS if key in table]
    if len(kinds) > 1:
        raise InputError(f"grid.{kinds[0]} gives the cells; remove grid.{kinds[1]}")
    read = KINDS[kinds[0] if kinds else "axes"].read
    strays = [key for key in _KEYS_OF_TABLES if key in table]
    if strays and read is not _read_list:
        raise InputError(f"grid.{strays[0]} belongs to a table; give grid.file or grid.states")
    if input_traits(system).gives_states and not kinds:
        rules = read_rules(table, system, [])
        return checked(StateList(columns={}, seed=_read_seed(table, system), **rules), "axes")
    return read(table, system, folder)
