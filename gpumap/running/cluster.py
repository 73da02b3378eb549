"""The pool of a Dask cluster. Tasks carry all that they need but the fields' data, which every
worker gets once. So any worker may die."""

import pickle
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, InvalidStateError, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple
from weakref import WeakSet

from gpumap.advancing.engines import gpu_problem, make_engine
from gpumap.cuda.faults import Fault
from gpumap.errors import InputError, RunError, first_line, notify, quoted
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job
from gpumap.running.pools import Report, Worker
from gpumap.running.tiles import Outcome, Task, work_on
from gpumap.version import version_with_digest

_CENSUS_SECONDS = 1.0
_engine_lock = threading.Lock()
_engines: WeakSet[Engine] = WeakSet()


def _owns_one_gpu() -> bool:
    """dask-cuda starts a worker for each GPU. Each sees them all, rotated so that its own is
    first."""
    return "dask_cuda" in sys.modules


def _gpu_problem() -> Fault | None:
    return gpu_problem(_owns_one_gpu())


@lru_cache(maxsize=4)
def _cached_engine(pickled_job: bytes) -> tuple[Engine, Job]:
    job = pickle.loads(pickled_job)
    engine = make_engine(job, _owns_one_gpu())
    _engines.add(engine)
    return engine, job


def _worker_engine(job: Job) -> tuple[Engine, Job]:
    """One engine for all threads of a worker, so that they take turns on its GPU."""
    with _engine_lock:
        return _cached_engine(pickle.dumps(job))


class _Description(NamedTuple):
    worker: Worker
    device: str
    shortfalls: list[str]


