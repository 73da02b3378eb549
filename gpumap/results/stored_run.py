"""The run that a result file or a journal describes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from gpumap.inputs.grid import StateList
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run, read_run
from gpumap.inputs.settings import read_settings
from gpumap.inputs.toml import parse_toml


def stored_run(text: str, states: Callable[[], np.ndarray]) -> Run:
    """`states` gives the rows of a long table, whose file may be gone."""
    document = parse_toml(text)
    if "file" not in document["grid"]:
        return read_run(document)
    system = read_system(document["model"])
    grid = StateList(system, states(), Path(document["grid"]["file"]))
    return Run(system, grid, read_settings(document["run"], system))
