"""The run that a result file or a journal describes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpumap.fields.storage import restored
from gpumap.formula.system import System
from gpumap.inputs.cells import Grid, StateList
from gpumap.inputs.grid import read_draws, read_grid, read_rules
from gpumap.inputs.model import is_built_in_otherwise, read_system
from gpumap.inputs.runfile import Run, grid_for_outputs, make_run
from gpumap.inputs.settings import DECLARED, keys_of_other_integrators
from gpumap.inputs.tables.request import ID
from gpumap.inputs.toml import parse_toml

Rows = np.ndarray | dict[str, np.ndarray]
"""A long table's states, or if it has more than those, its columns."""


def stored_run(
    rows: Callable[[], Rows],
    fields: Mapping[str, np.ndarray],
    text: str,
    other_settings: Mapping[str, Any],
) -> Run:
    """The files of a long table and of the fields may be gone, so their numbers are stored too.

    `other_settings` has the values of the keys that the text leaves out, with None for no value.
    """
    document = parse_toml(text)
    model = document["model"]
    # A built-in model may have changed since, or have taken the name that was the user's title.
    title = model.pop("name") if is_built_in_otherwise(model) else ""
    with restored(fields):
        system = read_system(model)
        grid = grid_for_outputs(
            lambda own: _grid_of(document["grid"], own, rows), system, document["run"]
        )
        foreign = keys_of_other_integrators(document["run"].get("integrator", "auto"))
        others = {x: y for x, y in other_settings.items() if x in DECLARED and x not in foreign}
        without_value = [key for key, value in others.items() if value is None]
        run = make_run(grid.system, grid, others | document["run"], without_value)
    return replace(run, origin=title)


def _grid_of(table: dict[str, Any], system: System, rows: Callable[[], Rows]) -> Grid:
    if "sha256" not in table:
        return replace(read_grid(table, system, Path()), remarks=(), warnings=())
    found = rows()
    origins = table.get("columns", {x: x for x in system.variables})
    if isinstance(found, np.ndarray):
        found = dict(zip(system.variables, found.T))
    columns = {name: found.pop(name) for name in origins}
    for ids in found.values():
        columns[ID] = ids
        origins = origins | {ID: table["id"]}
    grid = StateList(
        columns=columns,
        id_name=str(table["id"]) if "id" in table else None,
        file=Path(table["file"]) if "file" in table else None,
        origins=origins,
        **read_rules(table, system, columns),
        **read_draws(table, system),
    )
    if grid.digest != table["sha256"]:
        raise ValueError("the stored table is not the run's")
    return grid
