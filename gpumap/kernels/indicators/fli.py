"""The fast Lyapunov indicator: log10 of the largest norm that any vector has had."""

from __future__ import annotations

import math

import numpy as np

from gpumap.kernels.design import Design, Fields, Widths
from gpumap.kernels.frame import weight_fields
from gpumap.kernels.indicators.base import Indicator, Sample
from gpumap.trace.control import Whole
from gpumap.trace.lanes import Lanes, maximum
from gpumap.trace.memory import variables
from gpumap.trace.vector_math import log


class Fli(Indicator):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("fli", "FLI", size, saturation=20, threshold="log(t)/log(10)")]

    def fields(self, design: Design) -> Widths:
        return weight_fields(design.vectors)

    def square(self, sample: Sample, j: Whole) -> Lanes:
        """The squared norm of vector j, but for its scale."""
        return sample.frame.squares[j]

    def update(self, sample: Sample) -> list[Lanes]:
        fields, largest = sample.frame.record, variables([0.0])
        for j in sample.frame.each():
            largest.set(maximum(fields.weight[j] * self.square(sample, j), largest.get()))
        value = (fields.log_top.get() + 0.5 * log(largest.get())) * (1 / math.log(10))
        return [maximum(value, sample.record.values[sample.design.value_slots[self.name].start])]

    def laws(self, size: int, times: np.ndarray, curves: Fields, rate: float | None) -> Fields:
        growth = {"chaotic: λt/ln(10)": rate * times / math.log(10)} if rate else {}
        return {"regular: log10(t)": np.log10(times)} | growth
