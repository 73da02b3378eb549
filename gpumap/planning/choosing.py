"""Chooses what the user has left open, such as `dt`, `scales` and the integrator."""

import math
from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpumap import catalogue
from gpumap.advancing.engines import are_few_for_gpu, backend_for, gpu_problem
from gpumap.advancing.stages import GoOn
from gpumap.cuda.faults import Fault
from gpumap.errors import InputError, notify
from gpumap.formula.input_traits import input_traits
from gpumap.inputs.cells import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED, Settings
from gpumap.numerics.feature import Feature
from gpumap.numerics.situation import TimeScales, Trial
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.planning.map_accuracy.trial import cheapest_run
from gpumap.planning.methods import general_integrator
from gpumap.planning.pilot import Pilot, trial_run
from gpumap.planning.single_precision import check_precision
from gpumap.planning.stiff_flows import stiff_method
from gpumap.settings.choice import Choice
from gpumap.settings.common import MAX_SAMPLES, round_below, whole_multiple
from gpumap.wording import counted

_SAMPLED_CELLS = 64
_FEW_DRIFTING = 0.1
"""Up to this share of such orbits only get a cause each."""


class Chosen(NamedTuple):
    run: Run
    time_scale: float


class _Chooser:
    """Takes a run from one choice to the next. It is the `Situation` that the features see."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.system = run.system
        self._asked = run.settings
        self._pilot = Pilot(run)

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def time_scales(self) -> TimeScales:
        return self._pilot.time_scales

    @cached_property
    def start(self) -> Snapshot:
        cells = allowed_cells(self.run.grid, _SAMPLED_CELLS)
        return snapshot(self.system, cells, self.settings.t_start)

    @property
    def samples_miss_bursts(self) -> bool:
        return self._asked.dt_is_auto and self._pilot.stiff_time_scale > 0

    def mean_step(self) -> float:
        return self._pilot.mean_step()

    def was_left_open(self, key: str) -> bool:
        return self._asked.is_open(DECLARED[key])

    def trial(self, **changes: Any) -> Trial:
        return trial_run(self.run, changes)

    @property
    def chosen(self) -> Chosen:
        return Chosen(self.run, self._pilot.time_scale)

    def choose_precision(self) -> None:
        """Single precision gives false chaos, or crawls, once an angle has grown large."""
        if self.settings.precision != "single" or not self._pilot.drifting_share() > _FEW_DRIFTING:
            return
        reason = "an angle grows beyond the digits of float32"
        self.run = self.run.choosing(Choice("precision", "double", f"In a trial, {reason}."))
        self.run = self.run.with_warnings(
            f"this run is in double precision, as {reason}; give that angle its period in "
            "model.periods to have single precision"
        )

    def choose_stiff_method(self) -> None:
        """This comes before dt, which need not resolve what such a method passes over."""
        if self.settings.method:
            return
        if choice := stiff_method(self.run, lambda run: choose_times(run, announce=False).run):
            self.run = self.run.choosing(choice)
            self._pilot = Pilot(self.run)

    def choose_dt(self, announce: bool) -> None:
        if not self.settings.dt_is_auto:
            return
        wishes = [wish for x in self.settings.features if (wish := x.choose("dt", self))]
        choice = min(wishes, key=lambda x: x.value) if wishes else self._pilot.usual_dt()
        if self.system.fields and self.settings.duration > MAX_SAMPLES * choice.value:
            problem = (
                f"the orbits' time scale is only {self._pilot.time_scale:.2g}, which is too short "
                "for this run; look for fill values and wrong units in the fields"
            )
            raise InputError("; ".join([problem, *self.run.warnings]))
        self.run = self.run.choosing(_dividing(choice, self.settings.record_every))
        if announce and self.settings.dt != 1:
            time_scale = self._pilot.time_scale
            notify(
                f"using dt = {self.settings.dt:g}, for orbits whose time scale is {time_scale:.2g}"
            )

    def choose_sizes(self) -> None:
        if self.was_left_open("scales"):
            self.run = self.run.choosing(self._pilot.scales())
        if not any(x.vectors for x in self.settings.indicators):
            return
        if self.was_left_open("deviations"):
            self.run = self.run.choosing(self._pilot.deviations())
        elif self.settings.deviations == "gradient":
            choice = self._pilot.deviations()
            if choice.value == "natural":
                self.run = self.run.choosing(Choice(choice.key, "natural-gradient", choice.reason))

    @np.errstate(all="ignore")
    def choose_integrator(self, on_cpu: bool) -> None:
        if self.system.is_map or self.settings.method:
            return
        own = input_traits(self.system).own_integrator
        choice = catalogue.INTEGRATORS[own]().choose("integrator", self) if own else None
        self.run = self.run.choosing(choice or general_integrator(self.run, on_cpu))
        if own and self.settings.integrator != own:  # The run was checked for the model's own.
            check_precision(self.run)

    @np.errstate(all="ignore")
    def choose_for(self, features: Iterable[Feature]) -> None:
        for feature in features:
            for setting in feature.settings:
                if self.settings.is_open(setting) and (choice := feature.choose(setting.key, self)):
                    self.run = self.run.choosing(choice)

    def _completed(self, candidate: Run) -> Run:
        """Let a trial's method make its own choices, as if "auto" had taken it."""
        other = copy(self)
        other.run = candidate
        other._pilot = copy(self._pilot)
        other._pilot.settings = candidate.settings
        other.choose_for(filter(None, [candidate.settings.method]))
        return other.run

    def choose_accuracy(self, go_on: GoOn) -> None:
        if self.settings.accuracy == "map" and "accuracy" not in self.run.choices:
            self.run = cheapest_run(self.run, self, self._completed, go_on)


