"""Settles what a run leaves open: its back end, integrator, dt and scales."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpumap.cuda import devices
from gpumap.errors import InputError, notify
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.kernels.design import Fields
from gpumap.numerics import methods
from gpumap.numerics.engine import Engine
from gpumap.numerics.job import Job
from gpumap.numerics.readout import read_out
from gpumap.numerics.records import new_records
from gpumap.running.pilot import Pilot, stretching_range
from gpumap.running.progress import announcing_compiles
from gpumap.running.tiles import GoOn, integrate

_SETTLED = ("integrator", "ssn_range", "dt", "scales", "scheme", "window", "fallback", "deviations")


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
    with announcing_compiles():
        engine = make_engine(job)
    integrate(engine, job, cells, records, go_on)
    return read_out(job, cells, records)


def compute_on_all_cores(job: Job, cells: Cells) -> Fields:
    """As `compute_directly`, for a few hundred orbits on the CPU."""
    with announcing_compiles():
        workers = make_engine(job).workers
    count, stop = cells.states.shape[1], threading.Event()
    shares = np.array_split(np.arange(count), min(workers, -(-count // 16)))
    with ThreadPoolExecutor(len(shares)) as pool:
        try:
            parts = list(
                pool.map(
                    lambda x: compute_directly(job, cells.take(x), lambda: not stop.is_set()),
                    shares,
                )
            )
        finally:
            stop.set()  # After Ctrl-C the threads end soon.
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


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


def _defaults_of_format_2(run: Run, earlier: Run) -> dict[str, Any]:
    """Its outputs were over the samples, and its usual signals depended on units and axes."""
    choices: dict[str, Any] = {}
    outputs = {
        name: {key: text for key, text in output.items() if key != "over"}
        for name, output in run.settings.outputs.items()
    }
    if run.settings.dt_is_auto and outputs:
        choices["outputs"] = outputs
    if run.settings.signals_are_usual:
        choices |= {"signals": earlier.settings.signals, "balance": None}
    return choices


def settled_like(run: Run, earlier: Run) -> Run:
    """The run with an earlier one's choices for all that it leaves open."""
    document = run.settings.document
    left_open = [key for key in _SETTLED if document.get(key, "auto") == "auto"]
    if earlier.system != run.system or (earlier.settings.step and "integrator" in left_open):
        return run
    choices = {key: earlier.settings.document.get(key) for key in left_open}
    choices = {key: value for key, value in choices.items() if key != "scales" or key in document}
    if choices.get("deviations") not in ("auto", "natural"):  # The user had chosen those.
        choices.pop("deviations", None)
    if (choices.get("integrator") or run.settings.integrator) != "wisdom-holman":
        choices.pop("scheme", None)
    if run.settings.samples != earlier.settings.samples and not run.settings.dt_is_auto:
        choices.pop("window", None)
    if earlier.first_format < 3:
        choices |= _defaults_of_format_2(run, earlier)
    return replace(run.with_settings(**choices), first_format=earlier.first_format)


class Settled(NamedTuple):
    run: Run
    time_scale: float


def settle_times(run: Run, announce: bool) -> Settled:
    """With `dt` and `scales` as numbers."""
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
    elif settings.deviations == "auto" and run.first_format > 2 and pilot.is_ill_matched():
        run = run.with_settings(deviations="natural")
    return Settled(run, time_scale)


def settle(run: Run, backend: str, announce: bool = False) -> Settled:
    """The run with nothing left open, so that its text repeats it."""
    run, time_scale = settle_times(run, announce)
    run = methods.with_method(run, on_cpu=backend == "cpu")
    run = run.with_settings(backend=backend, window=run.settings.window_length or None)
    if Job.of(run).has_spectra and run.settings.ssn_range is None:
        run = run.with_settings(ssn_range=stretching_range(run))
    return Settled(run, time_scale)
