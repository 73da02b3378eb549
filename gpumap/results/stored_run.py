"""The run that a result file or a journal describes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpumap.fields.storage import restored
from gpumap.inputs.cells import StateList
from gpumap.inputs.grid import read_draws, read_rules
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Document, Run, make_run, read_run
from gpumap.inputs.tables.request import ID
from gpumap.inputs.toml import parse_toml
from gpumap.results.migration import begun_in

Rows = np.ndarray | dict[str, np.ndarray]
"""A long table's states, or if it has more than those, its columns."""


def stored_run(
    text: str, rows: Callable[[], Rows], fields: Mapping[str, np.ndarray], first_format: int
) -> Run:
    """The files of a long table and of the fields may be gone, so their numbers are stored too."""
    with restored(fields):
        return _run_of(parse_toml(text), rows, first_format)


def _run_of(document: Document, rows: Callable[[], Rows], first_format: int) -> Run:
    table = document["grid"]
    if "sha256" not in table:
        run = read_run(document)
        grid = replace(run.grid, remarks=(), warnings=())
        return begun_in(first_format, replace(run, grid=grid))
    system, found = read_system(document["model"]), rows()
    origins = table.get("columns", {x: x for x in system.variables})
    if isinstance(found, np.ndarray):
        found = dict(zip(system.variables, found.T))
    columns = {name: found.pop(name) for name in origins}
    for ids in found.values():
        columns[ID], origins = ids, origins | {ID: table["id"]}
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
    return begun_in(first_format, make_run(system, grid, document["run"]))
