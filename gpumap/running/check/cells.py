"""The cells that a check looks at: what was stored for them, and what they give when run again."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays, rows_of
from gpumap.results.reader import Store
from gpumap.running.audit import for_repeats, has_reached_limit, history_stride
from gpumap.running.audit.changes import Change, changed_run, changes_for, remedy_for
from gpumap.running.audit.full_accuracy import extremes_of, full_run
from gpumap.running.audit.repeats import Repeats
from gpumap.status import Cause, Status


class CheckedCells(Repeats):
    """Its repeats keep the first vectors and the starts, so that every dataset can be compared."""

    def __init__(self, store: Store, wanted: int) -> None:
        self.store = store
        indices = spread_indices(store.run.grid, wanted)
        stored = self._read(indices, history_stride(store.job))
        if (stored["status"] == Status.UNFINISHED).any():
            raise InputError(f"{store.name} is unfinished; finish its run first")
        kept = np.flatnonzero(~has_reached_limit(store.job, stored))
        if not len(kept):
            raise InputError(f"these cells of {store.name} all ended at run.step_limit; raise it")
        stored = rows_of(stored, kept)
        grouped = [name for name, x in store.job.datasets.items() if x.needs_all_cells]
        self.labels = {name: stored.pop(name) for name in grouped}
        """The datasets that no single cell can give again."""
        run = for_repeats(store.run, threads=None)
        changes = [Change.PRECISION, Change.METHOD]
        super().__init__(run, run.grid.cells(indices[kept]), stored, changes)
        self.other = changed_run(run, changes)
        self.full = full_run(run)
        """Set for a result that has given up digits for speed."""

    @cached_property
    def audited(self) -> Repeats:
        """The same cells as the audit repeats them, but by the other integrator."""
        changes = changes_for(self.run, None if self.full else Change.METHOD)
        return Repeats(self.run, self.cells, self.stored, changes)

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

    def extremes(self) -> Arrays:
        """Return the indicators and outputs of the cells that span their ranges over the map."""
        store = self.store
        names = [x for x in (*store.settings.names, *store.settings.outputs) if x in self.stored]
        shapes = {name: self.stored[name].shape[1:] for name in names}
        blocks = store.blocks(max(sum(map(math.prod, shapes.values())), 1))
        parts = (
            {name: store.read(name, cells).reshape(-1, *x) for name, x in shapes.items()}
            for cells in blocks
        )
        return extremes_of(store.job, parts)

    @property
    def other_method(self) -> str:
        if self.full:
            return "at full accuracy"
        settings = self.other.settings
        method = f"by {settings.integrator} at tolerance {settings.tolerance:g}"
        where = "on the CPU" if self.run.system.is_map else method
        return f"{where}, in double precision" if self.run.settings.precision == "single" else where

    @property
    def more_accuracy(self) -> str:
        return remedy_for(Change.METHOD, self.run)

    def compute(self, run: Run, chosen: np.ndarray, **changes: Any) -> Arrays:
        return self.computed(Job.of(run.with_settings(**changes)), chosen)

    @cached_property
    def repeated(self) -> Arrays:
        """The cells as the run's own method gives them now."""
        return self.computed(self.job, np.arange(self.count))

    @cached_property
    def predictable(self) -> np.ndarray:
        """Marks the orbits that can be compared point by point. A trial may find more that
        cannot."""
        # Twins say nothing about a start that fails at once, and beside a pole they would crawl.
        is_followed = self._fails_at_once(self.stored) & self._fails_at_once(self.again)
        if len(others := np.flatnonzero(~is_followed)):
            is_followed[others] = self.is_followed(others)
        return np.asarray(self.may_be_predictable & is_followed)

    def _fails_at_once(self, arrays: Arrays) -> np.ndarray:
        causes = arrays.get(self.store.own("cause") or "", np.zeros(self.count))
        return np.asarray(causes == Cause.UNDEFINED_START)
