"""Chooses the CPU or a GPU, and computes a few orbits on it without a journal."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpumap.cuda import devices
from gpumap.errors import GpuCompileError, InputError, notify
from gpumap.formula.system import Cells
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job
from gpumap.jobs.readout import read_out
from gpumap.jobs.records import new_records
from gpumap.numerics.design import Arrays
from gpumap.running.progress import announcing_compiles
from gpumap.running.tiles import GoOn, integrate


def gpu_problem(only_first: bool = False) -> str | None:
    """Why this machine has no usable GPU, and after a semicolon what to do."""
    problem = devices.survey(only_first).problem
    return problem and f"{problem}; {devices.remedy()}"


def make_engine(job: Job, only_first_gpu: bool = False, cells: int = 0) -> Engine:
    """A back end that is still "auto", as on a mixed cluster, takes a GPU if there is one."""
    if choose_backend(job.settings.backend, lambda: [gpu_problem(only_first_gpu)]) == "cuda":
        from gpumap.cuda.engine import CudaEngine

        try:
            return CudaEngine(job, devices.survey(only_first_gpu).devices)
        except GpuCompileError as error:
            if job.settings.backend == "cuda":
                raise
            notify(f"using the CPU: {error.reason}")
    from gpumap.cpu.engine import CpuEngine

    return CpuEngine(job, cells)


def compute_directly(job: Job, cells: Cells, go_on: GoOn = lambda: True) -> Arrays:
    """The arrays of a few orbits, in this thread and with no journal."""
    records = new_records(job, cells)
    with announcing_compiles():
        engine = make_engine(job)
    integrate(engine, job, cells, records, go_on)
    return read_out(job, cells, records)


def compute_on_all_cores(job: Job, cells: Cells) -> Arrays:
    """Compute a few hundred orbits on all cores of the CPU, with no journal."""
    with announcing_compiles():
        workers = make_engine(job).workers
    count = cells.states.shape[1]
    stop = threading.Event()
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
