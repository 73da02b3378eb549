"""Some cells of a result: what was stored for them, and what they give when they are repeated."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.comparisons import Comparisons
from gpumap.jobs.job import Job
from gpumap.jobs.work import LANES
from gpumap.numerics.design import Arrays, rows_of
from gpumap.running.audit.budget import Budget
from gpumap.running.audit.changes import Change, changed_job
from gpumap.status import Status, Verdict

ROUNDING = 1e-13
"""A repeated start is moved by this share of itself. That is a few hundred units of its last digit,
so that the first steps do not round it away."""
NUDGE = {"double": 1e-9, "single": 1e-5}
"""A twin starts this share of each component's size away. It stands for the run's own errors."""
_FOLLOWS = 1e-3
"""An orbit is predictable if its twin ends within this share of its size."""
_MORE_TWINS = 6
"""A cell that differs is excused if one of this many further twins differs too."""
_SHARE_OF_CELL = 1e-4
"""A start is on the edge of a field's data if it is within this share of a cell from it."""
_OVERRUN = 4
"""Repeats are given up when they take this many times the work that was foreseen."""


class Finding(NamedTuple):
    text: str
    remedy: str | None = None
    """Set if the result fails the trial."""


class Bound(NamedTuple):
    budget: Budget
    steps: np.ndarray
    """How many each cell took in the run."""


