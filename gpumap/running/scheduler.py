"""Feeds tiles to a pool, a bounded number at a time, and stores whatever comes back."""

import os
import threading
from collections import Counter
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace

import numpy as np

from gpumap.errors import GpuRefusal, RunError, located
from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import Run
from gpumap.interrupts import interrupts_deferred
from gpumap.jobs import records
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.results.journal import Cover, Journal, Span
from gpumap.running.pools import Pool, Worker
from gpumap.running.progress import Progress
from gpumap.running.tiles import Outcome, Task
from gpumap.settings import values

_TILE_SECONDS = 0.3
_SIZE_STEP = 32
"""It is a multiple of any number of lanes."""


def checkpoint_seconds() -> float:
    with located("GPUMAP_CHECKPOINT_SECONDS"):
        return values.positive(os.environ.get("GPUMAP_CHECKPOINT_SECONDS", 30))


@dataclass
class Scheduler:
    run: Run
    journal: Journal
    pool: Pool
    keep_state: bool
    earlier_fields: Callable[[Span], Arrays] | None
    """The kept state of the run that this one extends."""
    earlier_seconds: float
    checkpoint_seconds: float

    def __post_init__(self) -> None:
        self.job = Job.of(self.run)
        self.earlier_seconds = max(self.earlier_seconds, self.journal.check_tiles())
        self.known = self.journal.tiles()
        self.finished = sum(b - a for (a, b), kind in self.known.items() if kind == "done")
        self.worker_seconds: Counter[str] = Counter()
        self.most_slots = 1
        """The most tiles that the pool could work on at once."""
        self.quick_size = 0
        """So many orbits would take about _TILE_SECONDS, to judge by the last tile."""

    def _tile_size(self, worker: Worker, workers: list[Worker], cover: Cover) -> int:
        """Tiles grow while they are quick, as each costs the host some milliseconds. Towards the
        end they shrink again, so that the workers finish together."""
        even_share = cover.cells_left // (2 * sum(x.slots for x in workers))
        grown = min(self.quick_size, even_share, worker.largest_tile)
        return max(worker.tile_size, grown // _SIZE_STEP * _SIZE_STEP)

    def _next_task(self, cover: Cover, size: int) -> Task | None:
        while tile := cover.take(size):
            span, kind = tile
            if kind == "done":
                continue
            cells = self.run.grid.cells(np.arange(*span))
            task = Task(span, cells, self.checkpoint_seconds, self.keep_state)
            if kind == "live" and (loaded := self.journal.load(kind, span)):
                task.records = records.continued_records(self.job, cells, loaded[0], reopen=False)
            elif self.earlier_fields is not None:
                task.kept = self.earlier_fields(span)
            return task
        return None

    def _store(self, outcome: Outcome, progress: Progress) -> None:
        # Workers run side by side, so the busiest one's kernel time is the wall time.
        self.worker_seconds.update({outcome.worker: outcome.kernel_seconds})
        seconds = self.earlier_seconds + max(self.worker_seconds.values())
        growth = min(_TILE_SECONDS / max(outcome.kernel_seconds, 1e-9), 4.0)
        is_finished = outcome.records is None
        self.quick_size = int(growth * (outcome.span[1] - outcome.span[0])) if is_finished else 0
        if outcome.records is not None:
            fields = records.kept_fields(self.job, outcome.records)
            self.journal.save("live", outcome.span, fields, seconds)
            progress.report(outcome.span, records.work_done(self.job, outcome.records))
        elif outcome.arrays is not None:
            self.journal.save("done", outcome.span, outcome.arrays, seconds)
            progress.finish(outcome.span)

    def compute(
        self, show_progress: bool, cancel: threading.Event | None, when_done: Callable[[Span], None]
    ) -> None:
        """Setting `cancel` has the effect of Ctrl-C, for runs in a background thread. `when_done`
        hears of each finished tile, also of those that were finished before."""
        for span in (span for span, kind in self.known.items() if kind == "done"):
            when_done(span)
        progress = Progress(cell_count(self.run.grid), self.finished, show_progress)
        cover = Cover(self.known, cell_count(self.run.grid))
        flying: dict[Future[Outcome], tuple[Task, Worker]] = {}

        def submit(task: Task, worker: Worker) -> None:
            with interrupts_deferred():
                flying[self.pool.submit(task, worker, progress.report)] = task, worker

        # These two are functions so that no variable keeps a tile's records alive after its turn.
        def fill_slots() -> None:
            workers = self.pool.workers()
            self.most_slots = max(self.most_slots, sum(x.slots for x in workers))
            load = Counter(x for _, x in flying.values())
            # Every slot gets one tile before any gets its second.
            for worker, depth in [(x, depth) for depth in (1, 2) for x in workers]:
                while load[worker] < depth * worker.slots and (
                    task := self._next_task(cover, self._tile_size(worker, workers, cover))
                ):
                    submit(task, worker)
                    load[worker] += 1

        def store_what_comes_back() -> None:
            with interrupts_deferred():
                done = wait(flying, 0.2, FIRST_COMPLETED).done
            for future in done:
                outcome = self.pool.collect(future)
                self._store(outcome, progress)
                task, worker = flying.pop(future)
                if outcome.records is not None:
                    submit(replace(task, records=outcome.records, kept=None), worker)
                else:
                    when_done(outcome.span)

        try:
            while True:
                fill_slots()
                if not flying:
                    return
                store_what_comes_back()
                progress.show()
                if cancel is not None and cancel.is_set():
                    raise KeyboardInterrupt
        except (KeyboardInterrupt, RunError, GpuRefusal, MemoryError):
            for outcome in self.pool.recall(list(flying)):
                self._store(outcome, progress)
            raise
        finally:
            progress.close()
