"""Which of the general integrators suits a model and a back end."""

from gpumap.drivers.tracing import step_program
from gpumap.formula.equations import equations_of
from gpumap.formula.series import Series
from gpumap.formula.smoothness import corners, may_branch
from gpumap.formula.system import System
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.planning.single_precision import check_precision
from gpumap.settings.choice import Choice
from gpumap.trace.counts import count

_LOOSEST_TAYLOR_TOLERANCE, _MOST_TAYLOR_PRODUCTS = 1e-10, 25
"""Taylor's method and DOPRI8 break even at about these, on the built-in models on a CPU."""
_INSTRUCTIONS_PER_ACCESS = 8
"""An A100 issues about this many FP64 instructions while its L2 cache delivers one number."""


def check_integrator(run: Run) -> None:
    if method := run.settings.method:
        method.check_model(run.system, run.settings)
    check_precision(run)


def _cost_on_gpu(run: Run, integrator: str) -> float:
    """Estimate the cost of one step, in instructions."""
    counts = count(step_program(Job.of(run.with_settings(integrator=integrator)).design))
    return counts.instructions + _INSTRUCTIONS_PER_ACCESS * counts.accesses


def _taylors_share_on_gpu(run: Run) -> float:
    """Estimate the cost of Taylor's method, as a share of DOPRI8's."""
    # At a tolerance of 1e-12 a Taylor step covers about 3 of DOPRI8's, on the built-in models.
    steps = 3 * (1e-12 / run.settings.tolerance) ** (1 / 8)
    return _cost_on_gpu(run, "taylor") / (steps * _cost_on_gpu(run, "dopri8"))


def roughness_of(system: System) -> str | None:
    """Say what makes a Taylor series unsafe for the model."""
    if found := corners(system.formulas):
        return f"the formulas are not smooth ({found[0]})"
    if may_branch(system.formulas):
        return "a root or an inverse function may pass a branch point"
    if system.seams:
        return "the formulas jump where an angle is wrapped"
    return None


def general_integrator(run: Run, on_cpu: bool) -> Choice:
    """What "auto" stands for: the fastest adaptive method that is safe for the model."""
    tolerance = run.settings.tolerance
    if roughness := roughness_of(run.system):
        return Choice("integrator", "dopri8", f"Taylor's method is not safe here, as {roughness}.")
    if tolerance > _LOOSEST_TAYLOR_TOLERANCE:
        reason = (
            f"The tolerance is {tolerance:g}, and Taylor's method is usually faster only at "
            f"{_LOOSEST_TAYLOR_TOLERANCE:g} or less."
        )
        return Choice("integrator", "dopri8", reason)
    equations = equations_of(run.system)
    products = len(Series([*equations.right_sides, *equations.entries]).all_convolutions)
    reason = (
        f"The formulas are smooth, and the number of products of series in them is {products}. At "
        f"this tolerance Taylor's method usually wins with up to {_MOST_TAYLOR_PRODUCTS}."
    )
    if products > _MOST_TAYLOR_PRODUCTS:
        return Choice("integrator", "dopri8", reason)
    if on_cpu:
        return Choice("integrator", "taylor", reason)
    share = _taylors_share_on_gpu(run)
    reason = (
        f"By a count of instructions and of accesses to memory, Taylor's method costs {share:.2g} "
        "times as much as dopri8 on a GPU."
    )
    return Choice("integrator", "taylor" if share < 1 else "dopri8", reason)
