"""Turns the arguments of the public functions into a checked run."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpumap.api.model import Model
from gpumap.api.result import Result
from gpumap.errors import located
from gpumap.files import as_path, kind_of
from gpumap.formula.system import System
from gpumap.inputs import library
from gpumap.inputs.cells import Grid
from gpumap.inputs.changes import Changes, changed_grid
from gpumap.inputs.dated_times import with_dates_read
from gpumap.inputs.derived import read_fixed
from gpumap.inputs.grid import is_table, read_grid
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run, grid_for_outputs, make_run, override_settings, read_document
from gpumap.inputs.wanted_units import in_wanted_units, wanted_units
from gpumap.results.migration.quirks import keys_that_repeat
from gpumap.results.reader import open_file
from gpumap.settings import values
from gpumap.settings.conversions import note_conversion

Source = str | os.PathLike[str] | Mapping[str, Any] | Model | Result
_USUAL_LENGTH = 1000
_NO_CHANGES = Changes()


class _Parts(NamedTuple):
    system: System
    grid: Mapping[str, Any]
    settings: dict[str, Any]
    folder: Path = Path()
    warnings: tuple[str, ...] = ()


def _parts_of_input(source: Any) -> _Parts:
    warnings: tuple[str, ...] = ()
    if isinstance(source, Model):
        source = {"model": source}
    if isinstance(source, Mapping) and isinstance(source.get("model"), Model):
        warnings = source["model"]._warnings
        for text in source["model"]._conversions:
            note_conversion(text)
        source = {**source, "model": source["model"]._system.document}
    document, folder = read_document(source)
    system = read_system(document["model"])
    return _Parts(system, document["grid"], document["run"], folder, warnings)


def _with_parameters(system: System, changes: Changes) -> System:
    with located(changes.place("parameters")), values.converting(system.units):
        written = system.document.get("parameters", {})
        given = values.table(changes.table("parameters"), {**system.parameters, **written})
        given = in_wanted_units(given, wanted_units(system))
        if whole := {x: given.pop(x) for x in list(given) if x not in system.parameters}:
            # A list or a matrix is part of how the formulas are read.
            system = read_system(system.document | {"parameters": written | whole})
        with values.with_names(system.units.constants):
            return system.with_parameters(values.number_table(given)) if given else system


def _with_fixed_parameters(system: System, grid: Mapping[str, Any]) -> System:
    """Parameters that a grid fixes outlive that grid."""
    with located("grid.fixed"):
        fixed = read_fixed(in_wanted_units(grid.get("fixed", {}), wanted_units(system)))
        numbers = {x: fixed[x] for x in system.parameters if not isinstance(fixed.get(x, ""), str)}
        return system.with_parameters(values.number_table(numbers))


def resolve(
    source: Source,
    grid: Any,
    settings: Mapping[str, Any],
    needs_end: bool = True,
    changes: Changes = _NO_CHANGES,
    amend: Callable[[dict[str, Any]], dict[str, Any]] = dict,
) -> Run:
    """`grid` replaces the source's [grid] table, and `settings` go over its [run] table, which
    `amend` then may change.

    A result is repeated with all its settings. With `changes` it keeps only those of its user.
    """
    is_path = isinstance(source, str | os.PathLike) and source not in library.preset_names()
    if is_path and kind_of(as_path(source)) == "result":
        source = Result(open_file(as_path(source)))
    stored = source._store.run_as_asked if isinstance(source, Result) else None
    if isinstance(source, Result) and stored and changes and source._store.asked_end is not None:
        # A notebook that is run again must derive the same runs as the first time.
        stored = replace(stored, given={**stored.given, "t_max": source._store.asked_end})
    if stored is None:
        parts = _parts_of_input(source)
    else:
        parts = _Parts(
            stored.system,
            stored.grid.whole_document if grid is None or stored.grid.continuous_axes else {},
            stored.users_settings if changes else keys_that_repeat(stored),
            warnings=stored.warnings if grid is None and not changes else (),
        )
    system = parts.system if grid is None else _with_fixed_parameters(parts.system, parts.grid)
    system = _with_parameters(system, changes)
    table = amend(override_settings(parts.settings, settings))

    def read_cells(system: System) -> Grid:
        if stored and grid is None and not changes:
            return stored.grid
        given, folder = (
            (parts.grid, parts.folder) if grid is None else (values.on_host(grid), Path())
        )
        with located("grid"):
            given = {"states": given} if is_table(given) else values.table(given)
        return read_grid(changed_grid(given, changes), system, folder)

    cells = grid_for_outputs(read_cells, system, table)
    system = cells.system
    if not needs_end and table.get("t_max") is None:
        with values.knowing(system, cells.swept):
            start = with_dates_read({"t_start": table.get("t_start")}, system)[0]["t_start"]
        with located("run.t_start"), values.knowing(system, cells.swept):
            table["t_max"] = values.number(start or 0) + _USUAL_LENGTH
    found = make_run(system, cells, table).with_warnings(*parts.warnings)
    return replace(found, origin=stored.origin) if stored else found.named_after(source)
