"""Settles what a run leaves open: its back end, integrator and range of stretching numbers."""

import math

import numpy as np

from gpumap.cuda import devices
from gpumap.errors import InputError, notify
from gpumap.inputs.grid import Cells, allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.numerics import methods
from gpumap.numerics.engine import Engine
from gpumap.numerics.job import Job
from gpumap.numerics.readout import read_out
from gpumap.numerics.records import Fields, new_records
from gpumap.running.tiles import GoOn, integrate

_PILOT_ORBITS = 64
_PILOT_SAMPLES = 500


def make_engine(job: Job) -> Engine:
    """A back end that is still "auto", as on a mixed cluster, takes a GPU if there is one."""
    found = devices.survey() if job.settings.backend != "cpu" else None
    if found and found.devices:
        from gpumap.cuda.engine import CudaEngine

        return CudaEngine(job, found.devices)
    if found and job.settings.backend == "cuda":
        raise InputError(f"run.backend: {found.problem}; {devices.INSTALL_HINT}")
    from gpumap.cpu.engine import CpuEngine

    return CpuEngine(job)


def compute_directly(job: Job, cells: Cells, go_on: GoOn = lambda: True) -> Fields:
    """The arrays of a few orbits, in this thread and with no journal."""
    records = new_records(job, cells)
    integrate(make_engine(job), job, cells, records, go_on)
    return read_out(job, cells, records)


def needs_gpu_survey(run: Run) -> bool:
    reason = methods.cpu_only_reason(run)
    if reason and run.settings.backend == "cuda":
        raise InputError(f'run.backend: {reason}; use backend = "cpu"')
    return run.settings.backend != "cpu" and not reason


def choose_backend(run: Run, problems: list[str | None], announce: bool) -> str:
    """`problems` says for each machine why it has no usable GPU; it is empty if none was asked."""
    problem = next(filter(None, problems), None)
    if run.settings.backend == "cuda" and problem:
        raise InputError(f"run.backend: {problem}; {devices.INSTALL_HINT}")
    if None in problems:
        return "auto" if problem else "cuda"
    if run.settings.backend == "auto" and announce:
        notify(f"using the CPU: {problem or methods.cpu_only_reason(run)}")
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
    job = Job(pilot.system, pilot.settings)
    times = job.history_times
    log_norms = compute_directly(job, allowed_cells(run.grid, _PILOT_ORBITS))["li_history"] * times
    with np.errstate(invalid="ignore"):
        stretching = abs(np.diff(log_norms, prepend=0) / np.diff(times, prepend=0))
    reach = max(1.5 * stretching[np.isfinite(stretching)].max(initial=0), 1e-3 / settings.span)
    exponent = math.floor(math.log10(reach))
    limit = next(x for m in (1, 1.5, 2, 3, 5, 7, 10) if (x := float(f"{m}e{exponent}")) >= reach)
    return [-limit, limit]


def settle(run: Run, backend: str) -> Run:
    """The run with nothing left open, so that its text repeats it."""
    integrator = methods.choose_integrator(run, on_cpu=backend == "cpu")
    run = run.with_settings(backend=backend, integrator=integrator)
    if Job(run.system, run.settings).has_spectra and run.settings.ssn_range is None:
        run = run.with_settings(ssn_range=_stretching_range(run))
    return run
