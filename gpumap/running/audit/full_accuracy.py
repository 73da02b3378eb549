"""Holds a result of accuracy = "map" against the same cells at full accuracy."""

import math
from collections.abc import Iterable

import numpy as np

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays, rows_of
from gpumap.planning.choosing import choose_all
from gpumap.planning.map_accuracy.candidates import at_full_accuracy, keys_of_method
from gpumap.planning.map_accuracy.same_map import MOST_CHANGED, SameMap, extreme_cells
from gpumap.running.audit.repeats import Finding
from gpumap.wording import counted

_CHANCE_OF_ALARM = 0.01
"""A map that just keeps the bounds is refused with about this probability."""
_REMEDY = 'run it anew with accuracy = "map", which then chooses again, or with "full"'


def full_run(run: Run) -> Run | None:
    """Return the run at full accuracy, or None if it has that already."""
    if run.settings.accuracy != "map":
        return None
    full = choose_all(at_full_accuracy(run), "cpu").run
    is_same = all(full.settings.by_key[x] == run.settings.by_key[x] for x in keys_of_method())
    return None if is_same else full


def extremes_of(job: Job, parts: Iterable[Arrays]) -> Arrays:
    """Return the few cells of these parts of a map that span the ranges of its values."""
    kept = [rows_of(x, extreme_cells(job, x)) for x in parts]
    return {name: np.concatenate([x[name] for x in kept]) for name in kept[-1]}


def _allowed(cells: int) -> int:
    """Return how many of so many cells may differ by chance, if the map keeps the bounds."""
    mean = MOST_CHANGED * cells
    count, term = 0, math.exp(-mean)
    total = term
    while total < 1 - _CHANCE_OF_ALARM and term > 0:
        count += 1
        term *= mean / count
        total += term
    return count or math.ceil(1.2 * mean)


def against_full(
    full: Run, cells: Cells, stored: Arrays, extremes: list[Arrays], go_on: GoOn = lambda: True
) -> Finding:
    """`extremes` has the cells with the map's least and greatest values."""

    def compute(job: Job, own: Cells) -> Arrays:
        found = advance(job, own, go_on=go_on, on_all_cores=True).arrays
        return {name: rows for name, rows in found.items() if name in stored}

    job = Job.of(full)
    count = len(stored["status"])
    allowed = _allowed(count)
    same_map = SameMap(job, cells, compute(job, cells), compute)
    same_map.extremes = extremes
    changes = same_map.changes(np.arange(count), stored, allowed)
    sample = counted(count, "[cell|cells]")
    if changes.shifted:
        return Finding(
            f"at full accuracy, {', '.join(changes.shifted)} shifted one way among {sample}",
            _REMEDY,
        )
    changed = len(changes.cells)
    if changed > allowed:
        names = ", ".join(changes.names)
        return Finding(
            f"at full accuracy, {names} changed in {changed:,} or more of {sample}", _REMEDY
        )
    return Finding(f"at full accuracy, {sample} keep the bounds of the same map")
