"""Tries cheaper settings on a sample of the cells, in the order of their counted work."""

import heapq
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.cells import allowed_cells, cell_count, spread_indices
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.jobs.work import LANES, OPERATIONS_IN_SECOND, operations_in_step, steps_of, work_of
from gpumap.numerics.design import Arrays
from gpumap.numerics.situation import Situation
from gpumap.observers.step_limit import STEPS_TAKEN
from gpumap.planning.map_accuracy import candidates
from gpumap.planning.map_accuracy.same_map import SameMap, extreme_cells
from gpumap.settings.choice import Choice, as_written
from gpumap.settings.common import FEWEST_CELLS_FOR_TRIAL, MAP_ENERGY_ERROR
from gpumap.status import Status, Verdict

_LOT = 32
"""Cells are computed in lots of this size, so that the threads have no say in the choice."""
_FEWEST_CELLS, MOST_CELLS = 64, 512
_LEAST_SHARE, _MOST_SHARE = 1 / 40, 1 / 6
"""The sample has the first share of the grid's cells. It has up to the second, if that takes no
more counted work than the seconds below."""
_CHEAP_SECONDS = 0.2
_SHORTEST_SECONDS = 0.25
"""A run with less counted work than this is not worth a trial."""
_MARGIN, _ENOUGH_CELLS = 0.5, 256
"""The sample must keep within this share of the bounds on values, so that the rest keeps them.
A sample of fewer cells than these has seen less of the errors' tail, and gets a narrower share."""
_CELLS_FOR_ONE_CHANGE = 134
"""In a sample of so many cells or more, one may differ. If two or three could in the largest, a map
in which over 1% differ would pass too often."""
_SCOUTED_CELLS = 320
_EXTREMES = 4
"""The scout's most extreme cell is chaotic, and at full accuracy may well end without a value. So
this many are repeated at each end of a range."""
_FEWEST_STEPS = 0.5
"""At a loose tolerance an adaptive method takes at least about this share of the steps."""
_LEAST_GAIN = 1.25
_NEXT_RUNG = 1.15
"""The next setting on a ladder is taken to cost at least this many times as much."""


class _Outcome(NamedTuple):
    run: Run
    work: float
    """As a share of that at full accuracy."""
    changed: int | None
    """How many cells differ, or None if the settings do not draw the same map."""