def _describe(job: Job, cells: int, threads: dict[str, int], address: str) -> _Description:
    """Describe a worker. GPUs share the cells among the workers, and CPUs among their threads."""
    engine, _ = _worker_engine(job)
    if engine.name == "cuda":
        slots = min(engine.workers, threads[address])
        share = -(-cells // len(threads))
    else:
        slots = threads[address]
        share = -(-cells // sum(threads.values())) * engine.workers
    worker = Worker(address, slots, engine.tile_size(share), engine.largest_tile)
    return _Description(worker, engine.device, engine.shortfalls(share))


def _work_remotely(job: Job, task: Task) -> Outcome:
    if task.records is not None:  # The cluster may run the same task again.
        task = replace(task, records=task.records.copy())
    return work_on(*_worker_engine(job), task)


def _close_engines() -> None:
    """A GPU keeps the fields' tables from tile to tile. And which cards are free may change before
    the next run, so that makes its own engines."""
    _cached_engine.cache_clear()
    for engine in list(_engines):
        engine.close()


def _installed_version() -> Callable[[], str]:
    """Return a local function, which travels whole. A worker may not have this module."""

    def ask() -> str:
        try:
            import gpumap.version as own
        except ImportError:
            return "no gpumap"
        return str(getattr(own, "version_with_digest", lambda: f"gpumap {own.__version__}")())

    return ask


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


class _Errand:
    """A call on the cluster, with a standard future that outlasts its being sent again.

    Dask's own executor has such futures too. But it takes a result for an error if the worker dies
    just after it has sent that result.
    """

    def __init__(self, client: Any, call: tuple[Any, ...]) -> None:
        self._client = client
        self._call: tuple[Any, ...] = call
        self.future: Future[Any] = Future()
        self.address = ""
        self.remote: Any = None

    def send(self, address: str) -> None:
        """It goes to this worker if possible, and without an address to any."""
        wish = {"workers": [address], "allow_other_workers": True} if address else {}
        if call := self._call:
            before, self.address = self.remote, address
            self.remote = self._client.submit(*call, pure=False, retries=1, **wish)
            self.remote.add_done_callback(self._pass_on)
            if before is not None:
                before.cancel()

    def _pass_on(self, done: Any) -> None:
        try:
            if done.cancelled():  # The client may be closed, and would then never answer.
                raise CancelledError
            outcome: Callable[[], None] = partial(self.future.set_result, done.result())
        except BaseException as error:
            outcome = partial(self.future.set_exception, error)
        if done.key == self.remote.key:
            self._call = ()  # It holds a whole tile.
            with suppress(InvalidStateError):
                outcome()


class ClusterPool:
    def __init__(self, scheduler: Any) -> None:
        """`scheduler` is a Dask scheduler's address, or a Client."""
        self.owns_client = isinstance(scheduler, str)
        self.client = _connect(scheduler) if self.owns_client else scheduler
        if not hasattr(self.client, "nthreads"):
            raise InputError(f"scheduler: expected an address or a Client, not {quoted(scheduler)}")
        self.errands: list[_Errand] = []
        self.living: Collection[str] = ()
        self.descriptions: dict[str, Future[_Description]] = {}
        self.ready: list[Worker] = []
        self.counted = -_CENSUS_SECONDS
        self.plugin: Any = None

    @contextmanager
    def _contact(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except (RunError, InputError):
            raise
        except Exception as error:  # Dask has no one error for a scheduler that is gone.
            lost = isinstance(error, OSError | CancelledError | KilledWorker)
            if not lost and self.client.status == "running":
                raise
            raise RunError(f"the cluster was lost ({first_line(error)})") from None

    def _submit(self, address: str, *call: Any) -> Any:
        errand = _Errand(self.client, call)
        errand.send(address if address in self.living else "")
        self.errands = [*(x for x in self.errands if not x.future.done()), errand]
        return errand.future

    def _send_orphans_again(self, living: Collection[str]) -> None:
        """While a cluster has no worker, Dask sets a task for a dead one aside, and for good."""
        if self.living and not living:
            notify("the cluster has lost all its workers; waiting for new ones")
        self.living = living
        for errand in self.errands:
            if errand.address and errand.address not in living and not errand.future.done():
                errand.send("")

    def _threads(self) -> dict[str, int]:
        while not (threads := self.client.nthreads()):
            notify("waiting for the cluster's first worker")
            # An adaptive cluster starts a worker only for a task.
            first = self._submit("", int)
            while not wait([first], _CENSUS_SECONDS).done:
                self.client.nthreads()
            first.result()
        return dict(threads)

    def _check_versions(self, addresses: list[str] | None = None) -> None:
        """Another version may lay its records out otherwise, which would give wrong numbers."""
        answers = self.client.run(_installed_version(), workers=addresses, on_error="ignore")
        for address, version in answers.items():
            if version != version_with_digest():
                raise InputError(
                    f"scheduler: the worker {address} has {version}, and this is "
                    f"{version_with_digest()}; install the same everywhere"
                )

    def gpu_problems(self) -> list[Fault | None]:
        with self._contact():
            self._threads()
            self._check_versions()
            answers = self.client.run(_gpu_problem, on_error="ignore")
        return list(answers.values()) or [Fault("no worker answered", "look at their logs")]

    def _census(self, threads: dict[str, int]) -> None:
        self._send_orphans_again(threads)
        for address in threads.keys() - self.descriptions.keys():
            self._check_versions([address])
            call = _describe, self.job, self.cells, threads, address
            self.descriptions[address] = self._submit(address, *call)
        known = (self.descriptions[address] for address in threads)
        # While all are gone or still compiling, tasks wait for whoever comes.
        self.ready = [x.result().worker for x in known if x.done()] or self.ready
        self.counted = time.monotonic()

    def start(self, job: Job, cells: int) -> str:
        self.job = job
        self.cells = cells
        self.descriptions, self.ready = {}, []  # A job that no GPU would take may have gone before.
        with self._contact():
            self._threads()
            self._check_versions()
            self.client.run(_close_engines, on_error="ignore")
            if job.system.fields and not self.plugin:
                from gpumap.running.field_plugin import FieldData

                self.plugin = FieldData(job.system)
                self.client.register_plugin(self.plugin)
            while not self.ready:
                self._census(self._threads())
                wait(self.descriptions.values(), _CENSUS_SECONDS, FIRST_COMPLETED)
            wait(self.descriptions.values(), 5 * _CENSUS_SECONDS)
            self._census(self._threads())
            found = [x.result() for x in self.descriptions.values() if x.done()]
        for shortfall in {line for x in found for line in x.shortfalls}:
            notify(shortfall)
        return "Dask cluster, with " + " and ".join(sorted({x.device for x in found}))

    def workers(self) -> list[Worker]:
        if time.monotonic() > self.counted + _CENSUS_SECONDS:
            with self._contact():
                self._census(self.client.nthreads())
        return self.ready

    def submit(self, task: Task, worker: Worker, report: Report) -> Future[Outcome]:
        with self._contact():
            future: Future[Outcome] = self._submit(worker.address, _work_remotely, self.job, task)
        return future

    def collect(self, future: Future[Outcome]) -> Outcome:
        with self._contact():
            return future.result()

    def recall(self, futures: list[Future[Outcome]]) -> list[Outcome]:
        done = [future for future in futures if future.done() and not future.cancelled()]
        return [future.result() for future in done if future.exception() is None]

    def close(self) -> None:
        if self.client.status == "running":
            with suppress(RunError), self._contact():
                self.client.cancel([x.remote for x in self.errands])
                if self.descriptions:
                    self.client.run(_close_engines, on_error="ignore")
                if self.plugin:
                    self.client.unregister_worker_plugin(self.plugin.name)
        if self.owns_client:
            self.client.close()
