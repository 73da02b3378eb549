"""Short trial runs on the CPU, which find the orbits' time scale and sizes."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpumap.advancing.side_runs import Advanced, advance
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.system import Cells
from gpumap.hybrid import resets
from gpumap.inputs.cells import allowed_cells, spread_indices
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import NO_RECORDERS
from gpumap.integrators.fixed_step import STEP
from gpumap.jobs.first_vectors import ILL_MATCHED, mismatch
from gpumap.jobs.job import Job
from gpumap.numerics.feature import Changes
from gpumap.numerics.record import Record
from gpumap.numerics.situation import TimeScales, Trial
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.numerics.stiffness import stiff_decay_rates
from gpumap.observers.phase_rounding import LARGEST_PHASE, drifts
from gpumap.observers.poles import off_poles, without_polar
from gpumap.observers.step_limit import STEPS_TAKEN
from gpumap.settings.choice import Choice
from gpumap.settings.common import round_below
from gpumap.status import Status

ORBITS = 64
"""A trial run follows this many orbits. Only medians are taken of them, so few suffice."""
_TIME_SCALES = 37
"""A trial run lasts this many time scales, which is about six periods."""
_MOST_STEPS = 4000
"""It ends after this many steps, should the guess of the time scale be far too long."""
_FASTEST_FOR_UNIT_DT, _SLOWEST_FOR_UNIT_DT = 1 / 3, 300
"""The time scales for which dt stays 1. At the first, there are two samples in a period."""
_MOST_UNIT_SAMPLES = 1e5
"""Slower orbits keep dt = 1 too, in a run that is no longer than this."""
_MOST_TRIAL_SAMPLES = 100_000
"""A feature's trial has at most this many samples in its transient, and as many after it."""
_MOST_TRIAL_STEPS = 250_000
"""It ends after this many steps for an average orbit, should the orbits crawl."""
_STEPS_TO_STIFFNESS = 2000
"""A flow may become stiff only after a while, so it is followed for so many steps."""
_STIFF_ORBITS, _STIFF_STEPS = 16, 30_000
"""A stiff method may spend 10,000 steps on the first fast decay, which it follows to 1e-300."""
_STIFF_STEPS_IN_RADIAN, _FEWEST_STIFF_SAMPLES = 3.0, 1000
"""A stiff flow's time scale is so many of its mean steps, but leaves the run so many samples."""
_MOTION_ALONE: Changes = {
    **dict.fromkeys(("record_every", "scales", "threads", "sampling")),
    "indicators": (),
    **NO_RECORDERS,
    "outputs": {},
    "transient": 0.0,
    "precision": "double",
    "tolerance": 1e-9,
}


class Stiffness(NamedTuple):
    are_stiff: np.ndarray
    """Marks the orbits whose explicit steps are held short by a fast decay."""
    mean_steps: np.ndarray