class _Trial:
    def __init__(self, run: Run, go_on: GoOn) -> None:
        self.run = run
        self._go_on = go_on
        job = self._job(run)
        size = cell_count(run.grid)
        cells = allowed_cells(run.grid, MOST_CELLS)
        first = cells.take(np.arange(min(_FEWEST_CELLS, cells.states.shape[1])))
        full = self._compute(job, first)
        self.seconds = work_of(job, full).mean() * size / LANES / OPERATIONS_IN_SECOND
        """The counted work of the whole run at full accuracy."""
        share = min(max(_LEAST_SHARE, _CHEAP_SECONDS / max(self.seconds, 1e-9)), _MOST_SHARE)
        count = min(math.ceil(share * size / _LOT) * _LOT, cells.states.shape[1])
        if self.seconds >= _SHORTEST_SECONDS and count > _FEWEST_CELLS:
            rest = self._compute(job, cells.take(np.arange(_FEWEST_CELLS, count)))
            full = {name: np.concatenate([rows, rest[name]]) for name, rows in full.items()}
        cells = cells.take(np.arange(len(full["status"])))
        self.same_map = SameMap(job, cells, full, self._compute)
        self.full_work = work_of(job, self.same_map.full)
        self.count = len(self.full_work)
        self.last_changed: list[str] = []
        """The datasets that the last settings to fail have changed."""

    @staticmethod
    def _job(run: Run) -> Job:
        return Job.of(run.with_settings(backend="cpu"))

    def _compute(self, job: Job, cells: Cells, most_steps: int | None = None) -> Arrays:
        lot = _LOT if most_steps else None
        return advance(
            job, cells, most_steps=most_steps, go_on=self._go_on, on_all_cores=True, lot=lot
        ).arrays

    def outcome(self, run: Run, most_work: float) -> _Outcome:
        """Most settings that fail do so in the first lot, so that goes ahead."""
        job = self._job(run)
        most_steps = math.ceil(4 * self.full_work.mean() / operations_in_step(job)) + 2**12
        allowed = int(self.count >= _CELLS_FOR_ONE_CHANGE)
        margin = _MARGIN * min(self.count / _ENOUGH_CELLS, 1) ** 0.5
        arrays: Arrays = {}
        for chosen in np.split(np.arange(self.count), [_LOT] if self.count > _LOT else []):
            found = self._compute(job, self.same_map.cells.take(chosen), most_steps)
            arrays = {x: np.concatenate([arrays[x], y]) if arrays else y for x, y in found.items()}
            so_far = np.arange(chosen[-1] + 1)
            work = float(work_of(job, arrays).sum() / self.full_work[so_far].sum())
            if (arrays["status"] == Status.UNFINISHED).any():
                return _Outcome(run, math.inf, None)
            if work > most_work or self._loses_energy(so_far, arrays):
                return _Outcome(run, work, None)
            self._scout(job, most_steps)
            changes = self.same_map.changes(so_far, arrays, allowed, margin)
            if changes.shifted or len(changes.cells) > allowed:
                self.last_changed = changes.shifted or changes.names
                return _Outcome(run, work, None)
        return _Outcome(run, work, len(changes.cells))

    def _scout(self, job: Job, most_steps: int) -> None:
        """A small sample may miss the map's few chaotic cells, and with them most of the
        indicators' range. So cheap settings look for extremes among more cells, once."""
        same_map = self.same_map
        verdicts = same_map.full.get(job.own_name("verdict"))
        is_calm = job.design.vectors and not np.any(verdicts == Verdict.CHAOTIC)
        wanted = min(_SCOUTED_CELLS, cell_count(self.run.grid) // 5)
        if same_map.extremes or not is_calm or wanted <= self.count:
            return
        cells = self.run.grid.cells(spread_indices(self.run.grid, wanted)[self.count :])
        same_map.extremes.append({})
        if cells.states.size and len(
            found := extreme_cells(job, self._compute(job, cells, most_steps), _EXTREMES)
        ):
            same_map.extremes.append(self._compute(same_map.job, cells.take(found)))

    def _loses_energy(self, chosen: np.ndarray, arrays: Arrays) -> bool:
        """The summary would warn of it."""
        if "energy_error" not in arrays:
            return False
        limit = 0.3 * MAP_ENERGY_ERROR
        was_fine = self.same_map.full["energy_error"][chosen] < 1e-2 * limit
        has_lasted = arrays["status"] <= Status.SATURATED
        return bool((was_fine & has_lasted & (arrays["energy_error"] > limit)).any())

    def least_work(self, run: Run) -> float:
        """Return a low guess, as a share of the full work."""
        job = self._job(run)
        full = self.same_map.full
        arrays = {"t_end": full["t_end"], job.own_name("integrator"): np.zeros(self.count)}
        steps = 0.0 if job.integrator.interpolates else steps_of(job, arrays)
        if job.integrator.adaptive and self.same_map.job.integrator.adaptive:
            steps = np.maximum(steps, _FEWEST_STEPS * steps_of(self.same_map.job, full))
        arrays[STEPS_TAKEN] = steps + np.zeros(self.count)
        return float(work_of(job, arrays).sum() / self.full_work.sum())


def _cheapest(
    trial: _Trial, situation: Situation, completed: Callable[[Run], Run]
) -> _Outcome | None:
    run = trial.run
    waiting: list[tuple[float, int, list[Run]]] = []
    for number, (shared, rungs) in enumerate(candidates.ladders(run, situation)):
        found = (candidates.with_changes(run, shared | rung) for rung in rungs)
        if runs := [x for x in found if x]:
            heapq.heappush(waiting, (trial.least_work(runs[0]), number, runs))
    best = None
    most_work = 1 / _LEAST_GAIN
    while waiting and waiting[0][0] < most_work:
        _, number, (candidate, *others) = heapq.heappop(waiting)
        outcome = trial.outcome(completed(candidate), most_work)
        if outcome.changed is not None:
            best, most_work = outcome, outcome.work / _NEXT_RUNG
        elif others:
            heapq.heappush(waiting, (_NEXT_RUNG * outcome.work, number, others))
    return best


def _kept(run: Run, reason: str) -> Run:
    return run.choosing(Choice("accuracy", "map", f"The usual settings stay, as {reason}."))


def _adopted(run: Run, best: _Outcome, count: int) -> Run:
    chosen = best.run
    keys = [x for x in candidates.keys_of_method() if x not in candidates.given_keys(run)]
    values = {key: x for key in keys if (x := chosen.settings.by_key[key]) not in (None, "auto")}
    shown = ["precision"]
    if method := chosen.settings.method:
        shown = ["integrator", method.accuracy_setting(chosen.settings).key, *shown]
    choices = {
        key: Choice(key, x, 'The trial of accuracy = "map" took it.') for key, x in values.items()
    }
    taken = ", ".join(f"{key} = {as_written(values[key])}" for key in shown if key in values)
    reason = (
        f"With {taken}, {count - (best.changed or 0)} of {count} trial cells were as at full "
        f"accuracy, or as sensitive to their start, for {best.work:.0%} of the counted work."
    )
    choices["accuracy"] = Choice("accuracy", "map", reason)
    others = {key: x for key, x in chosen.choices.items() if key not in keys}
    return replace(chosen, choices=others | choices)


@np.errstate(all="ignore")
def cheapest_run(
    run: Run, situation: Situation, completed: Callable[[Run], Run], go_on: GoOn
) -> Run:
    """`run` has full accuracy and nothing open. `completed` makes a method's own choices."""
    given = candidates.given_keys(run)
    if "precision" in given and (
        run.system.is_map or ("integrator" in given and given & {"tolerance", "step"})
    ):
        return run
    cells = cell_count(run.grid)
    if cells < FEWEST_CELLS_FOR_TRIAL:
        return _kept(
            run, f"a trial costs more than it saves on fewer than {FEWEST_CELLS_FOR_TRIAL} cells"
        )
    trial = _Trial(run, go_on)
    if trial.seconds < _SHORTEST_SECONDS:
        return _kept(run, "the run is too short to gain")
    if best := _cheapest(trial, situation, completed):
        return _adopted(run, best, trial.count)
    if names := ", ".join(trial.last_changed):
        return _kept(run, f"cheaper ones changed {names} among {trial.count} trial cells")
    return _kept(run, f"no others would save a fifth of the work on {trial.count} trial cells")
