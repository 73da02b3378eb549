"""The finite-time Lyapunov spectrum, ln(R_jj) / t, where the deviation vectors are Q R.

See Benettin, Galgani, Giorgilli and Strelcyn, Meccanica 15, 9 (1980).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of
from gpumap.numerics.datasets import Dataset, LastAxis, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.frame import factor_fields
from gpumap.numerics.record import Widths
from gpumap.numerics.report import Ended
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.observers.indicators.values import VALUES
from gpumap.settings.common import CommonSettings
from gpumap.trace.lanes import Lanes

_FEW_E_FOLDS = 5.0
_MOST_DRAWN = 4


def kaplan_yorke(exponents: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return k + (the sum of the k largest exponents) / |the next|, for the largest k whose sum is
    not negative. There is one row of exponents an orbit.

    A cycle or a torus has exponents of zero, which a finite time leaves at either side of it. So
    those that change a vector by less than a few e-folds in the whole run count as zero.
    """
    exponents = -np.sort(-exponents, axis=1)
    sums = np.cumsum(np.where(abs(exponents) * times[:, None] < _FEW_E_FOLDS, 0, exponents), axis=1)
    count = (sums >= 0).sum(axis=1)
    rows = np.arange(len(sums))
    size = exponents.shape[1]
    last = count.clip(max=size - 1)
    part = np.where(count > 0, sums[rows, count - 1] / abs(exponents[rows, last]), 0)
    return np.where(count < size, count + part, size)


class LyapunovReport(IndicatorReport):
    style: ClassVar = {"may_be_negative": True}
    is_rate = True
    needs_fine_samples = False
    relative_leeway = 0.01

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        return {"exponent": LastAxis(np.arange(1, self.indicator.vectors + 1))}

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        dimension = Dataset("Kaplan-Yorke dimension", yields_name=True)
        return super().datasets(settings, design) | {"kaplan_yorke": dimension}

    def read_out(self, orbits: Ended) -> Arrays:
        exponents = orbits.record[VALUES][orbits.design.value_slots[self.indicator.name]].T
        dimensions = kaplan_yorke(exponents, orbits.record.time[0])
        return {"kaplan_yorke": np.where(orbits.lost, np.nan, dimensions)}

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        """The dimension follows from the exponents, so theirs is the test that counts."""
        name = run.own_name("kaplan_yorke")
        return super().comparisons(run) | {
            name: Comparison(columns_of(name), lambda a, b: abs(a - b) > 0.1)
        }

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        exponents = result.read(
            self.indicator.name, next(result.blocks(self.indicator.vectors))
        ).reshape(-1, self.indicator.vectors)
        if len(exponents := exponents[np.isfinite(exponents[:, 0])]):
            which = "" if len(exponents) == 1 else ", the median of each"
            yield f"Lyapunov exponents{which}: " + ", ".join(
                f"{x:.4g}" for x in np.median(exponents, axis=0)
            )

    def overview(self, result: ResultView) -> list[str]:
        """A Hamiltonian's exponents come in pairs of opposite sign, and its dimension is whole."""
        if result.system.is_mechanical:
            return [
                f"{self.indicator.name}[{i + 1}]"
                for i in range(1, min(self.indicator.vectors // 2, _MOST_DRAWN))
            ]
        further = [
            f"{self.indicator.name}[{i + 1}]"
            for i in range(1, min(self.indicator.vectors, _MOST_DRAWN))
        ]
        return further + [x for x in [result.own_name("kaplan_yorke")] if x in result.dimensions]


class Lyapunov(Indicator):
    report_class = LyapunovReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("lyapunov", "Lyapunov exponent", size, axis="exponent")]

    def width(self, size: int) -> int:
        return self.vectors

    def resolved_directions(self, size: int) -> int:
        return min(self.vectors, size - 1)

    def fields(self, design: Design) -> Widths:
        return factor_fields(design.vectors)

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.frame.log_stretch(j) * sample.inverse_time for j in range(self.vectors)]
