"""Settles what the user has left to gpumap, such as `dt`, `scales` and the integrator."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from gpumap.errors import InputError, notify
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import DECLARED
from gpumap.jobs import methods
from gpumap.results.migration import older_defaults
from gpumap.running.pilot import Pilot, trial_run


class Settled(NamedTuple):
    run: Run
    time_scale: float


def with_choices_of(earlier: Run, run: Run) -> Run:
    """The run with an earlier one's choices for all that it leaves open, so that it can resume.

    If those choices do not fit, the two runs differ in what the user gave. The run then comes back
    as it is, and the caller's comparison names the keys.
    """
    if earlier.system != run.system:
        return run
    settings, before = run.settings, earlier.settings
    choices: dict[str, Any] = {}
    for key, setting in DECLARED.items():
        is_open = setting.is_settled_later and settings[setting] == setting.open_value
        allowed = setting.automatic_choices
        if is_open and (allowed is None or before[setting] in allowed):
            choices[key] = before.document.get(key)
    choices |= older_defaults(earlier, run)
    try:
        run = run.with_settings(**choices)
    except InputError:
        return run
    return replace(run.with_rules(before.rules), first_format=earlier.first_format)


def settle_times(run: Run, announce: bool) -> Settled:
    """The run with `dt` and `scales` as numbers."""
    pilot, settings = Pilot(run), run.settings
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
