"""Chooses the CPU or a GPU, and compiles a job for it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from gpumap.cpu.engine import CpuEngine
from gpumap.cuda import devices
from gpumap.errors import GpuCompileError, InputError, notify
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job

T = TypeVar("T")
_PATIENCE = 3.0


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


def gpu_problem(only_first: bool = False) -> str | None:
    """Why this machine has no usable GPU, and after a semicolon what to do."""
    problem = devices.survey(only_first).problem
    return problem and f"{problem}; {devices.remedy()}"


def backend_for(asked: str, problems: list[str | None]) -> str:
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
    """The CPU takes a kernel that NVRTC refuses, unless the user has asked for "cuda".

    `compile_for_cpu` is told why.
    """
    try:
        return compile_it()
    except GpuCompileError as error:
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

        return CudaEngine(job, devices.survey(only_first_gpu).devices)

    return on_cpu_if_gpu_refuses(asked, on_gpu, lambda _: CpuEngine(job, cells))
