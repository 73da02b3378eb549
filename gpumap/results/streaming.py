"""Writes the result while the run goes on, so that no device waits for that at the end."""

import queue
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import BinaryIO

from gpumap.inputs.cells import cell_count
from gpumap.inputs.runfile import Run
from gpumap.results.journal import Journal, Span
from gpumap.results.shield import ShieldedFile
from gpumap.results.writer import Audit, Tile, write_tiles


class _Stopped(Exception):
    pass


class RunningWriter:
    """It takes the finished tiles in the grid's order, in a thread of its own."""

    def __init__(self, journal: Journal, run: Run) -> None:
        self._journal = journal
        self._run = run
        self._spans: queue.SimpleQueue[Span | None] = queue.SimpleQueue()
        self._written: Future[bool] = Future()
        self.is_stopped = False
        """Whether an error or Ctrl-C has ended the run, so that the audit should end too."""

    def add(self, span: Span) -> None:
        self._spans.put(span)

    def _tiles(self, file: ShieldedFile) -> Iterator[Tile]:
        position = 0
        ends = dict[int, int]()
        while position < cell_count(self._run.grid):
            while position not in ends:
                if self._journal.durable and self._spans.empty():
                    file.sync()  # While it would wait anyway, so that little is left at the end.
                if (span := self._spans.get()) is None:
                    raise _Stopped
                ends[span[0]] = span[1]
            if not (loaded := self._journal.load("done", (position, ends[position]))):
                raise _Stopped
            yield position, *loaded
            position = ends.pop(position)

    @contextmanager
    def writing_to(self, stream: BinaryIO, with_state: bool, audit: Audit | None) -> Iterator[None]:
        """All tiles must be added within this. An error, or Ctrl-C, ends the writing too."""
        file, (run, facts) = ShieldedFile(stream), self._journal.read_for_result()
        with ThreadPoolExecutor(1) as executor:
            self._written = executor.submit(
                write_tiles, file, run, facts, self._tiles(file), with_state, None, audit
            )
            try:
                yield
                self._spans.put(None)
                self._written.exception()
            except BaseException as error:
                file.error = file.error or error
                self.is_stopped = True
                self._spans.put(None)
                raise
        file.check()

    @property
    def is_whole(self) -> bool:
        """False if a tile was damaged."""
        return not isinstance(self._written.exception(), _Stopped) and self._written.result()
