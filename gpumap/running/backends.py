"""Settles what a run leaves open: its back end, integrator and range of stretching numbers."""

import math
from collections.abc import Callable

import numpy as np

from gpumap.cuda import devices
from gpumap.errors import InputError, notify
from gpumap.formula.system import Cells
from gpumap.inputs.grid import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.kernels.design import Fields
from gpumap.numerics import methods
from gpumap.numerics.engine import Engine
from gpumap.numerics.job import Job
from gpumap.numerics.readout import read_out
from gpumap.numerics.records import new_records
from gpumap.running.tiles import GoOn, integrate

_PILOT_ORBITS = 64
_PILOT_SAMPLES = 500


def gpu_problem() -> str | None:
    """Why this machine has no usable GPU, and after a semicolon what to do."""
    problem = devices.survey().problem
    return problem and f"{problem}; {devices.remedy()}"


def make_engine(job: Job) -> Engine:
    """A back end that is still "auto", as on a mixed cluster, takes a GPU if there is one."""
    if choose_backend(job.settings.backend, lambda: [gpu_problem()]) == "cuda":
        from gpumap.cuda.engine import CudaEngine

        return CudaEngine(job, devices.survey().devices)
    from gpumap.cpu.engine import CpuEngine

    return CpuEngine(job)


def compute_directly(job: Job, cells: Cells, go_on: GoOn = lambda: True) -> Fields:
    """The arrays of a few orbits, in this thread and with no journal."""
    records = new_records(job, cells)
    integrate(make_engine(job), job, cells, records, go_on)
    return read_out(job, cells, records)


def choose_backend(
    asked: str, survey: Callable[[], list[str | None]], announce: bool = False
) -> str:
    """`survey` gives each machine's `gpu_problem`."""
    if asked == "cpu":
        return asked
    problems = survey()
    problem = next(filter(None, problems), None)
    if asked == "cuda" and problem:
        raise InputError(f"run.backend: {problem}")
    if None in problems:
        return "auto" if problem else "cuda"
    if announce:
        notify(f"using the CPU: {str(problem).rpartition('; ')[0] or problem}")
    return "cpu"


def _stretching_range(run: Run) -> list[float]:
    """A round, symmetric range with half as much again as a short pilot run needs.

    The pilot does not end at t_max, so that an extended run has the range of a straight one.
    """
    settings = run.settings
    pilot = run.with_settings(
        t_max=_PILOT_SAMPLES * settings.span,
        indicators=["li"],
        dt=settings.span,
        record_every=settings.span,
        backend="cpu",
    )
    job = Job.of(pilot)
    times = job.history_times
    log_norms = compute_directly(job, allowed_cells(run.grid, _PILOT_ORBITS))["li_history"] * times
    with np.errstate(invalid="ignore"):
        stretching = abs(np.diff(log_norms, prepend=0) / np.diff(times, prepend=0))
    reach = max(1.5 * stretching[np.isfinite(stretching)].max(initial=0), 1e-3 / settings.span)
    exponent = math.floor(math.log10(reach))
    limit = next(x for m in (1, 1.5, 2, 3, 5, 7, 10) if (x := float(f"{m}e{exponent}")) >= reach)
    return [-limit, limit]


def settled_like(run: Run, earlier: Run) -> Run:
    """The run with an earlier one's choices for all that it leaves open."""
    open_values = {"integrator": "auto", "ssn_range": None}
    left_open = [key for key, value in open_values.items() if getattr(run.settings, key) == value]
    if earlier.system != run.system or earlier.settings.integrator == "symplectic":
        return run
    return run.with_settings(**{key: getattr(earlier.settings, key) for key in left_open})


def settle(run: Run, backend: str) -> Run:
    """The run with nothing left open, so that its text repeats it."""
    integrator = methods.choose_integrator(run, on_cpu=backend == "cpu")
    run = run.with_settings(backend=backend, integrator=integrator)
    if Job.of(run).has_spectra and run.settings.ssn_range is None:
        run = run.with_settings(ssn_range=_stretching_range(run))
    return run
