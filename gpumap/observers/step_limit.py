"""Counts each orbit's steps, and ends the orbits that need too many.

Such an orbit gets an end just ahead, and so takes a last sample and keeps its values.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.system import System
from gpumap.integrators.base import FALLBACK
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Owner, Record, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import UNSTORED, Ended, Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.poles import POLAR_CAP
from gpumap.settings import values
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import NUMBER_SCHEMA, Reading, Setting, ValueType
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, loop, when
from gpumap.trace.lanes import Lanes, maximum, minimum, where
from gpumap.trace.memory import variables

STEPS_TAKEN = f"{UNSTORED}steps"
"""The array with each orbit's steps. A map has none, as its time tells."""
_FIRST_LOOK = 2.0**10
"""The time is noted after so many steps, and again whenever their number has doubled."""
_LOOKS = 5
"""So many of those times are kept."""
_SHRINKING = 1.15
"""Steady steps gain twice the time in each doubling, and those of a linear chirp 1.4 times. Steps
that shrink exponentially gain the same time in each."""
_PATIENCE, _PATIENCE_WITH_EVENTS = 2.0**19, 2.0**24
"""No orbit is given up before so many steps. An event may end a plunge long before t_max."""
_PATIENCE_IF_STEADY = 2.0**22
"""Short but steady steps may be a passing phase, such as a close binary's."""
_OVERRUN_IF_SHRINKING = 16.0
"""Shrinking steps are hopeless if their trend needs this many times the steps so far."""
_MOST_IF_STEADY = 1e11
"""Steady steps are hopeless if they need more than this, which would take one core a day."""
_STEPS_IN_SAMPLE = 1e4
"""Steady steps are never hopeless unless there are more in a sample. The user has asked for
those samples."""
_PATIENCE_AT_POLE, _MOST_AT_POLE, _STEPS_IN_SAMPLE_AT_POLE = 2.0**14, 1e6, 30.0
"""The same three limits beside a pole of the sphere. An orbit passes one in a few hundred steps,
but one that stays there spins the faster the nearer it is."""
_GRACE = 64
"""An orbit that does not reach its last sample within so many steps ends without it."""
_MOST_DOUBLINGS = 40


def _step_limit(value: Any, _: Reading) -> float | str:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    if (limit := values.positive(value)) != math.floor(limit):
        raise InputError(f'must be a whole number or "auto", not {limit:g}')
    return limit


STEP_LIMIT = Setting[float | str](
    "step_limit",
    ValueType(_step_limit, NUMBER_SCHEMA | {"minimum": 1}),
    "An orbit that [needs more steps](integrators.md#limits-on-work) fails, and keeps its values "
    'so far. `"auto"` ends only an orbit that would plainly never finish.',
    "auto",
    flag="N",
)
_OWN = Owner("step_limit")
LIMIT = _OWN.control("limit")
"""The user's limit, or infinity."""
_COUNT = _OWN.field("count")
_NEXT_LOOK = _OWN.field("next_look")
_TIMES = _OWN.field("times")
"""The times at the last doublings of the count, the latest first."""
_IS_GIVEN_UP = _OWN.field("is_given_up")
_CUT_AT = _OWN.field("cut_at")
"""The end that the orbit has been given, or infinity."""


