"""Which integrator suits a model and a back end."""

from gpumap.errors import InputError
from gpumap.formula.smoothness import corners, may_branch
from gpumap.inputs.runfile import Run
from gpumap.numerics.equations import is_separable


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
    formulas = run.system.formulas
    return "taylor" if on_cpu and not corners(formulas) and not may_branch(formulas) else "dopri8"
