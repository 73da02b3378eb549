"""The states along one orbit, closely enough spaced to draw it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.records import model_at
from gpumap.observers.indicators.values import HISTORY
from gpumap.settings.common import MAX_HISTORY
from gpumap.status import Status

_POINTS_PER_TIMESCALE = 8
_PILOT_POINTS = 500
_MAX_NUMBERS = 6 * 10**6


class Trajectory(NamedTuple):
    job: Job
    times: np.ndarray
    """The times since the orbit's very start, before any transient."""
    states: np.ndarray
    """One column a time."""


def _follow(run: Run, spacing: float, points: int, go_on: GoOn) -> Trajectory:
    settings = run.settings
    is_whole = points * spacing >= settings.duration
    t_max = settings.t_max if is_whole else settings.t_start + settings.direction * points * spacing
    run = run.with_settings(t_max=t_max, dt=spacing, record_every=spacing)
    job = Job(run.system, run.settings, trajectory=True)
    cells = run.grid.cells(np.arange(1))
    record = advance(job, cells, go_on=go_on).record
    end = record.time[0, 0]
    before = job.recorded_times < end
    times: list[ArrayLike] = [[0.0], job.recorded_times[before]]
    states = [cells.states, record[HISTORY].reshape(-1, run.system.size)[before].T]
    if record.status[0, 0] != Status.FAILED and end > 0:
        times.append([end])
        states.append(record.last_state)
    return Trajectory(job, np.concatenate(times), np.concatenate(states, axis=1))


def trajectory_of(run: Run, go_on: GoOn) -> Trajectory:
    """Follow the orbit up to t_max, or as far as a million points reach. The run has one orbit,
    and nothing left open."""
    run = run.without_recorders(indicators=[], record_every=None, transient=0, precision="double")
    points = min(MAX_HISTORY - 1, _MAX_NUMBERS // run.system.size)
    if run.system.is_map:
        return _follow(run, 1, points, go_on)
    span = run.settings.span
    pilot = _follow(run, span, _PILOT_POINTS, go_on)
    with np.errstate(all="ignore"):
        parameters = run.grid.cells(np.zeros(len(pilot.times), int)).parameters
        model = model_at(pilot.job, Cells(pilot.states, parameters), pilot.times)
        timescale = np.quantile((1 / model.pace).clip(max=span), 0.25)
    return _follow(run, span / np.ceil(_POINTS_PER_TIMESCALE * span / timescale), points, go_on)
