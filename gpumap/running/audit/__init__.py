"""The audit: a sample of a run's cells, repeated with all changed that should not matter."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpumap.advancing.stages import GoOn
from gpumap.inputs.cells import spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.observers.step_limit import STEP_LIMIT, STEPS_TAKEN
from gpumap.running.audit import disputes
from gpumap.running.audit.budget import Budget, threads_of
from gpumap.running.audit.changes import Change, changes_for
from gpumap.running.audit.repeats import Bound, Repeats, rows_of
from gpumap.status import Cause, Status
from gpumap.wording import counted

_MOST_CELLS = 200
_PLACE = "place in the sample"
_SHARE_OF_FIRST_PASS, _SHARE_AMONG_FATES = 0.9, 0.5
"""The rest of the budget is for twins. Where chaos can change a fate or an output unmarked by a
verdict, many cells need one."""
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
    _steps_of_run: float = 0.0
    _seen: list[Arrays] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._job = Job.of(self.run)
        self._indices = spread_indices(self.run.grid, _MOST_CELLS)
        own = map(self._job.own_name, ("verdict", "event", "cause"))
        self._names = ["status", "t_end", "final_state", *own, *self.run.settings.outputs]

    def see(self, start: int, arrays: Arrays) -> None:
        settings = self.run.settings
        # A map's time counts its steps. A tile from an earlier release has no better count.
        samples = abs(arrays["t_end"] - settings.t_start) / settings.span
        steps = np.nan_to_num(arrays.get(STEPS_TAKEN, samples), posinf=0.0)
        self._steps_of_run += float(steps.sum())
        places = np.flatnonzero((self._indices >= start) & (self._indices < start + len(steps)))
        wanted = {x: arrays[x] for x in self._names if x in arrays} | {STEPS_TAKEN: steps}
        self._seen.append(rows_of(wanted, self._indices[places] - start) | {_PLACE: places})

    def _repeats(self) -> Repeats | None:
        job = self._job
        stored = {x: np.concatenate([tile[x] for tile in self._seen]) for x in self._seen[0]}
        stored = rows_of(stored, np.argsort(stored[_PLACE]))
        stored = rows_of(stored, ~has_reached_limit(job, stored) & (stored["status"] >= 0))
        budget = Budget(job, self._steps_of_run, self.workers())
        has_fates = job.system.events or not job.design.vectors
        share = _SHARE_AMONG_FATES if has_fates else _SHARE_OF_FIRST_PASS
        stored = rows_of(stored, budget.affordable(stored[STEPS_TAKEN], share))
        if not len(stored["status"]):
            return None
        return Repeats(
            for_repeats(self.run, threads_of(job)),
            self.run.grid.cells(self._indices[stored[_PLACE]]),
            stored,
            changes_for(self.run, Change.ACCURACY),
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
        warnings = (f"the audit failed: {x.text(repeats)}; {x.remedy(repeats)}" for x in found)
        return [line, *warnings]