@dataclass
class Repeats:
    run: Run
    """It is the stored one, on the CPU."""
    cells: Cells
    stored: Arrays
    changes: list[Change]
    """A repeat makes all of these at once."""
    bound: Bound | None = None
    go_on: GoOn = lambda: True
    unsettled: set[int] = field(default_factory=set)
    """The cells that differ, and that the budget did not let it follow up."""

    @property
    def count(self) -> int:
        return len(self.stored["status"])

    @cached_property
    def job(self) -> Job:
        return Job.of(self.run)

    @cached_property
    def changed(self) -> Job:
        return changed_job(self.run, self.changes)

    @cached_property
    def comparisons(self) -> Comparisons:
        return self.comparisons_for(np.arange(self.count))

    def comparisons_for(self, chosen: np.ndarray) -> Comparisons:
        return Comparisons(self.job, self.cells.take(chosen))

    def verdicts(self, arrays: Arrays) -> np.ndarray:
        none = np.full(len(arrays["status"]), Verdict.NONE)
        has_verdict = self.job.has_verdict and self.job.design.vectors
        return arrays[self.job.own_name("verdict")] if has_verdict else none

    def affordable(self, chosen: np.ndarray, orbits_each: int) -> np.ndarray:
        """Return the cells for which the budget has so many more orbits."""
        if not self.bound:
            return chosen
        paid = self.bound.budget.affordable(self.bound.steps[chosen].repeat(orbits_each), 1.0)
        return chosen[np.bincount(paid // orbits_each, minlength=len(chosen)) == orbits_each]

    def computed(self, job: Job, chosen: np.ndarray, shifts: np.ndarray | float = 0.0) -> Arrays:
        """Follow these cells from starts that are shifted so. An orbit that overruns the bound
        comes back as unfinished."""
        most_steps = None
        if self.bound:
            cost = self.bound.budget.cost(self.bound.steps[chosen])
            self.bound.budget.left -= cost
            longest = self.bound.steps.max()  # A repeat may go on where its cell has ended early.
            most_steps = (
                int(_OVERRUN * max(cost * LANES / max(len(chosen), LANES), longest)) + 2**12
            )
        cells = self.cells.take(chosen)
        moved = Cells(cells.states + shifts, cells.parameters)
        found = advance(
            job,
            moved,
            most_steps=most_steps,
            go_on=self.go_on,
            on_all_cores=True,
            announce=not self.bound,
        )
        return found.arrays | {"initial_state": cells.states.T}

    def stretched(self, chosen: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        """Return shifts in proportion to the starts. They keep a start on its axis, its diagonal
        or its plane of symmetry, where no rounding would take it off."""
        return np.asarray((self.cells.states * ~self._is_at_edge)[:, chosen] * shares)

    @cached_property
    def _is_at_edge(self) -> np.ndarray:
        """Mark the components that lie on the edge of a field's data. A map of the whole domain
        has such starts, and to move them out of it would prove nothing."""
        start = self.comparisons.start
        events = start.equations.events
        found = np.zeros(start.state.shape, bool)
        for index, width in start.equations.cell_sizes.items() if events else ():
            for side in (-1, 1):
                beside = start.state.copy()
                beside[index] += side * _SHARE_OF_CELL * width
                found[index] |= (start.evaluate(events, state=beside) > 0).any(axis=0)
        return found

    def moved(self, chosen: np.ndarray, shares: np.ndarray | float = ROUNDING) -> np.ndarray:
        """Return the shifts of Change.START. A cell that is called chaotic leaves its axis too, as
        chaos would not end there, while the mere instability of that axis does."""
        is_zero = self.cells.states[:, chosen] == 0
        leaves = is_zero & (self.verdicts(self.stored)[chosen] == Verdict.CHAOTIC)
        return self.stretched(chosen, shares) + leaves * self.comparisons.sizes[chosen].T * shares

    def repeated_with(self, changes: Collection[Change], chosen: np.ndarray) -> Arrays:
        shifts = self.moved(chosen) if Change.START in changes else 0.0
        return self.computed(changed_job(self.run, changes), chosen, shifts)

    @cached_property
    def again(self) -> Arrays:
        return self.repeated_with(self.changes, np.arange(self.count))

    def twins(self, chosen: np.ndarray, count: int, widest: float = 1.0) -> Arrays:
        """`count` nearby orbits of each chosen cell in turn, up to `widest` nudges away."""
        repeated = chosen.repeat(count)
        sizes = NUDGE[self.run.settings.precision] * np.geomspace(1, widest, count)
        numbers = np.arange(len(repeated)) % count + count
        directions = np.cos(np.arange(1, self.run.system.size + 1)[:, None] * numbers)
        nudges = np.tile(sizes, len(chosen)) * directions * self.comparisons.sizes[repeated].T
        return self.computed(self.changed, repeated, nudges)

    @property
    def may_be_predictable(self) -> np.ndarray:
        """Mark the cells that have run their course both times, with no sign of chaos."""
        statuses = np.array([self.stored["status"], self.again["status"]])
        stored, again = self.verdicts(self.stored), self.verdicts(self.again)
        # An orbit on the border of chaos may be regular in one run and undecided in the other.
        is_calm = (again != Verdict.CHAOTIC) & ((stored == again) | (np.minimum(stored, again) < 0))
        is_cut_short = np.isin(statuses, (Status.SATURATED, Status.UNFINISHED)).any(axis=0)
        return np.asarray(is_calm & ~is_cut_short)

    def is_followed(self, chosen: np.ndarray) -> np.ndarray:
        """Only an orbit that its twin follows can be compared point by point."""
        comparisons = self.comparisons_for(chosen)
        twin = self.twins(chosen, 1)
        again = rows_of(self.again, chosen)
        has_same_fate = comparisons.fates(again) == comparisons.fates(twin)
        return np.asarray(has_same_fate & ~(comparisons.distances(twin, again) > _FOLLOWS))

    def is_firm(self, chosen: np.ndarray, names: Collection[str]) -> np.ndarray:
        """Tell whether further twins agree too. After a chaotic transient, the first may have
        agreed by chance."""
        repeated = chosen.repeat(_MORE_TWINS)
        twins = self.twins(chosen, _MORE_TWINS)
        again = rows_of(self.again, repeated)
        by_name = self.comparisons_for(repeated).by_name
        strays = np.any([by_name[name].differ(twins, again) for name in names], axis=0)
        return np.asarray(~strays.reshape(-1, _MORE_TWINS).any(axis=1))

    def unexplained(self, suspects: np.ndarray, names: Collection[str]) -> np.ndarray:
        """Return those of the suspects that are predictable, which chaos does not explain."""
        paid = self.affordable(suspects, 1)
        self.unsettled.update(np.setdiff1d(suspects, paid).tolist())
        followed = paid[self.is_followed(paid)] if len(paid) else paid
        return followed[self.is_firm(followed, names)] if len(followed) else followed
