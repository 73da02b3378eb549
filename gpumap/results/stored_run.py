"""The run that a result file or a journal describes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpumap.inputs.grid import StateList
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run, make_run, read_run
from gpumap.inputs.toml import parse_toml


def stored_run(text: str, states: Callable[[], np.ndarray], first_format: int) -> Run:
    """`states` gives the rows of a long table, whose file may be gone."""
    document = parse_toml(text)
    if "file" not in document["grid"]:
        return replace(read_run(document), first_format=first_format)
    system = read_system(document["model"])
    grid = StateList(system, states(), Path(document["grid"]["file"]))
    return replace(make_run(system, grid, document["run"]), first_format=first_format)
