"""Feeds tiles to a pool, a bounded number at a time, and stores whatever comes back."""

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace

import numpy as np

from gpumap.errors import located
from gpumap.inputs import values
from gpumap.inputs.grid import cell_count
from gpumap.inputs.runfile import Run
from gpumap.numerics import records
from gpumap.numerics.job import Job
from gpumap.numerics.records import Fields
from gpumap.results.journal import Journal, Span, cover
from gpumap.running.pools import Pool
from gpumap.running.progress import Progress
from gpumap.running.tiles import Outcome, Task


def checkpoint_seconds() -> float:
    with located("GPUMAP_CHECKPOINT_SECONDS"):
        return values.positive(os.environ.get("GPUMAP_CHECKPOINT_SECONDS", 30))


@dataclass
class Scheduler:
    run: Run
    journal: Journal
    pool: Pool
    tile_size: int
    keep_state: bool
    earlier_fields: Callable[[Span], Fields] | None
    """The kept state of the run that this one extends."""
    earlier_seconds: float

    def __post_init__(self) -> None:
        self.job = Job(self.run.system, self.run.settings)
        self.earlier_seconds = max(self.earlier_seconds, self.journal.check_tiles())
        self.known = self.journal.tiles()
        self.finished = sum(b - a for (a, b), kind in self.known.items() if kind == "done")
        self.worker_seconds: Counter[str] = Counter()

    def _tasks(self) -> Iterator[Task]:
        seconds = checkpoint_seconds()
        for span, kind in cover(self.known, cell_count(self.run.grid), self.tile_size):
            if kind == "done":
                continue
            task = Task(span, self.run.grid.cells(np.arange(*span)), seconds, self.keep_state)
            if kind == "live" and (loaded := self.journal.load(kind, span)):
                task.records = records.continued_records(
                    self.job, task.cells, loaded[0], reopen=False
                )
            elif self.earlier_fields is not None:
                task.kept = self.earlier_fields(span)
            yield task

    def _store(self, outcome: Outcome, progress: Progress) -> None:
        # Workers run side by side, so the busiest one's kernel time is the wall time.
        self.worker_seconds.update({outcome.worker: outcome.kernel_seconds})
        seconds = self.earlier_seconds + max(self.worker_seconds.values())
        if outcome.records is not None:
            fields = records.kept_fields(self.job, outcome.records)
            self.journal.save("live", outcome.span, fields, seconds)
            progress.report(outcome.span, records.work_done(self.job, outcome.records))
        elif outcome.arrays is not None:
            self.journal.save("done", outcome.span, outcome.arrays, seconds)
            progress.finish(outcome.span)

    def compute(self, show_progress: bool, cancel: threading.Event | None) -> None:
        """Setting `cancel` has the effect of Ctrl-C, for runs in a background thread."""
        progress = Progress(cell_count(self.run.grid), self.finished, show_progress)
        tasks = self._tasks()
        flying: dict[Future[Outcome], Task] = {}
        try:
            while True:
                room = 2 * self.pool.workers
                while len(flying) < room and (task := next(tasks, None)):
                    flying[self.pool.submit(task, progress.report)] = task
                if not flying:
                    return
                for future in wait(flying, 0.2, FIRST_COMPLETED).done:
                    outcome = future.result()
                    self._store(outcome, progress)
                    task = flying.pop(future)
                    if outcome.records is not None:
                        task = replace(task, records=outcome.records, kept=None)
                        flying[self.pool.submit(task, progress.report)] = task
                progress.show()
                if cancel is not None and cancel.is_set():
                    raise KeyboardInterrupt
        except KeyboardInterrupt:
            for outcome in self.pool.recall(list(flying)):
                self._store(outcome, progress)
            raise
        finally:
            progress.close()
