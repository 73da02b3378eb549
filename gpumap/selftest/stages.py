"""Runs the stages of a test within time limits, and writes each to the report as it ends."""

import json
import queue
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, NamedTuple

from gpumap.errors import first_line, without_notices
from gpumap.files import write_atomically
from gpumap.interrupts import interrupts_deferred

_GRACE_SECONDS = 5.0
"""A stage that is told to stop gets this long. A compiler or a hung driver cannot hear that."""


class Outcome(StrEnum):
    OK = "ok"
    FAILED = "failed"
    SKIPPED = "skipped"
    OUT_OF_TIME = "out of time"


class Finding(NamedTuple):
    outcome: Outcome
    text: str
    figures: dict[str, Any] | None = None


class Stage(NamedTuple):
    name: str
    work: Callable[[threading.Event], Finding]
    """It ends with a KeyboardInterrupt soon after the event is set."""
    seconds: float
    must_end: bool = True
    """A timing may run out of time on a slow machine. A check may not."""


@dataclass(eq=False)
class _Running:
    stage: Stage
    began: float
    limit: float
    cancel: threading.Event = field(default_factory=threading.Event)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def too_late(self) -> Finding:
        return Finding(Outcome.OUT_OF_TIME, f"stopped after {self.limit:.0f} s")

    def finding(self) -> Finding:
        try:
            with without_notices():
                return self.stage.work(self.cancel)
        except KeyboardInterrupt:
            return self.too_late()
        except Exception as error:  # The other stages may still tell something.
            return Finding(Outcome.FAILED, f"{type(error).__name__}: {first_line(error)}")


class Report:
    def __init__(self, path: Path | None, facts: dict[str, Any], seconds: float) -> None:
        """All stages together get so many `seconds`."""
        self._path = path
        self._deadline = time.monotonic() + seconds - _GRACE_SECONDS
        self._threads: list[threading.Thread] = []
        self.content: dict[str, Any] = {**facts, "passed": None, "stages": []}
        self.failures: list[str] = []
        self._write()

    @property
    def has_hung_stage(self) -> bool:
        for thread in self._threads:
            thread.join(0.1)
        return any(thread.is_alive() for thread in self._threads)

    def _write(self) -> None:
        if self._path:
            with write_atomically(self._path) as stream:
                stream.write(json.dumps(self.content, indent=1).encode())

    def _add(self, stage: Stage, finding: Finding, seconds: float) -> None:
        outcome = finding.outcome
        is_failure = outcome is Outcome.FAILED or (
            outcome is Outcome.OUT_OF_TIME and stage.must_end
        )
        self.failures += [stage.name] * is_failure
        entry = {"name": stage.name, "outcome": outcome, "seconds": round(seconds, 2)}
        self.content["stages"].append(entry | {"text": finding.text} | (finding.figures or {}))
        self._write()
        word = outcome.upper() if is_failure else outcome
        print(f"{stage.name:37} {word}: {finding.text}", flush=True)

    def run(self, stages: Iterable[Stage], at_once: int = 1) -> None:
        """The stages are threads, as a cluster may allow only one process on a GPU."""
        waiting = list(stages)
        running: list[_Running] = []
        ended: queue.SimpleQueue[tuple[_Running, Finding]] = queue.SimpleQueue()
        try:
            while waiting or running:
                while waiting and len(running) < at_once:
                    running += self._start(waiting.pop(0), ended)
                self._watch(running, ended)
        finally:
            # Python can hang at its exit if it ends a thread that holds a lock.
            with interrupts_deferred():
                for one in running:
                    one.cancel.set()
                deadline = time.monotonic() + _GRACE_SECONDS
                for thread in self._threads if running else ():
                    thread.join(max(deadline - time.monotonic(), 0))

    def _start(self, stage: Stage, ended: queue.SimpleQueue[Any]) -> list[_Running]:
        now = time.monotonic()
        if now >= self._deadline:
            self._add(stage, Finding(Outcome.OUT_OF_TIME, "no time was left to begin"), 0)
            return []
        one = _Running(stage, now, min(stage.seconds, self._deadline - now))
        thread = threading.Thread(target=lambda: ended.put((one, one.finding())), daemon=True)
        self._threads.append(thread)
        thread.start()
        return [one]

    def _watch(self, running: list[_Running], ended: queue.SimpleQueue[Any]) -> None:
        try:
            findings = dict([ended.get(timeout=0.1)])
        except queue.Empty:
            findings = {}
        for one in list(running):
            if one.seconds > one.limit:
                one.cancel.set()
            if one in findings or one.seconds > one.limit + _GRACE_SECONDS:
                running.remove(one)
                self._add(one.stage, findings.get(one) or one.too_late(), one.seconds)

    def finish(self) -> bool:
        self.content["passed"] = not self.failures
        self._write()
        return not self.failures
