"""Whether cheaper settings draw the same map as full accuracy does, on a sample of the cells.

The trial, the audit and `check` all ask this. A cell that differs is excused if a tiny change of
its start changes it at full accuracy too. All the excused cells together must show no trend.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpumap.formula.system import Cells
from gpumap.jobs.comparisons import Comparisons
from gpumap.jobs.job import Job
from gpumap.jobs.work import LANES
from gpumap.numerics.comparison import Comparison, as_columns
from gpumap.numerics.design import Arrays, rows_of
from gpumap.numerics.statistics import is_shifted
from gpumap.observers.indicators.base import Indicator
from gpumap.status import Status, Verdict

MOST_CHANGED = 0.01
"""The share of the cells that may differ beyond those that are excused."""
OUTPUT_SHARE, INDICATOR_SHARE = 1e-3, 0.02
"""A predictable orbit's values agree within these shares of their range over the map."""
_NUDGES = (1e-7, -2e-7, 3e-7, -1e-7)
"""Twins start these shares of each component's size away. Float32 rounds a start by as much."""
_TWIN_MARGIN = 0.25
"""A cell is not predictable if a twin moves a value by this share of its bound."""
_ASTRAY = 0.1
"""Nor is it if a twin ends this share of its size away."""
_MOST_COLUMNS = 8
Compute = Callable[[Job, Cells], Arrays]


class _Change(IntEnum):
    """A cell's change is excused if a twin shows one that is at least as large."""

    NONE = 0
    VALUE = 1
    FATE = 2
    """Also one of the verdict, or for a twin an end far away."""


class Changes(NamedTuple):
    cells: np.ndarray
    """Those that differ without a known excuse. Twins are tried until the outcome is sure."""
    names: list[str]
    """The datasets in which they do."""
    shifted: list[str]
    """The datasets in which the sensitive cells show a trend."""


def extreme_cells(job: Job, arrays: Arrays, each: int = 1) -> np.ndarray:
    """Return the cells with the least and the greatest values of each indicator and output."""
    found: set[int] = set()
    for name in (*job.settings.names, *job.settings.outputs):
        if name in arrays and len(arrays[name]):
            columns = as_columns(arrays[name])[:, :_MOST_COLUMNS]
            is_finite = np.isfinite(columns)
            for sign in (1, -1):
                order = np.where(is_finite, sign * columns, np.inf).argsort(axis=0, kind="stable")
                found.update(order[:each].ravel().tolist())
    return np.array(sorted(found), int)


