"""The Lyapunov indicator, LI = ln|w1(t)| / t: the largest exponent, at a finite time.

See Benettin, Galgani and Strelcyn, Phys. Rev. A 14, 2338 (1976).
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from gpumap.numerics.design import Arrays
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.trace.lanes import Lanes


class LiReport(IndicatorReport):
    style: ClassVar = {"may_be_negative": True}  # Attractors have negative exponents.
    is_rate = True
    needs_fine_samples = False
    relative_leeway = 0.01

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        return {"regular: ln(t)/t": np.log(times) / times}


class Li(Indicator):
    report_class = LiReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("li", "LI", 1, threshold="log(t)/t", logarithmic=True)]

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.log_norm * sample.inverse_time]
