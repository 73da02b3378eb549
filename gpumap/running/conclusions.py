"""The work that needs all cells at once, and so follows the last tile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpumap.advancing.stages import GoOn
from gpumap.errors import InputError
from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import Run
from gpumap.numerics.design import Arrays
from gpumap.observers.attractors.recorder import Attractors
from gpumap.results.journal import Journal
from gpumap.results.writer import Conclusion, journal_tiles


def _attractors() -> Any:
    from gpumap.running import attractors  # SciPy's trees are slow to import.

    return attractors


_CONCLUDERS: dict[type, Callable[[], Any]] = {Attractors: _attractors}
"""For a recorder, the module with its `NEEDED` arrays, its `conclude` and its `labels_of`."""


def concluders_of(run: Run) -> list[Any]:
    return [_CONCLUDERS[type(x)]() for x in run.settings.recorders if type(x) in _CONCLUDERS]


def _of_all_cells(run: Run, journal: Journal, names: tuple[str, ...]) -> Arrays:
    found: Arrays = {}
    for start, arrays, _ in journal_tiles(journal, run):
        for name in names:
            rows = arrays[name]
            if name not in found:
                found[name] = np.empty((cell_count(run.grid), *rows.shape[1:]), rows.dtype)
            found[name][start : start + len(rows)] = rows
    if (found["status"] < 0).any():
        raise InputError(f"a tile in {journal.folder} was damaged; run again to redo it")
    return found


def conclude(run: Run, journal: Journal, go_on: GoOn) -> Conclusion:
    whole = Conclusion({}, {})
    for module in concluders_of(run):
        own = module.conclude(run, _of_all_cells(run, journal, module.NEEDED), go_on)
        whole = Conclusion(whole.datasets | own.datasets, whole.tables | own.tables)
    return whole
