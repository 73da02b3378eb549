"""What a model is told of a run's input, so that it can warn of it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpumap.formula.result_traits import Starts
from gpumap.inputs.cells import cell_count, spread_ranks
from gpumap.inputs.runfile import Run

_CELLS_OF_LATTICE, _CELLS_OF_TABLE = 1024, 2**16


def _texts(value: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, Mapping | list):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _texts(item, f"{key}.{name}")


def starts_of(run: Run) -> Starts:
    grid = run.grid
    most = _CELLS_OF_TABLE if grid.lists_objects else _CELLS_OF_LATTICE
    indices = np.sort(spread_ranks(cell_count(grid), 0, most))
    derivation = grid.derivation
    return Starts(
        grid.cells(indices).parameters,
        lambda marks: grid.named_cells(indices[marks], len(indices)),
        {derivation.symbols[name]: x for name, x in derivation.formulas.items()},
        dict([*_texts(run.system.document, "model"), *_texts(run.settings.document, "run")]),
        run.settings.t_start,
        run.settings.t_max,
    )
