"""MEGNO: the time average of Y = 2L - (2/t) * the integral of L, where L = ln|w1|.

See Cincotta and Simo, Astron. Astrophys. Suppl. 147, 205 (2000). Here it is a quadrature over the
samples. Two more differential equations would shorten a Taylor method's steps.
"""

from __future__ import annotations

import numpy as np

from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import Owner, Widths
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.trace.lanes import Lanes

SUMS = Owner("megno").field("sums")
"""L, its integral, Y, and its integral."""


class MegnoReport(IndicatorReport):
    leeway = 0.15
    least_top = 2.5

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        growth = {"chaotic: λt/2": rate * times / 2} if rate else {}
        return {"regular: 2": 2 + 0 * times} | growth


class Megno(Indicator):
    report_class = MegnoReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("megno", "MEGNO", 1, saturation=30, threshold="3")]

    def fields(self, design: Design) -> Widths:
        return {SUMS: 4}

    def update(self, sample: Sample) -> None:
        sums = sample.record[SUMS]
        log_norm, log_integral, y, y_integral = sums.read()
        half = 0.5 * sample.interval
        log_integral += half * (log_norm + sample.log_norm)
        new_y = 2.0 * (sample.log_norm - log_integral * sample.inverse_time)
        y_integral += half * (y + new_y)
        sums.write([sample.log_norm, log_integral, new_y, y_integral], sample.due)

    def values(self, sample: Sample) -> list[Lanes]:
        *_, y_integral = sample.record[SUMS].read()
        return [y_integral * sample.inverse_time]