class Pilot:
    """Follows a few orbits for a short time.

    What it finds avoids depending on t_max, so that `extend` gives the same as a longer run.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.settings = run.settings
        cells = run.grid.cells(np.resize(spread_indices(run.grid, ORBITS), ORBITS))
        self.cells = without_polar(run.system, cells)

    def _start(self, cells: Cells, time: float | np.ndarray) -> Snapshot:
        system = self.run.system
        return snapshot(system, off_poles(system, cells), time, self.settings.direction)

    @cached_property
    def _first(self) -> Snapshot:
        return self._start(self.cells, self.settings.t_start)

    def _motion(self, duration: float, method: str = "dopri8", **changes: Any) -> Job:
        settings = self.settings
        is_map = self.run.system.is_map
        times = {
            "t_max": settings.t_start + settings.direction * duration,
            "dt": 1.0 if is_map else duration,
        }
        # With a limit in every trial of a flow, they all share one kernel.
        changes = _MOTION_ALONE | times | ({} if is_map else {"step_limit": 1e15}) | changes
        return Job(self.run.system, settings.by_method("auto" if is_map else method, **changes))

    def _advanced(self, duration: float, **changes: Any) -> Advanced:
        # Each stops at another time, as a short list holds the same orbits several times.
        stops = duration * np.linspace(0.5, 1, ORBITS)
        if self.run.system.is_map:
            stops = np.ceil(stops)
        job = self._motion(duration, **changes)
        return advance(job, self.cells, stops=stops, most_steps=_MOST_STEPS)

    def _by_count(self, method: str, steps: int, cells: Cells) -> tuple[Advanced, np.ndarray]:
        """Follow each orbit for so many steps. The second result is its mean step."""
        whole = abs(self.settings.t_max - self.settings.t_start)
        advanced = advance(self._motion(whole, method, step_limit=steps, backend="cpu"), cells)
        return advanced, advanced.record.time[0] / advanced.arrays[STEPS_TAKEN]

    @cached_property
    @np.errstate(all="ignore")
    def stiffness(self) -> Stiffness:
        settings = self.settings
        advanced, steps = self._by_count("dopri8", _STEPS_TO_STIFFNESS, self.cells)
        record = advanced.record
        is_cut_short = advanced.arrays[STEPS_TAKEN] >= _STEPS_TO_STIFFNESS
        if not is_cut_short.any():
            return Stiffness(is_cut_short, steps)
        time = settings.t_start + settings.direction * record.time[0]
        last = self._start(Cells(record.last_state, self.cells.parameters), time)
        rates = stiff_decay_rates(last, record.amplitude, abs(settings.t_max - settings.t_start))
        return Stiffness(is_cut_short & (rates * steps > 1), steps)

    @cached_property
    @np.errstate(all="ignore")
    def stiff_time_scale(self) -> float:
        """The fast decay is over at once, so it need not be sampled. Any other run has 0."""
        method = self.settings.method
        if not (method and method.is_for_stiff_flows and self.stiffness.are_stiff.any()):
            return 0.0
        few = self.cells.take(np.arange(_STIFF_ORBITS))
        step = np.median(np.nan_to_num(self._by_count(method.name, _STIFF_STEPS, few)[1]))
        whole = abs(self.settings.t_max - self.settings.t_start)
        return float(min(_STIFF_STEPS_IN_RADIAN * step, whole / _FEWEST_STIFF_SAMPLES))

    @np.errstate(all="ignore")
    def mean_step(self) -> float:
        """That of dopri8 at the run's tolerance, if it need not land on samples."""
        tolerance = self.settings.tolerance
        advanced = self._advanced(self._horizon(self.time_scale), tolerance=tolerance)
        return float(advanced.record.time.sum() / advanced.arrays[STEPS_TAKEN].sum())

    def _follow(self, duration: float) -> tuple[Snapshot, np.ndarray]:
        """The model where the orbits have got to, and the size that each component has had."""
        settings = self.settings
        record = self._advanced(duration).record
        moved = record.status[0] <= Status.COMPLETED
        states = np.where(moved, record.state, self.cells.states)
        time = settings.t_start + settings.direction * np.where(
            moved, record.anchor[0] + record.elapsed[0], 0
        )
        sizes = np.where(moved, record.amplitude if Record.amplitude in record else abs(states), 0)
        return self._start(Cells(states, self.cells.parameters), time), sizes

    @cached_property
    def _at_start(self) -> float:
        return _median_time_scale(self._first)

    def _horizon(self, time_scale: float) -> float:
        whole = abs(self.settings.t_max - self.settings.t_start)
        longest = _TIME_SCALES * time_scale if time_scale < 1e6 * whole else whole
        return max(longest, 1e-9 * abs(self.settings.t_start), 1e-200)

    @cached_property
    def _along_orbits(self) -> float:
        """The time scale where the orbits have got to. Orbits that start in a cusp, or at rest,
        spend most of their time elsewhere."""
        estimate = self._at_start
        for _ in range(3):
            earlier = estimate
            estimate = _median_time_scale(self._follow(self._horizon(estimate))[0])
            if not math.isfinite(estimate):
                return earlier
            if estimate < 2 * earlier:
                break
        return min(estimate, 300 * self._at_start)

    def _between_resets(self, smooth: float) -> float:
        """Return the typical time from one reset to the next. It is all that a billiard has."""
        duration = self._horizon(smooth)
        for _ in range(4):  # With too long a guess, steps are too coarse to be stopped in time.
            record = self._advanced(duration).record
            waits = (record.anchor + record.elapsed)[0] / record[resets.COUNTS].sum(axis=0)
            wait = float(np.median(np.where(waits > 0, waits, np.inf)))
            if not wait < 1e-6 * duration:
                break
            duration *= 1e-5
        return wait

    @cached_property
    @np.errstate(all="ignore")
    def time_scale(self) -> float:
        """The orbits' typical time for a radian. A map has none."""
        if self.run.system.is_map:
            return math.inf
        smooth = max(self._smooth_time_scale(), self.stiff_time_scale)
        return min(smooth, self._between_resets(smooth)) if self.run.system.resets else smooth

    def _smooth_time_scale(self) -> float:
        """A trial run is made only if the start puts `dt` in doubt."""
        settings = self.settings
        if self._first.knows_scales:
            return float(1 / np.median(self._first.typical_pace))
        dt = 1.0 if settings.dt_is_auto else settings.span
        is_slow = self._at_start > _SLOWEST_FOR_UNIT_DT and settings.duration > _MOST_UNIT_SAMPLES
        is_fast = self._at_start < _FASTEST_FOR_UNIT_DT
        is_doubtful = self._at_start < dt / 10 or (settings.dt_is_auto and (is_slow or is_fast))
        return self._along_orbits if is_doubtful else self._at_start

    @property
    @np.errstate(all="ignore")
    def time_scales(self) -> TimeScales:
        return TimeScales(self._at_start, self.time_scale)

    def usual_dt(self) -> Choice:
        """That of a run in which no feature wants another."""
        time_scale = self.time_scale
        duration = self.settings.duration
        if math.isfinite(time_scale):
            pace = f"The orbits take about {time_scale:.2g} to turn by a radian"
        else:
            pace = "The orbits show no time scale"
        if self._first.knows_scales:  # No step is longer than dt, so it must not be too short.
            if step := self.settings[STEP]:
                reason = f"{pace}. dt has as many whole steps of {step:g} as fit, and at least one."
                return Choice("dt", step * max(time_scale // step, 1), reason)
            return Choice(
                "dt", round_below(time_scale), f"{pace}, and this is the round number below."
            )
        if time_scale < _FASTEST_FOR_UNIT_DT:
            reason = f"{pace}, which is too fast for dt = 1. This is the round number below."
            return Choice("dt", round_below(time_scale), reason)
        if time_scale <= _SLOWEST_FOR_UNIT_DT:
            return Choice("dt", 1.0, f"{pace}, and dt stays 1 from 1/3 to {_SLOWEST_FOR_UNIT_DT}.")
        if math.isnan(time_scale):
            return Choice("dt", 1.0, f"{pace}, so dt stays 1.")
        if 1 <= duration <= _MOST_UNIT_SAMPLES:
            return Choice("dt", 1.0, f"{pace}, but a run as short as {duration:g} keeps dt = 1.")
        reason = f"{pace}. dt is round, no longer than that, and gives 100 samples or more."
        return Choice("dt", round_below(min(time_scale, duration / 100)), reason)

    @np.errstate(all="ignore")
    def deviations(self) -> Choice:
        """The first vector follows the components' sizes where those differ by many powers of
        ten."""
        if not kernel_traits(self.run.system).has_telling_energy:
            reason = "The first vector is a fixed one, with a part in every direction."
        elif self.settings.rules.has_oblique_vectors:
            reason = (
                "The first vectors have a part in every direction, and all lie at one angle to "
                "the gradient of the energy."
            )
        else:
            reason = "The first vector lies along the gradient of the energy."
        if self.settings.scales or not self.settings.rules.is_independent_of_units:
            return Choice("deviations", "auto", reason)
        ratio = np.median(mismatch(self._first.sizes(self.settings.span)))
        if not ratio > ILL_MATCHED:
            return Choice("deviations", "auto", reason)
        reason = (
            f"The components differ in size by a factor of {ratio:.2g}. Beyond {ILL_MATCHED:g}, "
            "the first vector measures each in its own size."
        )
        return Choice("deviations", "natural", reason)

    @np.errstate(all="ignore")
    def drifting_share(self) -> float:
        """Return the share of the orbits with an angle that drifts steadily, and will outgrow
        single precision before the end."""
        first = self._first
        if not drifts(first, first.state + first.sizes(self.settings.span)).any():
            return 0.0
        horizon = 50.0 if self.run.system.is_map else self._horizon(self.time_scale)
        early, late = (self._follow(x * horizon)[0] for x in (1, 8))
        near, far = (drifts(first, x.state) for x in (early, late))
        stretch = abs((self.settings.t_max - first.time) / (late.time - first.time))
        is_steady = (far > 4 * near) & (far > 4 * np.pi)
        return float((is_steady & (far * stretch > LARGEST_PHASE)).mean())

    def _sizes_reached(self, first: Snapshot) -> np.ndarray:
        horizon = 50.0 if self.run.system.is_map else self._horizon(self._along_orbits)
        last, reached = self._follow(horizon)
        sizes = np.maximum(np.maximum(abs(first.state), abs(last.state)), reached)
        natural = first.sizes(horizon)
        sizes = np.where(sizes > 0.01 * natural, sizes, natural)
        for index, _ in self.run.system.periods:
            sizes[index] = natural[index]
        return sizes

    @np.errstate(all="ignore")
    def scales(self) -> Choice:
        first = self._first
        if first.knows_scales:
            sizes = first.sizes(1.0)
            source = "on the starting orbits"
        else:
            sizes = self._sizes_reached(first)
            source = "in a short trial"
        typical = np.median(sizes, axis=1).clip(1e-100, 1e100)
        scales = {x: float(f"{size:.1e}") for x, size in zip(self.run.system.variables, typical)}
        reason = f"Each is the median size of its component {source}, to two digits."
        return Choice("scales", scales, reason)


def _median_time_scale(start: Snapshot) -> float:
    return float(1 / np.median(start.pace))


def _shortened(run: Run) -> Run:
    settings = run.settings
    longest = _MOST_TRIAL_SAMPLES * settings.span
    if max(settings.transient, settings.duration) <= longest:
        return run
    transient = min(settings.transient, longest)
    t_max = settings.t_start + settings.direction * (transient + min(settings.duration, longest))
    # Other indicators may have settings that need the whole run.
    return run.with_settings(transient=transient, t_max=t_max, indicators=["li"])


def trial_run(run: Run, changes: Changes) -> Trial:
    # A trial may outlast the run, and is no reason to read more files.
    run = replace(run, reads_on=False)
    job = Job.of(_shortened(run.without_recorders(backend="cpu", **changes)))
    advanced = advance(job, allowed_cells(run.grid, ORBITS), most_steps=_MOST_TRIAL_STEPS)
    return Trial(advanced.arrays, job.history_times)
