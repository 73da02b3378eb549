"""The datasets that every indicator has, and how they are drawn and checked."""

from collections.abc import Mapping
from typing import Any, ClassVar, cast

import numpy as np

from gpumap.formula.units import RATE, TIME
from gpumap.numerics.comparison import CheckedRun, Comparison, as_columns, columns_of
from gpumap.numerics.datasets import Dataset
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.record import HostRecord
from gpumap.numerics.report import Report
from gpumap.observers.indicators.traits import Traits
from gpumap.settings.common import CommonSettings

Times = float | np.ndarray
_SATURATION_LEEWAY = 0.1
"""Two methods' saturation times count as equal within this share."""


class IndicatorReport(Report):
    """Its `read_out` gives only the datasets that do not come from the indicator's `values`."""

    is_distribution: ClassVar[bool] = False
    """Whether it is a function on its last axis, and is drawn as a curve over that."""
    least_top: ClassVar[float] = -np.inf
    """The picture of its curve reaches at least this high, so as to show its regular law."""
    style: ClassVar[Mapping[str, bool]] = {}
    """What is special about its `Dataset`."""
    meaning: ClassVar[str] = ""
    """What its values are, for the file's `long_name`. It says "log10" if they are logarithms."""
    leeway: ClassVar[float] = 0.3
    relative_leeway: ClassVar[float] = 0.0
    """By how much two honest methods may differ on a regular orbit. See `differ`."""
    is_rate: ClassVar[bool] = False
    """Whether it is a logarithm divided by the time. Its leeway then applies to the logarithm."""
    needs_fine_samples: ClassVar[bool] = True
    """Whether it should tend to a limit as dt falls, so that `check` also tries a shorter one."""

    def __init__(self, indicator: Traits) -> None:
        self.indicator = indicator

    def value_at_exit(self, record: HostRecord) -> np.ndarray | None:
        """What an escaped orbit keeps, if the indicator means anything for it."""
        return None

    @property
    def outlasts_exit(self) -> bool:
        return type(self).value_at_exit is not IndicatorReport.value_at_exit

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        own = Dataset(
            self.indicator.label,
            (self.indicator.axis,) if self.indicator.axis else (),
            self.indicator.logarithmic,
            falls_with_chaos=self.indicator.decays,
            saturation=settings.by_key["saturation"].get(self.indicator.name),
            follows_verdict=True,
            long_name=f"{self.indicator.label}: {self.meaning}" if self.meaning else "",
            dimension=RATE if self.is_rate else None,
            outlasts_exit=self.outlasts_exit and design.rules.keeps_values_at_exit,
        )._replace(**cast(Any, self.style))
        found = {self.indicator.name: own}
        if self.indicator.saturation:
            label = f"{self.indicator.label} saturation time"
            found[f"{self.indicator.name}_t_sat"] = Dataset(
                label, logarithmic=True, falls_with_chaos=True, dimension=TIME
            )
        if design.history and dict(design.value_widths)[self.indicator.name]:
            found[f"{self.indicator.name}_history"] = own._replace(
                axes=(*own.axes, "time"),
                follows_verdict=False,
                outlasts_exit=False,
                long_name=f"{own.long_name or own.label}, so far",
            )
        return found

    def for_comparison(self, values: np.ndarray) -> np.ndarray:
        """The numbers that `check` compares, with one row an orbit."""
        return values

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Whether two methods disagree on a regular orbit, by more than sampling explains."""
        gaps = abs(np.log10(first / second)) if self.indicator.decays else abs(first - second)
        gaps = gaps - self.relative_leeway * abs(second)
        return np.asarray(gaps * (time if self.is_rate else 1) > self.leeway)

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        name = self.indicator.name
        duration = run.settings.duration

        def saturation_times(arrays: Arrays) -> np.ndarray:
            """An orbit that never saturated counts as doing so at the end. One that did just
            before the end then makes no difference."""
            times = arrays[f"{name}_t_sat"]
            has_value = ~np.isnan(arrays[name])
            return as_columns(np.where(np.isnan(times) & has_value, duration, times))

        def is_later(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.asarray(abs(a - b) > _SATURATION_LEEWAY * b + 1.5 * run.settings.span)

        comparisons = {
            name: Comparison(
                lambda arrays: as_columns(self.for_comparison(arrays[name])),
                lambda a, b: self.differ(a, b, duration),
            ),
            f"{name}_t_sat": Comparison(saturation_times, is_later),
            f"{name}_history": Comparison(
                columns_of(f"{name}_history"),
                lambda a, b: self.differ(a, b, np.resize(run.history_times, a.shape[1])),
            ),
        }
        return {
            x: comparisons[x] for x in self.datasets(run.settings, run.design) if x in comparisons
        }

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], Changes]:
        return ([self.indicator.name] if self.needs_fine_samples else []), {}

    def orbit_lines(self, arrays: Arrays) -> list[str]:
        """What the summary of a single orbit says about it, beside its value."""
        return []

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        """The curves that theory predicts. `rate` is the Lyapunov exponent of a chaotic orbit."""
        return {}
