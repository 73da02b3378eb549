"""Estimates how long a run takes on this machine's CPU, from a bounded trial of its cells."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpumap.advancing.side_runs import Advanced, advance
from gpumap.cpu.engine import CpuEngine, usable_cores
from gpumap.cpu.machine_code import Build
from gpumap.cpu.rows import run_compiled
from gpumap.formula.rows import compiled_by
from gpumap.inputs.base_grid import Grid
from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.readout import read_out
from gpumap.jobs.records import new_records

_MOST_SECONDS = 1.0
"""The kernels get this long for one round of the trial."""
_ENOUGH_SECONDS = 0.2
"""A round that lasts this long tells the time. A shorter one is repeated with more orbits."""
_MOST_ORBITS = 4096


class Timing(NamedTuple):
    seconds: float
    """It is infinite if an orbit of the trial did not get anywhere."""
    orbits: int
    """Those of the trial."""
    share_covered: float
    """How much of the run's time its slowest orbit covered, or 1 if all ended."""
    threads: int
    build: Build


class _Round(NamedTuple):
    orbits: int
    seconds: float
    """What one thread needs to take them all to their ends."""
    share_covered: float


def _allowed_share(grid: Grid) -> float:
    count = cell_count(grid)
    if count <= _MOST_ORBITS:
        indices = np.arange(count)
    else:
        indices = np.random.default_rng(0).integers(count, size=_MOST_ORBITS)
    allowed = np.isfinite(grid.cells(indices).states).all(axis=0)
    return max(int(allowed.sum()), 1) / len(indices)


def _extrapolated(trial: Advanced) -> _Round:
    """The orbits of a first round run side by side, each in a lane that others take over later."""
    count = len(trial.has_ended)
    if trial.has_ended.all():
        return _Round(count, trial.kernel_seconds, 1.0)
    transient = trial.job.settings.transient
    shares = (trial.record.time[0] + transient) / (trial.job.stop + transient)
    under_way = shares[~trial.has_ended & (shares > 0)]
    if not len(under_way):
        return _Round(count, math.inf, 0.0)
    begun = len(under_way) + trial.has_ended.sum()
    seconds = trial.kernel_seconds * max((1 / under_way).sum() / begun, 1.0)
    return _Round(count, float(seconds), float(under_way.min()))


def _first_round(job: Job, grid: Grid, orbits: int) -> _Round:
    cells = allowed_cells(grid, orbits)
    trial = advance(job, cells, most_seconds=_MOST_SECONDS)
    if job.settings.transient and not trial.has_ended.all():
        # The motion alone is cheaper than what follows it, which the trial may not have reached.
        job = replace(job, settings=job.settings.replaced(transient=0.0, record_every=None))
        trial = advance(job, cells, most_seconds=_MOST_SECONDS)
    return _extrapolated(trial)


def _grown(job: Job, grid: Grid, last: _Round, most_orbits: int) -> _Round:
    """Repeat a short round with more orbits, which keep the lanes full as those of a run do."""
    while last.seconds < _ENOUGH_SECONDS and last.orbits < most_orbits:
        growth = min(2 * _ENOUGH_SECONDS / max(last.seconds, 1e-9), 16)
        cells = allowed_cells(grid, min(int(growth) * last.orbits, most_orbits))
        if cells.states.shape[1] <= last.orbits:
            break
        trial = advance(job, cells, most_seconds=2 * _MOST_SECONDS)
        if not trial.has_ended.all():  # It has met orbits that are far slower.
            slow = _extrapolated(trial)
            begun = int((trial.has_ended | (trial.record.time[0] > -job.settings.transient)).sum())
            return slow._replace(orbits=max(begun, 1))
        last = _extrapolated(trial)
    return last


@compiled_by(run_compiled)
def _host_seconds(job: Job, grid: Grid, orbits: int) -> float:
    """Return what the host spends on one cell, to start its record and to read it out."""
    orbits = min(orbits, cell_count(grid))
    indices = np.linspace(0, cell_count(grid) - 1, orbits).astype(int)

    def once() -> float:
        began = time.perf_counter()
        cells = grid.cells(indices)
        read_out(job, cells, new_records(job, cells))
        return time.perf_counter() - began

    return min(once(), once()) / orbits  # The first may compile.


def estimate_time(run: Run, cells_left: int) -> Timing:
    job = Job.of(run)
    engine = CpuEngine(job, cell_count(run.grid))
    orbits = cells_left * _allowed_share(run.grid)
    threads = max(min(engine.workers, usable_cores(), math.ceil(orbits / engine.width)), 1)
    most_orbits = min(_MOST_ORBITS, engine.largest_tile)

    def builds() -> list[Build]:
        return [x.build for x in engine.builds.values()]

    def whole(trial: _Round) -> float:
        return trial.seconds * max(orbits / trial.orbits / threads, min(orbits / trial.orbits, 1))

    # A run leaves the quick build as soon as that pays. So does the trial, and then begins again.
    timed_builds = None
    while builds() != timed_builds:
        timed_builds = builds()
        first = _first_round(job, run.grid, min(engine.width, most_orbits))
        trial = _grown(job, run.grid, first, most_orbits)
        for own in engine.builds.values():
            own.kernel(seconds_foreseen=whole(trial))
    host = cells_left * _host_seconds(job, run.grid, most_orbits) / threads
    return Timing(whole(trial) + host, trial.orbits, trial.share_covered, threads, builds()[0])
