"""Which integrator suits a model and a back end."""

import numpy as np

from gpumap import catalogue
from gpumap.drivers.tracing import step_program
from gpumap.formula.equations import equations_of
from gpumap.formula.series import Series
from gpumap.formula.smoothness import corners, may_branch
from gpumap.inputs.cells import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.single import check_precision
from gpumap.numerics.snapshot import snapshot
from gpumap.trace.counts import count

_LOOSEST_TAYLOR_TOLERANCE, _MOST_TAYLOR_PRODUCTS = 1e-10, 25
"""Taylor's method and DOPRI8 break even at about these, on the built-in models on a CPU."""
_INSTRUCTIONS_PER_ACCESS = 8
"""An A100 issues about this many FP64 instructions while its L2 cache delivers one number."""


def check_integrator(run: Run) -> None:
    if method := run.settings.method:
        method.check(run.system, run.settings)
    check_precision(run)


def _cost_on_gpu(run: Run, integrator: str) -> float:
    """Estimate the cost of one step, in instructions."""
    counts = count(step_program(Job.of(run.with_settings(integrator=integrator)).design))
    return counts.instructions + _INSTRUCTIONS_PER_ACCESS * counts.accesses


def _taylor_wins_on_gpu(run: Run) -> bool:
    # At a tolerance of 1e-12 a Taylor step covers about 3 of DOPRI8's, on the built-in models.
    steps = 3 * (1e-12 / run.settings.tolerance) ** (1 / 8)
    return _cost_on_gpu(run, "taylor") < steps * _cost_on_gpu(run, "dopri8")


@np.errstate(all="ignore")
def with_method(run: Run, on_cpu: bool) -> Run:
    """The run with its integrator named, and that integrator's open settings chosen."""
    settings, own = run.settings, run.system.own_integrator
    if not own or settings.integrator not in ("auto", own):
        return run.with_settings(integrator=choose_integrator(run, on_cpu))
    start = snapshot(run.system, allowed_cells(run.grid, 64), settings.t_start)
    changes = catalogue.INTEGRATORS[own]().chosen(settings, start, settings.integrator == "auto")
    if (run := run.with_settings(**changes)).settings.integrator != own:
        check_precision(run)
    return run


def choose_integrator(run: Run, on_cpu: bool) -> str:
    """What "auto" stands for: the fastest adaptive method that is safe for the model."""
    if run.settings.integrator != "auto" or run.system.is_map:
        return run.settings.integrator
    if run.system.own_integrator:  # Such a model has more products than Taylor's method repays.
        return "dopri8"
    formulas, equations = run.system.formulas, equations_of(run.system)
    is_safe = not (corners(formulas) or may_branch(formulas) or run.system.seams)
    if not (is_safe and run.settings.tolerance <= _LOOSEST_TAYLOR_TOLERANCE):
        return "dopri8"
    products = Series([*equations.right_sides, *equations.entries]).all_convolutions
    suits = len(products) <= _MOST_TAYLOR_PRODUCTS and (on_cpu or _taylor_wins_on_gpu(run))
    return "taylor" if suits else "dopri8"
