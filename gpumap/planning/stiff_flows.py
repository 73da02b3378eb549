"""Whether a method for stiff flows would serve a run better, by counting the steps of both."""

import math
from collections.abc import Callable

import numpy as np

from gpumap import catalogue
from gpumap.advancing.side_runs import advance
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.feature import Changes
from gpumap.numerics.stiffness import may_be_stiff
from gpumap.observers.step_limit import STEPS_TAKEN
from gpumap.planning.pilot import ORBITS, Pilot
from gpumap.settings.choice import Choice

_CELLS, _STEPS = 8, 50_000
"""The stiff method follows so many stiff orbits, for up to so many steps each. A single burst may
take 20,000."""
_LEAST_GAIN = 3
"""Taylor's method takes longer steps than dopri8, and a stiff method's steps cost more."""
_COST_WHERE_NOT_STIFF = 30.0
"""At a tight tolerance a stiff method takes up to this many times as long on the other orbits."""


def _bare_job(run: Run, most_steps: int) -> Job:
    changes: Changes = {"record_every": None, "outputs": {}, "transient": 0, "saturation": False}
    return Job.of(run.without_recorders(backend="cpu", step_limit=most_steps, **changes))


@np.errstate(all="ignore")
def stiff_method(run: Run, with_times: Callable[[Run], Run]) -> Choice | None:
    """`with_times` chooses a run's dt and scales."""
    if run.settings.precision == "single" or not may_be_stiff(run.system):
        return None
    pilot = Pilot(run)
    are_stiff, mean_steps = pilot.stiffness
    work = np.nan_to_num(1 / mean_steps, posinf=0.0)
    if not work[are_stiff].sum() > _COST_WHERE_NOT_STIFF * work[~are_stiff].sum():
        return None
    name = next(name for name, x in catalogue.INTEGRATORS.items() if x.is_for_stiff_flows)
    run = with_times(run.with_settings(integrator=name))
    cells = pilot.cells.take(np.flatnonzero(are_stiff)[:_CELLS])
    implicit = advance(_bare_job(run, _STEPS), cells)
    steps = math.ceil(implicit.arrays[STEPS_TAKEN].mean())
    reached = implicit.record.time[0]
    explicit_job = _bare_job(run.with_settings(integrator="dopri8"), _LEAST_GAIN * steps)
    share = float(np.mean(advance(explicit_job, cells, stops=reached).record.time[0] / reached))
    if not share < 0.9:
        return None
    reason = (
        f"{are_stiff.sum()} of {ORBITS} trial orbits are stiff. With {_LEAST_GAIN} times the steps "
        f"of this method, dopri8 gets {share:.2g} times as far."
    )
    return Choice("integrator", name, reason)
