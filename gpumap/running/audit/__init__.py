"""The audit: a sample of a run's cells, repeated with all changed that should not matter."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpumap.advancing.stages import GoOn
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.work import steps_of
from gpumap.numerics.design import Arrays, rows_of
from gpumap.observers.step_limit import STEP_LIMIT, STEPS_TAKEN
from gpumap.planning.map_accuracy import trial
from gpumap.running.audit import disputes
from gpumap.running.audit.budget import Budget, threads_of
from gpumap.running.audit.changes import Change, changes_for
from gpumap.running.audit.full_accuracy import against_full, extremes_of, full_run
from gpumap.running.audit.repeats import Bound, Finding, Repeats
from gpumap.status import Cause, Status
from gpumap.wording import counted

_MOST_CELLS = 200
_PLACE = "place in the sample"
_SHARE_OF_FIRST_PASS, _SHARE_AMONG_FATES = 0.9, 0.5
"""The rest of the budget is for twins. Where chaos can change a fate or an output unmarked by a
verdict, many cells need one."""
_SECONDS_AFTER_TRIAL = 0.1
_DEARER_AT_FULL_ACCURACY = 4
"""With the budget's own factors, full accuracy is taken to cost 6 to 12 times as much."""
_RECORDED_TIMES = 8
"""A repeat keeps its history at about so many times."""


def history_stride(job: Job) -> int:
    return -(-len(job.history_times) // _RECORDED_TIMES)


def for_repeats(run: Run, threads: int | None) -> Run:
    """Return the run on the CPU, with a short history and room for more accurate steps."""
    every = run.settings.record_every
    limit = run.settings[STEP_LIMIT]
    return run.with_settings(
        backend="cpu",
        threads=threads,
        record_every=every and every * history_stride(Job.of(run)),
        step_limit=limit if isinstance(limit, str) or run.system.is_map else 100 * limit,
    )


def has_reached_limit(job: Job, arrays: Arrays) -> np.ndarray:
    """Where such an orbit has ended says nothing about the model, so it is not repeated."""
    causes = arrays.get(job.own_name("cause")) if job.has_verdict else None
    return np.zeros(len(arrays["status"]), bool) if causes is None else causes == Cause.STEP_LIMIT


@dataclass
class Auditor:
    """It sees the tiles on their way into the result, and then gives the result its `audit`."""

    run: Run
    workers: Callable[[], int]
    """Tells how many tiles the run has computed at once."""
    go_on: GoOn
    has_had_trial: bool = False
    """Whether the trial of accuracy = "map" has just vouched for the settings, at this t_max."""
    _steps_of_run: float = 0.0
    _extremes: list[Arrays] = field(default_factory=list)
    _seen: list[Arrays] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._job = Job.of(self.run)
        self._full = full_run(for_repeats(self.run, threads_of(self._job)))
        # The cells of a trial would only agree with it again.
        passed_over = trial.MOST_CELLS if self._full else 0
        self._indices = spread_indices(self.run.grid, passed_over + _MOST_CELLS)[-_MOST_CELLS:]
        own = map(self._job.own_name, ("verdict", "event", "cause", "integrator"))
        final = [name for name, x in self._job.datasets.items() if "time" not in x.axes]
        measured = final if self._full else list(self.run.settings.outputs)
        self._names = ["status", "t_end", "final_state", *own, *measured]

    def see(self, start: int, arrays: Arrays) -> None:
        steps = steps_of(self._job, arrays)
        self._steps_of_run += float(steps.sum())
        places = np.flatnonzero((self._indices >= start) & (self._indices < start + len(steps)))
        wanted = {x: arrays[x] for x in self._names if x in arrays} | {STEPS_TAKEN: steps}
        self._seen.append(rows_of(wanted, self._indices[places] - start) | {_PLACE: places})
        if self._full:
            self._extremes = [extremes_of(self._job, [*self._extremes, wanted])]

    @cached_property
    def _stored(self) -> Arrays:
        stored = {x: np.concatenate([tile[x] for tile in self._seen]) for x in self._seen[0]}
        stored = rows_of(stored, np.argsort(stored[_PLACE]))
        return rows_of(stored, ~has_reached_limit(self._job, stored) & (stored["status"] >= 0))

    def _budget(self) -> Budget:
        """The trial has cost more than an audit already. The second pass takes as much again."""
        if not self._full:
            return Budget(self._job, self._steps_of_run, self.workers())
        seconds = _SECONDS_AFTER_TRIAL if self.has_had_trial else 0.5
        return Budget(self._job, self._steps_of_run / 2, self.workers(), seconds)

    def _at_full_accuracy(self) -> Finding | None:
        if not self._full:
            return None
        stored = self._stored
        dearer = 1 if self.run.system.is_map else _DEARER_AT_FULL_ACCURACY
        stored = rows_of(stored, self._budget().affordable(dearer * stored[STEPS_TAKEN], 1.0))
        if not len(stored["status"]):
            return None
        cells = self.run.grid.cells(self._indices[stored[_PLACE]])
        return against_full(self._full, cells, stored, self._extremes, self.go_on)

    def _repeats(self) -> Repeats | None:
        job = self._job
        stored = self._stored
        budget = self._budget()
        has_fates = job.system.events or not job.design.vectors
        share = _SHARE_AMONG_FATES if has_fates else _SHARE_OF_FIRST_PASS
        stored = rows_of(stored, budget.affordable(stored[STEPS_TAKEN], share))
        if not len(stored["status"]):
            return None
        return Repeats(
            for_repeats(self.run, threads_of(job)),
            self.run.grid.cells(self._indices[stored[_PLACE]]),
            stored,
            changes_for(self.run, None if self._full else Change.ACCURACY),
            Bound(budget, stored[STEPS_TAKEN]),
            self.go_on,
        )

    @np.errstate(all="ignore")
    def conclude(self) -> list[str]:
        """Return the summary's line, and then the warnings."""
        if not (repeats := self._repeats()):
            return ["no cell repeated, as even one would cost too much; gpumap check does that"]
        names = disputes.audited_names(repeats)
        found = list(disputes.of_verdicts(repeats))
        found += (
            list(disputes.of_values(repeats, names))
            or list(disputes.of_fates(repeats, names))
            or disputes.of_borders(repeats, names)
        )
        ended = int((repeats.again["status"] != Status.UNFINISHED).sum())
        line = counted(ended, "[cell|cells] repeated")
        if found:
            line += f", and {len({x for dispute in found for x in dispute.cells}):,} changed"
        elif repeats.unsettled:
            line += f"; {len(repeats.unsettled):,} changed, and gpumap check can tell if by chaos"
        elif ended:
            line += ", with no more changes than chaos explains"
        failures = [Finding(x.text(repeats), x.remedy(repeats)) for x in found]
        if at_full := self._at_full_accuracy():
            line += f"; {at_full.text}"
            failures += [at_full] if at_full.remedy else []
        return [line, *(f"the audit failed: {x.text}; {x.remedy}" for x in failures)]