class _StepWatcher(Watcher):
    def __init__(self, orbit: TracedOrbit, is_given: bool) -> None:
        super().__init__(orbit)
        self._is_given = is_given

    def before_attempt(self) -> None:
        orbit = self.orbit
        record = self.record
        running = orbit.running
        if _COUNT in record:
            count = record[_COUNT].get()
            due = running & (count >= record[_NEXT_LOOK].get())
            with when(due.any(), rare=True):
                self._look(count, due)
            record[_COUNT].set(count + 1.0, running)
        if self._is_given and not orbit.design.is_adaptive:
            reach = (orbit.controls[LIMIT] * record.step.get()).rounded - orbit.controls.transient
            record[_CUT_AT].set(minimum(reach, record[_CUT_AT].get()), running)
        # The stop is set anew after a transient and after a pause, so once would not do.
        record.stop.set(minimum(record[_CUT_AT].get(), record.stop.get()), running)

    def _look(self, count: Lanes, due: Flag) -> None:
        orbit = self.orbit
        record = self.record
        limit = orbit.controls[LIMIT]
        is_too_late = due & (record[_IS_GIVEN_UP].get() > 0.0)
        times = [orbit.now, *record[_TIMES].read()[:-1]]
        record[_TIMES].write(times, due)
        is_over = due & (count >= limit if self._is_given else self._is_hopeless(count, times))
        record[_IS_GIVEN_UP].set(1.0, is_over)
        end = orbit.now + (0.25 * minimum(record.step.get(), orbit.controls.span)).rounded
        record[_CUT_AT].set(end, is_over & ~is_too_late & (end > orbit.now))
        orbit.end(is_too_late | (is_over & ~(end > orbit.now)), Status.FAILED, Cause.STEP_LIMIT)
        record[_NEXT_LOOK].set(where(is_over, count + _GRACE, minimum(2.0 * count, limit)), due)

    def _is_hopeless(self, count: Lanes, times: list[Lanes]) -> Flag:
        """Carry the trend of the last doublings on, and see whether it reaches the end."""
        orbit = self.orbit
        gains = [later - earlier for later, earlier in pairwise(times)]
        trends = [where(later > 0.0, later / earlier, 0.0) for later, earlier in pairwise(gains)]
        trend = reduce(maximum, trends)
        is_shrinking = trend < _SHRINKING
        samples = (orbit.controls.duration + orbit.controls.transient) / orbit.controls.span
        most = where(
            is_shrinking,
            _OVERRUN_IF_SHRINKING * count,
            maximum(_STEPS_IN_SAMPLE * samples, _MOST_IF_STEADY),
        )
        trend = where(is_shrinking, trend, maximum(trends[0], 2.0))
        steps, gain, reached = variables([count]), variables([gains[0]]), variables([times[0]])
        for _ in loop(0, _MOST_DOUBLINGS):
            gain.set(gain.get() * trend)
            reached.set(reached.get() + gain.get(), steps.get() < most)
            steps.set(2.0 * steps.get())
        patience = _PATIENCE_WITH_EVENTS if orbit.design.system.events else _PATIENCE
        has_waited = count >= where(is_shrinking, patience, max(patience, _PATIENCE_IF_STEADY))
        is_hopeless = has_waited & (reached.get() < orbit.controls.duration)
        if orbit.design.system.lengths and orbit.design.rules.gives_up_at_poles:
            return is_hopeless | self._stays_at_pole(count, gains[0])
        return is_hopeless

    def _stays_at_pole(self, count: Lanes, gain: Lanes) -> Flag:
        """`gain` is the time that the later half of the steps has covered."""
        orbit = self.orbit
        is_in_cap = abs(abs(self.record.state.read()[1]) - 90.0) < POLAR_CAP
        step = 2.0 * gain / count
        crawls = step * _STEPS_IN_SAMPLE_AT_POLE < orbit.controls.span
        is_far_from_end = step * _MOST_AT_POLE < orbit.controls.duration - orbit.now
        return is_in_cap & (count >= _PATIENCE_AT_POLE) & crawls & is_far_from_end


def is_cut_short(record: HostRecord) -> np.ndarray | bool:
    if _CUT_AT not in record:
        return False
    return np.asarray(record.time[0] >= record[_CUT_AT][0])


class _StepLimitReport(Report):
    remedies: ClassVar = {
        Cause.STEP_LIMIT: (
            "failed at run.step_limit, and [keeps its|keep their] values so far; end orbits that "
            "run away or stall with model.escape or model.events, or give a higher step_limit"
        )
    }

    def read_out(self, orbits: Ended) -> Arrays:
        record = orbits.record
        if orbits.design.system.is_map:
            return {}
        if orbits.design.is_adaptive:
            return {STEPS_TAKEN: record[_COUNT][0]}
        steps = (record.time[0] + orbits.settings.transient) / record.step[0]
        if Record.handed_over in record:
            steps = np.where(record.handed_over[0] > 0, record[_COUNT][0], steps)
        return {STEPS_TAKEN: steps}


@dataclass(frozen=True)
class StepLimit(Recorder):
    settings = (STEP_LIMIT,)
    report_class = _StepLimitReport
    is_given: bool = False
    has_fallback: bool = False

    def configured(self, settings: CommonSettings) -> Self:
        return replace(
            self,
            is_given=settings[STEP_LIMIT] not in ("auto", None),
            has_fallback=bool(settings[FALLBACK]),
        )

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {LIMIT: float(settings[STEP_LIMIT]) if self.is_given else math.inf}

    def fields(self, design: Design) -> Widths:
        # Otherwise every step has one length, and the orbit is sure to end.
        may_stall = design.looks_ahead and not design.system.is_map
        counts = int(design.is_adaptive or self.has_fallback or may_stall)
        return {
            _COUNT: counts,
            _NEXT_LOOK: counts,
            _IS_GIVEN_UP: counts,
            _TIMES: counts * _LOOKS,
            _CUT_AT: int(counts or self.is_given),
        }

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[_NEXT_LOOK][:] = min(_FIRST_LOOK, controls[LIMIT])
        record[_CUT_AT][:] = np.inf

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_StepWatcher(orbit, self.is_given)] if _CUT_AT in orbit.record else []

    def finish(self, record: HostRecord, stop: float) -> None:
        if _CUT_AT in record:
            is_cut = (record.time >= record[_CUT_AT]) & (record.time < stop)
            is_cut &= record.status == Status.COMPLETED
            record.status[is_cut] = Status.FAILED
            record.ending[is_cut] = Cause.STEP_LIMIT

    def has_kept_values(self, record: HostRecord) -> np.ndarray | bool:
        return np.asarray(is_cut_short(record) & (record.time[0] > 0))
