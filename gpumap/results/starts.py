"""What a model is told of a run's input, so that it can warn of it."""

import numpy as np

from gpumap.formula.result_traits import Starts
from gpumap.inputs.cells import cell_count, spread_ranks
from gpumap.inputs.runfile import Run
from gpumap.settings.values import texts_within

_CELLS_OF_LATTICE, _CELLS_OF_TABLE = 1024, 2**16


def starts_of(run: Run) -> Starts:
    grid = run.grid
    most = _CELLS_OF_TABLE if grid.lists_objects else _CELLS_OF_LATTICE
    indices = np.sort(spread_ranks(cell_count(grid), 0, most))
    derivation = grid.derivation
    return Starts(
        grid.cells(indices).parameters,
        lambda marks: grid.named_cells(indices[marks], len(indices)),
        {derivation.symbols[name]: x for name, x in derivation.formulas.items()},
        dict(texts_within({"model": run.system.document, "run": run.settings.document})),
        run.settings.t_start,
        run.settings.t_max,
    )
