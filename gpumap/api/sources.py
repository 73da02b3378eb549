"""Turns the arguments of the public functions into a checked run."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpumap.api.model import Model
from gpumap.api.result import Result
from gpumap.errors import located
from gpumap.files import as_path, kind_of
from gpumap.inputs import library
from gpumap.inputs.derived import read_fixed
from gpumap.inputs.grid import read_grid
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run, make_run, override_settings, read_document
from gpumap.results.migration.quirks import keys_that_repeat
from gpumap.results.reader import open_file
from gpumap.settings import values
from gpumap.settings.conversions import note_conversion

Source = str | os.PathLike[str] | Mapping[str, Any] | Model | Result
_USUAL_LENGTH = 1000


def resolve(
    source: Source,
    grid: Mapping[str, Any] | None,
    settings: Mapping[str, Any],
    needs_end: bool = True,
) -> Run:
    """`grid` replaces the source's [grid] table, and `settings` go over its [run] table."""
    is_path = isinstance(source, str | os.PathLike) and source not in library.preset_names()
    if is_path and kind_of(as_path(source)) == "result":
        source = Result(open_file(as_path(source)))
    warnings: tuple[str, ...] = ()
    if isinstance(source, Result):
        run = source._store.run_as_asked
        warnings = run.warnings if grid is None else ()
        system = run.system
        folder = Path()
        table = keys_that_repeat(run)
        fixed = run.grid.fixed if run.grid.continuous_axes else {}
    else:
        if isinstance(source, Model):
            source = {"model": source}
        if isinstance(source, Mapping) and isinstance(source.get("model"), Model):
            warnings = source["model"]._warnings
            for text in source["model"]._conversions:
                note_conversion(text)
            source = {**source, "model": source["model"]._system.document}
        document, folder = read_document(source)
        system = read_system(document["model"])
        table = document["run"]
        fixed = document["grid"].get("fixed", {})
    if grid is not None:
        with located("grid.fixed"):  # Parameters that a grid fixes outlive that grid.
            fixed = {
                x: value for x, value in read_fixed(fixed).items() if not isinstance(value, str)
            }
            system = system.with_parameters(
                values.number_table({x: fixed[x] for x in system.parameters if x in fixed})
            )
        cells = read_grid(grid, system, Path())
    else:
        cells = (
            run.grid if isinstance(source, Result) else read_grid(document["grid"], system, folder)
        )
    table = override_settings(table, settings)
    if not needs_end and table.get("t_max") is None:
        with located("run.t_start"), values.knowing(system, cells.swept):
            table["t_max"] = values.number(table.get("t_start") or 0) + _USUAL_LENGTH
    found = make_run(system, cells, table).with_warnings(*warnings)
    return (
        replace(found, origin=run.origin)
        if isinstance(source, Result)
        else found.named_after(source)
    )