def _dividing(choice: Choice, every: float | None) -> Choice:
    """Shorten dt, where that is needed for it to divide `record_every`."""
    dt = choice.value
    if every is None or whole_multiple(every, dt):
        return choice
    rounder = (round_below(dt / 1.5**k) for k in range(1, 7))
    fitting = next((x for x in rounder if whole_multiple(every, x)), every / math.ceil(every / dt))
    reason = f"{choice.reason} That gives {dt:g}, which is shortened to divide record_every."
    return Choice("dt", fitting, reason)


def choose_backend(
    asked: str,
    survey: Callable[[], list[Fault | None]] = lambda: [gpu_problem()],
    announce: bool = False,
    cells: int = 0,
    threads: int | None = None,
) -> Choice:
    """`survey` gives each machine's `gpu_problem`. The reason is for a back end left to gpumap."""
    problems = [] if asked == "cpu" else survey()
    backend = backend_for(asked, problems)
    if backend == asked != "auto":
        return Choice("backend", backend, "It was asked for.")
    if backend != "cpu" and are_few_for_gpu(cells, threads):
        reason = f"a GPU gains nothing on {counted(cells, '[orbit|orbits]')}"
        if announce:
            notify(f"using the CPU: {reason}")
        return Choice("backend", "cpu", f"By estimate, {reason}.")
    if backend == "cuda":
        return Choice("backend", backend, "CuPy has compiled and loaded a test kernel on a GPU.")
    if backend == "auto":
        reason = f"{problems.count(None)} of {len(problems)} workers can use a GPU, and those do."
        return Choice("backend", backend, reason)
    fault = next(filter(None, problems))
    problem = fault if fault.has_gpu else fault.cause
    if announce:
        notify(f"using the CPU: {problem}")
    return Choice("backend", backend, f"No GPU can be used: {problem}.")


def choose_times(run: Run, announce: bool) -> Chosen:
    """Return the run with `dt` and `scales` as numbers."""
    chooser = _Chooser(run)
    chooser.choose_stiff_method()
    chooser.choose_dt(announce)
    chooser.choose_sizes()
    return chooser.chosen


def choose_all(
    run: Run,
    backend: str,
    announce: bool = False,
    is_extension: bool = False,
    go_on: GoOn = lambda: True,
) -> Chosen:
    """Return the run for this back end with nothing left open, so that its text repeats it."""
    chooser = _Chooser(run)
    if not is_extension:  # That goes on from a kept state, in its precision.
        chooser.choose_precision()
    chooser.choose_stiff_method()
    chooser.choose_dt(announce)
    chooser.choose_sizes()
    chooser.choose_integrator(on_cpu=backend == "cpu")
    chooser.choose_for(chooser.settings.features)
    if not is_extension:
        chooser.choose_accuracy(go_on)
    run, time_scale = chooser.chosen
    return Chosen(run.with_settings(backend=backend), time_scale)
