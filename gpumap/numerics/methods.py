"""Which integrator suits a model and a back end."""

import numpy as np

from gpumap.formula.equations import equations_of
from gpumap.formula.series import Series
from gpumap.formula.smoothness import corners, may_branch
from gpumap.inputs.cells import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.kernels import integrators
from gpumap.kernels.integrators import wisdom_holman
from gpumap.kernels.orbit import step_program
from gpumap.kernels.scales import Start
from gpumap.numerics.job import Job
from gpumap.numerics.single import check_precision
from gpumap.trace.counts import count

# Where Taylor's method and DOPRI8 break even on the built-in models, on a CPU.
_LOOSEST_TAYLOR_TOLERANCE = 1e-10
_MOST_TAYLOR_PRODUCTS = 25
_INSTRUCTIONS_PER_ACCESS = 8
"""An A100 issues about this many FP64 instructions while its L2 cache delivers one number."""


def check_integrator(run: Run) -> None:
    if run.settings.integrator != "auto":
        integrators.BY_NAME[run.settings.integrator].check(run.system, run.settings.step)
    check_precision(run)


def _cost_on_gpu(run: Run, integrator: str) -> float:
    """Of one step, in instructions."""
    counts = count(step_program(Job.of(run.with_settings(integrator=integrator)).design))
    return counts.instructions + _INSTRUCTIONS_PER_ACCESS * counts.accesses


def _taylor_wins_on_gpu(run: Run) -> bool:
    # At a tolerance of 1e-12 a Taylor step covers about 3 of DOPRI8's, on the built-in models.
    steps = 3 * (1e-12 / run.settings.tolerance) ** (1 / 8)
    return _cost_on_gpu(run, "taylor") < steps * _cost_on_gpu(run, "dopri8")


@np.errstate(all="ignore")
def _planetary_method(run: Run) -> dict[str, str | None]:
    """The cheapest scheme, or DOPRI8 where Kepler orbits are a poor start or far from round."""
    settings, system = run.settings, run.system
    start = Start(system, allowed_cells(run.grid, 64), settings.t_start)
    rate, size = wisdom_holman.pericentre_rate(start), start.perturbation
    is_open = settings.integrator == "auto" and system.is_perturbed
    if is_open and (wisdom_holman.is_unfit(start).mean() > 0.5 or not system.conserves_energy):
        check_precision(run.with_settings(integrator="dopri8"))
        return {"integrator": "dopri8"}
    tolerance = max(settings.tolerance, 1e-8) if settings.step else settings.tolerance
    longest = min(settings.step or settings.span, settings.max_step or settings.span)

    def cost(scheme: str) -> tuple[float, float]:
        steps = np.median(
            np.ceil(longest * rate / wisdom_holman.natural_angle(scheme, size, tolerance))
        )
        stages = len(wisdom_holman.SCHEMES[scheme]["drift"])
        return (steps, stages) if settings.step else (steps * stages, 0)

    usual = min(wisdom_holman.SCHEMES, key=cost) if system.is_perturbed else "saba1"
    return {
        "integrator": "wisdom-holman",
        "scheme": settings.scheme or usual,
        "fallback": "dopri8" if is_open else settings.fallback,
    }


def with_method(run: Run, on_cpu: bool) -> Run:
    """The run with its integrator and scheme named."""
    if run.system.planets and run.settings.integrator in ("auto", "wisdom-holman"):
        return run.with_settings(**_planetary_method(run))
    return run.with_settings(integrator=choose_integrator(run, on_cpu))


def choose_integrator(run: Run, on_cpu: bool) -> str:
    """What "auto" stands for: the fastest adaptive method that is safe for the model."""
    if run.settings.integrator != "auto" or run.system.is_map:
        return run.settings.integrator
    if run.system.planets:
        return "dopri8"
    formulas, equations = run.system.formulas, equations_of(run.system)
    is_safe = not (corners(formulas) or may_branch(formulas) or run.system.seams)
    if not (is_safe and run.settings.tolerance <= _LOOSEST_TAYLOR_TOLERANCE):
        return "dopri8"
    products = Series([*equations.field, *equations.entries]).all_convolutions
    suits = len(products) <= _MOST_TAYLOR_PRODUCTS and (on_cpu or _taylor_wins_on_gpu(run))
    return "taylor" if suits else "dopri8"
