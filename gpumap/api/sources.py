"""Turns the arguments of the public functions into a checked run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpumap.api.model import Model
from gpumap.api.result import Result
from gpumap.errors import located
from gpumap.inputs import values
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Document, Run, override_settings, read_document, read_run
from gpumap.inputs.settings import read_settings

Source = str | os.PathLike[str] | Mapping[str, Any] | Model | Result


def _keep_fixed_parameters(document: Document) -> None:
    """Parameters that the grid fixes outlive that grid."""
    system = read_system(document["model"])
    with located("grid.fixed"):
        fixed = values.table(document["grid"].get("fixed", {}))
    parameters = {name: fixed.get(name, value) for name, value in system.parameters.items()}
    document["model"] = system.document | {"parameters": parameters}


def resolve(source: Source, grid: Mapping[str, Any] | None, settings: Mapping[str, Any]) -> Run:
    """`grid` replaces the source's [grid] table, and `settings` go over its [run] table."""
    if isinstance(source, Result):
        run = source._store.run
        if grid is None:
            table = override_settings(run.settings.document, settings)
            return Run(run.system, run.grid, read_settings(table, run.system))
        source = run.document
    elif isinstance(source, Model):
        source = {"model": source}
    if isinstance(source, Mapping) and isinstance(source.get("model"), Model):
        source = {**source, "model": source["model"]._system.document}
    document, folder = read_document(source)
    if grid is not None:
        _keep_fixed_parameters(document)
        with located("grid"):
            document["grid"], folder = values.table(grid), Path()
    document["run"] = override_settings(document["run"], settings)
    return read_run(document, folder)
