"""Where tiles are worked on: this machine's threads, or a Dask cluster."""

import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Protocol

from gpumap.cuda.devices import survey
from gpumap.errors import InputError, notify, quoted
from gpumap.numerics.engine import Engine
from gpumap.numerics.job import Job
from gpumap.results.journal import Span
from gpumap.running.backends import make_engine
from gpumap.running.tiles import Outcome, Task, work_on

Report = Callable[[Span, float], None]


class Pool(Protocol):
    @property
    def workers(self) -> int: ...

    def gpu_problems(self) -> list[str | None]:
        """For each machine, why it has no usable GPU."""

    def start(self, job: Job, cells: int) -> tuple[str, int]:
        """Compile the job. Returns the device's description and the tile size."""

    def submit(self, task: Task, report: Report) -> Future[Outcome]: ...

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        """Stop soon, and return what can be saved."""


class LocalPool:
    def __init__(self) -> None:
        self.stop = threading.Event()
        self.executor: ThreadPoolExecutor | None = None

    @property
    def workers(self) -> int:
        return self.engine.workers

    def gpu_problems(self) -> list[str | None]:
        return [survey().problem]

    def start(self, job: Job, cells: int) -> tuple[str, int]:
        self.job, self.engine = job, make_engine(job)
        self.executor = ThreadPoolExecutor(self.workers, thread_name_prefix="gpumap")
        return self.engine.device, self.engine.tile_size(cells)

    def submit(self, task: Task, report: Report) -> Future[Outcome]:
        assert self.executor is not None
        return self.executor.submit(work_on, self.engine, self.job, task, self.stop, report)

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        started = [future for future in futures if not future.cancel()]
        self.stop.set()
        return [future.result() for future in started if future.exception() is None]

    def close(self) -> None:
        self.stop.set()
        if self.executor is not None:
            self.executor.shutdown(cancel_futures=True)


_engine_lock = threading.Lock()


@lru_cache(maxsize=4)
def _cached_engine(pickled_job: bytes) -> tuple[Engine, Job]:
    job = pickle.loads(pickled_job)
    return make_engine(job), job


def _worker_engine(job: Job) -> tuple[Engine, Job]:
    """One engine for all threads of a worker, so that they take turns on its GPU."""
    with _engine_lock:
        return _cached_engine(pickle.dumps(job))


def _gpu_problem() -> str | None:
    return survey().problem


def _describe(job: Job, cells_per_thread: int) -> tuple[str, int]:
    engine, _ = _worker_engine(job)
    return engine.device, engine.tile_size(cells_per_thread * engine.workers)


def _work_remotely(job: Job, task: Task) -> Outcome:
    return work_on(*_worker_engine(job), task)


class ClusterPool:
    """Tasks carry all that they need, so workers share no disk and any of them may die."""

    def __init__(self, client: Any) -> None:
        self.client = client
        if not client.nthreads():
            notify("waiting for the cluster's first worker")
            client.wait_for_workers(1)
        self.executor = client.get_executor(pure=False, retries=1)

    @property
    def workers(self) -> int:
        return max(sum(self.client.nthreads().values()), 1)

    def gpu_problems(self) -> list[str | None]:
        answers = self.client.run(_gpu_problem, on_error="ignore")
        return list(answers.values()) or ["no worker answered"]

    def start(self, job: Job, cells: int) -> tuple[str, int]:
        self.job = job
        device, size = self.executor.submit(_describe, job, -(-cells // self.workers)).result()
        return f"Dask cluster, with {device}", size

    def submit(self, task: Task, report: Report) -> Future[Outcome]:
        future: Future[Outcome] = self.executor.submit(_work_remotely, self.job, task)
        return future

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        done = [future for future in futures if future.done() and not future.cancelled()]
        return [future.result() for future in done if future.exception() is None]

    def close(self) -> None:
        self.executor.shutdown(wait=False)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'scheduler: install the extra cluster, as in pip install ".[cluster]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {quoted(address)}: {error}") from None


@contextmanager
def open_pool(scheduler: Any) -> Iterator[Pool]:
    """`scheduler` is None for this machine, or a Dask scheduler's address, or a Client."""
    own_client = _connect(scheduler) if isinstance(scheduler, str) else None
    if scheduler is not None and not hasattr(own_client or scheduler, "get_executor"):
        raise InputError(f"scheduler: expected an address or a Client, not {quoted(scheduler)}")
    try:
        pool = LocalPool() if scheduler is None else ClusterPool(own_client or scheduler)
        try:
            yield pool
        finally:
            pool.close()
    finally:
        if own_client is not None:
            own_client.close()
