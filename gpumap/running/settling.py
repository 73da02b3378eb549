"""Settles what the user has left to gpumap, such as `dt`, `scales` and the integrator."""

import math
from functools import partial
from typing import NamedTuple

from gpumap.errors import notify
from gpumap.inputs.runfile import Run
from gpumap.jobs import methods
from gpumap.running.pilot import Pilot, trial_run


class Settled(NamedTuple):
    run: Run
    time_scale: float


def settle_times(run: Run, announce: bool) -> Settled:
    """The run with `dt` and `scales` as numbers."""
    pilot = Pilot(run)
    settings = run.settings
    time_scale = math.inf if run.system.is_map else pilot.time_scale()
    if settings.dt_is_auto:
        run = run.with_settings(dt=pilot.dt(time_scale))
        if announce and run.settings.dt != 1:
            notify(
                f"using dt = {run.settings.dt:g}, for orbits whose time scale is {time_scale:.2g}"
            )
    if settings.scales == "auto":
        run = run.with_settings(scales=pilot.scales())
    elif (
        settings.deviations == "auto"
        and settings.rules.is_independent_of_units
        and pilot.is_ill_matched()
    ):
        run = run.with_settings(deviations="natural")
    return Settled(run, time_scale)


def settle(run: Run, backend: str, announce: bool = False) -> Settled:
    """The run with nothing left open, so that its text repeats it."""
    run, time_scale = settle_times(run, announce)
    run = methods.with_method(run, on_cpu=backend == "cpu").with_settings(backend=backend)
    for feature in run.settings.features:
        if changes := feature.settled(run.settings, run.system, partial(trial_run, run)):
            run = run.with_settings(**changes)
    return Settled(run, time_scale)
