"""The cells that a check looks at: what was stored for them, and what they give when run again."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpumap.advancing.side_runs import advance
from gpumap.errors import InputError
from gpumap.formula.system import Cells
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.results.reader import Store
from gpumap.running.check.comparisons import Comparisons
from gpumap.status import Status, Verdict

_NUDGE = {"double": 1e-9, "single": 1e-5}
"""A twin starts this share of each component's size away. It stands for the run's own errors."""
_FOLLOWS = 1e-3
"""An orbit is predictable if its twin ends within this share of its size."""
_RECORDED_TIMES = 8
"""A history is compared at about so many of its times."""


class Finding(NamedTuple):
    text: str
    remedy: str | None = None
    """Set if the result fails the trial."""


def rows_of(arrays: Arrays, chosen: np.ndarray) -> Arrays:
    return {name: rows[chosen] for name, rows in arrays.items()}


def _computed(run: Run, cells: Cells) -> Arrays:
    return advance(Job.of(run), cells, on_all_cores=True, announce=True).arrays


def _with_other_method(run: Run) -> Run:
    settings = run.settings
    changes: dict[str, Any] = {"precision": "double"}
    if method := settings.method:
        tolerance = settings.tolerance
        if method.accuracy_setting(settings).key != "tolerance":  # It had no say in the run.
            tolerance = min(tolerance, 1e-10)
        changes |= {
            "integrator": method.checked_by,
            "tolerance": max(min(tolerance / 100, 1e-10), min(tolerance / 2, 1e-14), 1e-16),
        }
    return run.with_settings(**changes)


class CheckedCells:
    def __init__(self, store: Store, wanted: int) -> None:
        self.store = store
        grid = store.run.grid
        every = store.run.settings.record_every
        stride = -(-len(store.job.history_times) // _RECORDED_TIMES)
        self.run = store.run.with_settings(
            backend="cpu", threads=None, record_every=every and every * stride
        )
        self.other = _with_other_method(self.run)
        indices = spread_indices(grid, wanted)
        self.count = len(indices)
        self.cells = grid.cells(indices)
        self.stored = self._read(indices, stride)
        grouped = [name for name, x in store.job.datasets.items() if x.needs_all_cells]
        self.labels = {name: self.stored.pop(name) for name in grouped}
        """The datasets that no single cell can give again."""
        if (self.stored["status"] == Status.UNFINISHED).any():
            raise InputError(f"{store.name} is unfinished; finish its run first")
        self.comparisons = self.comparisons_for(np.arange(self.count))
        self.again = _computed(self.other, self.cells)

    def _read(self, indices: np.ndarray, stride: int) -> Arrays:
        store = self.store
        last = len(self.store.job.history_times) - 1
        places = [tuple(map(int, np.unravel_index(i, store.run.grid.shape))) for i in indices]
        times = [*range(stride - 1, last, stride), last]
        found = {}
        for name, axes in store.dimensions.items():
            if axes[len(places[0]) :][-1:] == ("time",):
                found[name] = np.array([store.read(name, place)[..., times] for place in places])
            elif name not in store.carried:  # Those are the run's own input.
                found[name] = store.read_cells(name, places)
        return found

    def comparisons_for(self, chosen: np.ndarray) -> Comparisons:
        return Comparisons(Job.of(self.run), self.cells.take(chosen))

    @property
    def other_method(self) -> str:
        settings = self.other.settings
        method = f"by {settings.integrator} at tolerance {settings.tolerance:g}"
        where = "on the CPU" if self.run.system.is_map else method
        return f"{where}, in double precision" if self.run.settings.precision == "single" else where

    @property
    def more_accuracy(self) -> str:
        if self.run.settings.precision == "single":
            return 'use precision = "double"'
        return "run it again" if self.run.system.is_map else "lower run.tolerance or run.step"

    def compute(self, run: Run, chosen: np.ndarray, **changes: Any) -> Arrays:
        return _computed(run.with_settings(**changes), self.cells.take(chosen))

    def twins(self, chosen: np.ndarray, count: int, widest: float = 1.0) -> Arrays:
        """`count` nearby orbits of each chosen cell in turn, up to `widest` nudges away."""
        repeated = chosen.repeat(count)
        sizes = _NUDGE[self.run.settings.precision] * np.geomspace(1, widest, count)
        numbers = np.arange(len(repeated)) % count + count
        directions = np.cos(np.arange(1, self.run.system.size + 1)[:, None] * numbers)
        cells = self.cells.take(repeated)
        nudges = np.tile(sizes, len(chosen)) * directions * self.comparisons.sizes[repeated].T
        found = _computed(self.other, Cells(cells.states + nudges, cells.parameters))
        return found | {"initial_state": cells.states.T}

    @cached_property
    def repeated(self) -> Arrays:
        """The cells as the run's own method gives them now."""
        return _computed(self.run, self.cells)

    @cached_property
    def predictable(self) -> np.ndarray:
        """Only an orbit that its twin follows can be compared point by point. A trial may find
        more that are not."""
        stored = self.stored
        again = self.again
        twin = self.twins(np.arange(self.count), 1)
        steady = self.comparisons.fates(again) == self.comparisons.fates(twin)
        steady &= ~(self.comparisons.distances(twin, again) > _FOLLOWS)
        steady &= (again["status"] != Status.SATURATED) & (stored["status"] != Status.SATURATED)
        if verdict := self.store.own("verdict"):
            # An orbit on the border of chaos may be regular in one run and undecided in the other.
            pair = np.array([stored[verdict], again[verdict]])
            steady &= (pair[1] != Verdict.CHAOTIC) & ((pair[0] == pair[1]) | (pair < 0).any(axis=0))
        return np.asarray(steady)
