"""Which integrator suits a model and a back end."""

from gpumap.errors import InputError
from gpumap.formula.smoothness import corners, may_branch
from gpumap.inputs.runfile import Run
from gpumap.numerics.equations import equations_of, is_separable
from gpumap.numerics.series import Series

# Where Taylor's method and DOPRI8 break even on the built-in models.
_LOOSEST_TAYLOR_TOLERANCE = 1e-10
_MOST_TAYLOR_PRODUCTS = 25


def cpu_only_reason(run: Run) -> str | None:
    if run.settings.integrator == "taylor":
        return 'integrator = "taylor" runs on the CPU only'
    if run.settings.gali_method == "svd":
        return 'gali_method = "svd" runs on the CPU only'
    return None


def check_integrator(run: Run) -> None:
    system, settings = run.system, run.settings
    if settings.integrator == "taylor" and (found := corners(system.formulas)):
        raise InputError(
            f"run.integrator: taylor needs smooth formulas, and {found[0]} has a corner; use dopri8"
        )
    if settings.integrator == "symplectic":
        if not is_separable(system):
            raise InputError(
                "run.integrator: symplectic needs a Hamiltonian of the form T(p) + V(q, t); "
                "use auto"
            )
        if settings.step is None and not system.conserves_energy:
            raise InputError(
                "run.step: a time-dependent H has no energy to steer by; give symplectic a step"
            )


def choose_integrator(run: Run, on_cpu: bool) -> str:
    """What "auto" stands for: the fastest adaptive method that is safe for the model."""
    if run.settings.integrator != "auto" or run.system.is_map:
        return run.settings.integrator
    formulas, equations = run.system.formulas, equations_of(run.system)
    is_safe = not corners(formulas) and not may_branch(formulas)
    if not (on_cpu and is_safe and run.settings.tolerance <= _LOOSEST_TAYLOR_TOLERANCE):
        return "dopri8"
    products = Series([*equations.field, *equations.entries]).all_convolutions
    return "taylor" if len(products) <= _MOST_TAYLOR_PRODUCTS else "dopri8"
