"""Estimates how long a run takes on this machine's CPU, from a bounded trial of its cells."""

import math
import time
from collections.abc import Iterator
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
_FEWEST_FOR_LANE = 8
"""With fewer orbits for each, lanes would wait for the slowest orbit, as in a run they do not."""
_MOST_ORBITS = 4096


class Timing(NamedTuple):
    seconds: float
    """It is infinite if an orbit of the trial did not get anywhere."""
    orbits: int
    """Those of the trial."""
    share_covered: float
    """How much of their way its orbits covered, or 1 if all ended."""
    threads: int
    build: Build


class _Round(NamedTuple):
    orbits: int
    seconds: float
    """What one thread needs to take them all to their ends."""
    share_covered: float
    slowest: float
    """The seconds of its slowest orbit, if that was cut short. No lane or thread can share them."""


def _allowed_share(grid: Grid) -> float:
    count = cell_count(grid)
    if count <= _MOST_ORBITS:
        indices = np.arange(count)
    else:
        indices = np.random.default_rng(0).integers(count, size=_MOST_ORBITS)
    allowed = np.isfinite(grid.cells(indices).states).all(axis=0)
    return max(int(allowed.sum()), 1) / len(indices)


def _extrapolated(trial: Advanced, lanes: int) -> _Round:
    ended = trial.has_ended
    if ended.all():
        return _Round(len(ended), trial.kernel_seconds, 1.0, 0.0)
    record = trial.record
    transient = trial.job.settings.transient
    # An orbit that crawls may not have reached its first sample.
    reached = np.fmax(record.time[0], record.anchor[0] + record.elapsed[0])
    shares = (reached + transient) / (trial.job.stop + transient)
    under_way = shares[~ended & (shares > 0)]
    if not len(under_way):
        return _Round(len(ended), math.inf, 0.0, math.inf)
    begun = len(under_way) + int(ended.sum())
    if len(under_way) > lanes or (begun < len(ended) and ended.any()):
        # The lanes were full throughout, and an orbit that has not got far may have been waiting.
        covered = shares[ended].sum() + under_way.sum()
        wanted = shares[ended].sum() + len(under_way)
        seconds = float(trial.kernel_seconds * wanted / covered)
        return _Round(begun, seconds, float(covered / wanted), 0.0)
    needed = trial.kernel_seconds / under_way
    seconds = max(float(needed.sum()) / min(lanes, begun), trial.kernel_seconds)
    return _Round(begun, seconds, float(under_way.mean()), float(needed.max()))


def _first_round(job: Job, grid: Grid, lanes: int) -> _Round:
    cells = allowed_cells(grid, lanes)
    trial = advance(job, cells, most_seconds=_MOST_SECONDS)
    if job.settings.transient and not trial.has_ended.all():
        # The motion alone is cheaper than what follows it, which the trial may not have reached.
        job = replace(job, settings=job.settings.replaced(transient=0.0, record_every=None))
        trial = advance(job, cells, most_seconds=_MOST_SECONDS)
    return _extrapolated(trial, lanes)


def _rounds(job: Job, grid: Grid, lanes: int, most_orbits: int) -> Iterator[_Round]:
    """Each has more orbits than the one before, until one tells the time."""
    last = _first_round(job, grid, lanes)
    yield last
    while last.share_covered == 1:
        if last.seconds < _ENOUGH_SECONDS:
            growth = int(min(2 * _ENOUGH_SECONDS / max(last.seconds, 1e-9), 16))
        elif last.orbits < _FEWEST_FOR_LANE * lanes:
            growth = 2
        else:
            return
        wanted = max(growth * last.orbits, 2 * _FEWEST_FOR_LANE * lanes)
        cells = allowed_cells(grid, min(wanted, most_orbits))
        if cells.states.shape[1] <= last.orbits:
            return
        last = _extrapolated(advance(job, cells, most_seconds=2 * _MOST_SECONDS), lanes)
        yield last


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
        if not orbits:
            return 0.0
        rounds = orbits / trial.orbits
        # Threads do not shorten a single round.
        return max(trial.seconds * max(rounds / threads, min(rounds, 1)), trial.slowest)

    # A run leaves the quick build as soon as that pays. So does the trial, and then begins again.
    timed_builds = None
    while builds() != timed_builds:
        timed_builds = builds()
        for trial in _rounds(job, run.grid, min(engine.width, most_orbits), most_orbits):
            for own in engine.builds.values():
                own.kernel(seconds_foreseen=whole(trial))
            if builds() != timed_builds:
                break
    host = cells_left * _host_seconds(job, run.grid, most_orbits) / threads
    return Timing(whole(trial) + host, trial.orbits, trial.share_covered, threads, builds()[0])
