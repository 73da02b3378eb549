"""Chooses the CPU or a GPU, and compiles a job for it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gpumap.cpu.engine import CpuEngine, usable_cores
from gpumap.cuda import devices
from gpumap.cuda.faults import Fault
from gpumap.errors import GpuRefusal, InputError, notify
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job

T = TypeVar("T")
_PATIENCE = 3.0
_THREADS_IN_CORE = 32
"""By their peak rates, the lanes of one core do the work of at least this many threads of a GPU."""


@contextmanager
def announcing_compiles(is_shown: bool = True) -> Iterator[None]:
    """Says what the wait is for, if there is one."""
    timer = threading.Timer(
        _PATIENCE, notify, ["compiling; the next run of this model starts sooner"]
    )
    if is_shown:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def gpu_problem(only_first: bool = False) -> Fault | None:
    """Why this machine has no usable GPU."""
    return devices.survey(only_first).problem


def are_few_for_gpu(cells: int, threads: int | None) -> bool:
    """Whether the CPU would end so many orbits sooner. 0 stands for an unknown number."""
    return 0 < cells <= _THREADS_IN_CORE * (threads or usable_cores())


def backend_for(asked: str, problems: list[Fault | None]) -> str:
    """`problems` has each machine's `gpu_problem`. "auto" stays where only some have a GPU."""
    problem = next(filter(None, problems), None)
    if asked == "cuda" and problem:
        raise InputError(f"run.backend: {problem}")
    if asked == "cpu" or None not in problems:
        return "cpu"
    return "auto" if problem else "cuda"


def on_cpu_if_gpu_refuses(
    asked: str, compile_it: Callable[[], T], compile_for_cpu: Callable[[str], T]
) -> T:
    """The CPU takes a job that the GPU refuses, unless the user has asked for "cuda".

    `compile_for_cpu` is told why.
    """
    try:
        return compile_it()
    except GpuRefusal as error:
        if asked == "cuda":
            raise
        notify(f"using the CPU: {error.reason}")
        return compile_for_cpu(error.reason)


def make_engine(job: Job, only_first_gpu: bool = False, cells: int = 0) -> Engine:
    """A back end that is still "auto", as on a mixed cluster, takes a GPU if there is one."""
    asked = job.settings.backend
    if asked == "cpu" or backend_for(asked, [gpu_problem(only_first_gpu)]) == "cpu":
        return CpuEngine(job, cells)

    def on_gpu() -> Engine:
        from gpumap.cuda.engine import CudaEngine

        return CudaEngine(job, devices.survey(only_first_gpu), cells)

    return on_cpu_if_gpu_refuses(asked, on_gpu, lambda _: CpuEngine(job, cells))
