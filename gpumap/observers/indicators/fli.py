"""The fast Lyapunov indicator: log10 of the largest norm that any vector has had.

See Froeschle, Lega and Gonczi, Celest. Mech. Dyn. Astron. 67, 41 (1997).
"""

from __future__ import annotations

import math

import numpy as np

from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.frame import weight_fields
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.indicators.base import Indicator, Sample
from gpumap.trace.control import Flag, Whole, when
from gpumap.trace.lanes import Lanes, maximum, narrow
from gpumap.trace.memory import Slots, variables
from gpumap.trace.vector_math import ROUGH_LOG_ERROR, log, rough_log


class Fli(Indicator):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("fli", "FLI", size, saturation=20, threshold="log(t)/log(10)")]

    def fields(self, design: Design) -> Widths:
        # The largest squared norm is exp(2 * top) * peak, unless `earlier`, a logarithm, is more.
        return weight_fields(design.vectors) | {f"{self.name}_peak": 3}

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        fields[f"{self.name}_peak"][2] = -np.inf

    def square(self, sample: Sample, j: Whole) -> Lanes:
        """The squared norm of vector j, but for its scale."""
        return sample.frame.squares[j]

    def update(self, sample: Sample) -> None:
        fields, largest = sample.frame.record, variables([0.0])
        for j in sample.frame.each():
            largest.set(maximum(fields.weight[j] * self.square(sample, j), largest.get()))
        kept = self._peak(sample)
        rescaled = sample.due & ~fields.log_top.get().equals(kept[1])
        with when(rescaled.any(), rare=True):
            kept.write([0.0, fields.log_top.get(), self._log_peak(sample)], rescaled)
        kept.set(largest.get(), sample.due & (largest.get() > kept.get()))

    def _peak(self, sample: Sample) -> Slots:
        slots: Slots = getattr(sample.record, f"{self.name}_peak")
        return slots

    def _log_peak(self, sample: Sample) -> Lanes:
        peak, top, earlier = self._peak(sample).read()
        return maximum(top + 0.5 * log(peak), earlier)

    def values(self, sample: Sample) -> list[Lanes]:
        before = sample.record.values[sample.design.value_slots[self.name].start]
        return [maximum(self._log_peak(sample) * (1 / math.log(10)), before)]

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        peak, top, _ = self._peak(sample).read()
        missing = narrow(limit * math.log(10) - top)
        return 0.5 * rough_log(narrow(peak)) >= missing - ROUGH_LOG_ERROR

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        growth = {"chaotic: λt/ln(10)": rate * times / math.log(10)} if rate else {}
        return {"regular: log10(t)": np.log10(times)} | growth
