"""The finite-time Lyapunov spectrum, ln(R_jj) / t, where the deviation vectors are Q R.

See Benettin, Galgani, Giorgilli and Strelcyn, Meccanica 15, 9 (1980).
"""

from __future__ import annotations

import numpy as np

from gpumap.formula.system import System
from gpumap.kernels.datasets import LastAxis
from gpumap.kernels.design import Design, Widths
from gpumap.kernels.frame import factor_fields
from gpumap.kernels.indicators.base import Indicator, Sample
from gpumap.settings.common import CommonSettings
from gpumap.trace.lanes import Lanes


class Lyapunov(Indicator):
    is_rate = True
    needs_fine_samples = False
    relative_leeway = 0.01

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("lyapunov", "Lyapunov exponent", size, axis="exponent")]

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        return {"exponent": LastAxis(np.arange(1, system.size + 1))}

    def width(self, design: Design) -> int:
        return design.size

    def fields(self, design: Design) -> Widths:
        return factor_fields(design.vectors)

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.frame.log_stretch(j) * sample.inverse_time for j in range(self.vectors)]