class SameMap:
    def __init__(self, job: Job, cells: Cells, full: Arrays, compute: Compute) -> None:
        """`full` is what the job, which has full accuracy, gives for the cells."""
        self.extremes: list[Arrays] = []
        """Further cells of the map, which widen the ranges of its values."""
        self.job = job
        self.cells = cells
        self.full = full
        self.count = len(full["status"])
        self._compute = compute
        self._comparisons = Comparisons(job, cells)
        self._sensitivity = np.full(self.count, _Change.NONE)
        """The worst that a twin of each cell has shown."""
        self._twins_made = np.zeros(self.count, int)

    def _verdicts(self, arrays: Arrays) -> np.ndarray:
        none = np.full(len(arrays["status"]), Verdict.NONE)
        return arrays.get(self.job.own_name("verdict"), none)

    def _within_range(self, name: str, share: float) -> Comparison:
        dataset = self.job.datasets[name]
        own = self._comparisons.by_name[name]

        def columns(arrays: Arrays) -> np.ndarray:
            values = own.columns(arrays)
            is_drawn_so = dataset.logarithmic and not dataset.may_be_negative
            return np.log10(values) if is_drawn_so else values

        values = np.concatenate([columns(x) for x in (self.full, *self.extremes) if name in x])
        finite = np.isfinite(values)
        # The early part of a history has next to no range of its own.
        axis = None if "time" in dataset.axes else 0
        top = values.max(axis, initial=-np.inf, where=finite)
        span = np.nan_to_num(top - values.min(axis, initial=np.inf, where=finite), neginf=0.0)
        return Comparison(columns, lambda a, b: abs(a - b) > share * span)

    def _bounds(self, comparisons: Comparisons, margin: float) -> dict[str, Comparison]:
        """Return how the values of predictable orbits are compared."""
        job = self.job
        outputs = job.settings.outputs  # An output's history has the same label.
        shares = {name: OUTPUT_SHARE for name, x in job.datasets.items() if x.label in outputs}
        for feature in (x for x in job.features if isinstance(x, Indicator)):
            for name, dataset in feature.report.datasets(job.settings, job.design).items():
                shares[job.name_in_result(name, dataset)] = INDICATOR_SHARE
        found = {
            name: self._within_range(name, margin * shares[name]) if name in shares else x
            for name, x in comparisons.by_name.items()
            if name in self.full and name != "initial_state"
        }
        # A phase may drift and change no map, unless the last state is what the run is about.
        tells_more = job.design.vectors or job.system.events or job.settings.outputs
        if tells_more and not any(x.needs_all_cells for x in job.datasets.values()):
            del found["final_state"]
        return found

    def _differences(self, chosen: np.ndarray, other: Arrays, margin: float) -> Arrays:
        full = rows_of(self.full, chosen)
        verdicts = np.array([self._verdicts(full), self._verdicts(other)])
        is_chaotic = (verdicts == Verdict.CHAOTIC).any(axis=0)
        is_calm = ~is_chaotic & (full["status"] != Status.SATURATED)
        found = {"the verdict": is_chaotic & (verdicts == Verdict.REGULAR).any(axis=0)}
        cause = self.job.own_name("cause")
        if cause in full:
            found[cause] = full[cause] != other[cause]
        for name, x in self._bounds(Comparisons(self.job, self.cells.take(chosen)), margin).items():
            if x.is_code:
                found[name] = (
                    np.nan_to_num(x.columns(full)) != np.nan_to_num(x.columns(other))
                ).any(axis=1)
            else:
                found[name] = is_calm & x.differ(other, full)
        return found

    def _largest(self, differences: Arrays) -> np.ndarray:
        by_name = self._comparisons.by_name
        sizes = [
            cells
            * (_Change.VALUE if name in by_name and not by_name[name].is_code else _Change.FATE)
            for name, cells in differences.items()
        ]
        return np.asarray(np.max(sizes, axis=0))

    @cached_property
    def _directions(self) -> np.ndarray:
        """A component that is zero stays so, as no method would take it off its axis."""
        states = self.cells.states
        signs = np.cos(np.arange(1, len(states) + 1))[:, None]
        return np.asarray(signs * np.minimum(self._comparisons.sizes.T, 10 * abs(states)))

    def _is_open(self, chosen: np.ndarray, changes: np.ndarray) -> np.ndarray:
        return np.asarray(
            (self._sensitivity[chosen] < changes) & (self._twins_made[chosen] < len(_NUDGES))
        )

    def _follow_twins(self, suspects: np.ndarray, changes: np.ndarray) -> None:
        """Give each of these cells twins, until one excuses its change."""
        while len(chosen := suspects[self._is_open(suspects, changes)]):
            # Few cells would leave lanes idle, so they get several twins at once.
            made = self._twins_made[chosen]
            each = np.minimum(max(LANES // len(chosen), 1), len(_NUDGES) - made)
            repeated = chosen.repeat(each)
            numbers = np.concatenate([np.arange(x, x + n) for x, n in zip(made, each)])
            cells = self.cells.take(repeated)
            shifts = np.array(_NUDGES)[numbers] * self._directions[:, repeated]
            twins = self._compute(self.job, Cells(cells.states + shifts, cells.parameters))
            found = self._largest(self._differences(repeated, twins, _TWIN_MARGIN))
            distances = Comparisons(self.job, cells).distances(twins, rows_of(self.full, repeated))
            found[distances > _ASTRAY] = _Change.FATE
            np.maximum.at(self._sensitivity, repeated, found)
            self._twins_made[chosen] += each

    def _shifted(self, chosen: np.ndarray, cheap: Arrays) -> list[str]:
        """Chaos changes single cells at random, and so as many one way as the other."""
        full = rows_of(self.full, chosen)
        verdict = Comparison(
            lambda x: 1.0 * (self._verdicts(x)[:, None] == Verdict.CHAOTIC), np.not_equal
        )
        bounds = self._bounds(Comparisons(self.job, self.cells.take(chosen)), 1.0)
        bounds.pop("final_state", None)
        found = []
        for name, x in (bounds | {"the verdict": verdict}).items():
            a, b = x.columns(cheap), x.columns(full)
            if is_shifted(a, b, x.apart(a, b) & x.apart(b, a)):
                found.append(name)
        return found

    def changes(
        self, chosen: np.ndarray, cheap: Arrays, allowed: int, margin: float = 1.0
    ) -> Changes:
        """Compare the `cheap` results of these cells, with `margin` times the bounds on values."""
        if shifted := self._shifted(chosen, cheap):
            return Changes(chosen[:0], [], shifted)
        found = self._differences(chosen, cheap, margin)
        sizes = self._largest(found)
        suspects = np.flatnonzero(sizes)
        # Twins are costly, so those suspects go first that are least likely to be excused.
        is_regular = self._verdicts(self.full)[chosen[suspects]] == Verdict.REGULAR
        is_open = self._is_open(chosen[suspects], sizes[suspects])
        suspects = suspects[np.lexsort([~is_regular, is_open])]
        ends = (~is_open).sum() + np.array([0, *(2 << np.arange(24))])
        changed = suspects[:0]
        untried = suspects
        for lot in filter(len, np.split(suspects, ends)):
            if len(changed) + len(untried) <= allowed:  # No twin could change the outcome.
                changed = np.append(changed, untried)
                break
            self._follow_twins(chosen[lot], sizes[lot])
            changed = np.append(changed, lot[self._sensitivity[chosen[lot]] < sizes[lot]])
            untried = untried[len(lot) :]
            if len(changed) > allowed:
                break
        return Changes(
            chosen[changed], [x for x, cells in found.items() if cells[changed].any()], []
        )
