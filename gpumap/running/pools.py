"""Where tiles are worked on, and the pool of this machine's threads."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol

from gpumap.advancing.engines import gpu_problem, make_engine
from gpumap.cuda.faults import Fault
from gpumap.errors import notify
from gpumap.jobs.job import Job
from gpumap.planning.plan import Machines
from gpumap.results.journal import Span
from gpumap.running.tiles import Outcome, Task, work_on

Report = Callable[[Span, float], None]


class Worker(NamedTuple):
    address: str
    slots: int
    """How many tiles it works on at once: its threads, or a few for each of its GPUs."""
    tile_size: int
    largest_tile: int


class Pool(Machines, Protocol):
    def workers(self) -> list[Worker]:
        """Return how many workers are ready now, and at least one."""

    def submit(self, task: Task, worker: Worker, report: Report) -> Future[Outcome]: ...

    def collect(self, future: Future[Outcome]) -> Outcome: ...

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        """Stop soon, and return what can be saved."""

    def close(self) -> None: ...


class LocalPool:
    def __init__(self) -> None:
        self.stop = threading.Event()
        self.executor: ThreadPoolExecutor | None = None

    def gpu_problems(self) -> list[Fault | None]:
        return [gpu_problem()]

    def start(self, job: Job, cells: int) -> str:
        self.job = job
        self.engine = make_engine(job, cells=cells)
        self.worker = Worker(
            "", self.engine.workers, self.engine.tile_size(cells), self.engine.largest_tile
        )
        self.executor = ThreadPoolExecutor(self.worker.slots, thread_name_prefix="gpumap")
        for shortfall in self.engine.shortfalls(cells):
            notify(shortfall)
        return self.engine.device

    def workers(self) -> list[Worker]:
        return [self.worker]

    def submit(self, task: Task, worker: Worker, report: Report) -> Future[Outcome]:
        assert self.executor is not None
        return self.executor.submit(work_on, self.engine, self.job, task, self.stop, report)

    def collect(self, future: Future[Outcome]) -> Outcome:
        return future.result()

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        started = [future for future in futures if not future.cancel()]
        self.stop.set()
        return [future.result() for future in started if future.exception() is None]

    def close(self) -> None:
        self.stop.set()
        if self.executor is not None:
            self.executor.shutdown(cancel_futures=True)
            self.engine.close()
