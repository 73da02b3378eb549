"""The fast Lyapunov indicator: log10 of the largest norm that any vector has had.

See Froeschle, Lega and Gonczi, Celest. Mech. Dyn. Astron. 67, 41 (1997).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import ClassVar, Self

import numpy as np

from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.frame import LOG_TOP, WEIGHT, weight_fields
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Owner, RecordField, Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.observers.indicators.values import VALUES
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of
from gpumap.trace.control import Flag, Whole, when
from gpumap.trace.lanes import Lanes, maximum, narrow
from gpumap.trace.memory import variables
from gpumap.trace.vector_math import ROUGH_LOG_ERROR, log, rough_log

OVER = Setting[str | None](
    "fli_over",
    one_of(("samples", "steps")),
    'Whether `fli` and `ofli` take their peak over the `"samples"`, or over the ends of all '
    '`"steps"` too.',
    shown_default='`"steps"` where `dt` is left to a [stiff](integrators.md#stiff-flows) run',
    carry=Carry.CHOSEN_ONCE,
)


class Peak(IntEnum):
    """The largest squared norm is exp(2 TOP) SQUARE, unless EARLIER, a logarithm, is more."""

    SQUARE = 0
    TOP = 1
    EARLIER = 2


class FliReport(IndicatorReport):
    meaning = "log10 of the greatest growth of a deviation"

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        growth = {"chaotic: λt/ln(10)": rate * times / math.log(10)} if rate else {}
        return {"regular: log10(t)": np.log10(times)} | growth


class _BurstWatcher(Watcher):
    """A vector peaks in the short bursts of a stiff flow, so every step's end counts too."""

    def __init__(self, orbit: TracedOrbit, indicator: Fli) -> None:
        super().__init__(orbit)
        self._indicator = indicator

    def after_step(self, moved: Flag) -> None:
        orbit = self.orbit
        frames = orbit.frames
        flow = orbit.right_sides(frames[0], frames[0].state.read(), orbit.now)
        count = self.record.sample.get()
        self._indicator.update(Sample(orbit, frames, flow, orbit.now, moved, count))


@dataclass(frozen=True)
class Fli(Indicator):
    settings = (OVER,)
    report_class = FliReport
    peak: ClassVar[RecordField] = Owner("fli").field("peak")
    is_over_steps: bool = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("fli", "FLI", size, saturation=20, threshold="log(t)/log(10)")]

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, is_over_steps=settings[OVER] == "steps")

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key != OVER.key or not situation.samples_miss_bursts:
            return None
        return Choice(key, "steps", "The vectors peak in bursts that fall between the samples.")

    def fields(self, design: Design) -> Widths:
        return weight_fields(design.vectors) | {self.peak: len(Peak)}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[self.peak][Peak.EARLIER] = -np.inf

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_BurstWatcher(orbit, self)] if self.is_over_steps else []

    def square(self, sample: Sample, j: Whole) -> Lanes:
        """The squared norm of vector j, but for its scale."""
        return sample.frame.squares[j]

    def update(self, sample: Sample) -> None:
        record = sample.frame.record
        largest = variables([0.0])
        for j in sample.frame.each():
            largest.set(maximum(record[WEIGHT][j] * self.square(sample, j), largest.get()))
        kept = sample.record[self.peak]
        rescaled = sample.due & ~record[LOG_TOP].get().equals(kept[Peak.TOP])
        with when(rescaled.any(), rare=True):
            kept.write([0.0, record[LOG_TOP].get(), self._log_peak(sample)], rescaled)
        kept.set(largest.get(), sample.due & (largest.get() > kept.get()))

    def _log_peak(self, sample: Sample) -> Lanes:
        peak, top, earlier = sample.record[self.peak].read()
        return maximum(top + 0.5 * log(peak), earlier)

    def values(self, sample: Sample) -> list[Lanes]:
        before = sample.record[VALUES][sample.design.value_slots[self.name].start]
        return [maximum(self._log_peak(sample) * (1 / math.log(10)), before)]

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        peak, top, _ = sample.record[self.peak].read()
        missing = narrow(limit * math.log(10) - top)
        return 0.5 * rough_log(narrow(peak)) >= missing - ROUGH_LOG_ERROR
