"""An indicator: the mean of |first component|^p over the samples."""

from collections.abc import Iterator

from gpumap.formula.system import System
from gpumap.numerics.datasets import ResultView
from gpumap.numerics.design import Design
from gpumap.numerics.record import Control, Owner, Widths
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import POSITIVE, Setting
from gpumap.trace.lanes import Lanes
from gpumap.trace.vector_math import power
from gpumap.wording import counted

POWER = Setting[float]("wander_power", POSITIVE, "The exponent in `wander`.", 2, flag="P")
_OWN = Owner("wander")
TOTAL, WEIGHT = _OWN.field("total"), _OWN.field("weight")
EXPONENT = _OWN.control("exponent")


class WanderReport(IndicatorReport):
    def summary_lines(self, result: ResultView) -> Iterator[str]:
        yield f"widest wander: {result.read('wander').max():.0f}"

    def warnings(self, result: ResultView) -> Iterator[str]:
        if count := (result.read("wander") > 1).sum():
            orbits = counted(count, "[orbit is|orbits are]")
            yield f"{orbits} far out, with the power {result.settings[POWER]:g}"


class Wander(Indicator):
    settings = (POWER,)
    report_class = WanderReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("wander", "mean wander", vectors=0)]

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {EXPONENT: settings[POWER]}

    def fields(self, design: Design) -> Widths:
        return {TOTAL: 1, WEIGHT: 1}

    def update(self, sample: Sample) -> None:
        total, weight = sample.record[TOTAL], sample.record[WEIGHT]
        term = power(abs(sample.frame.state[0]), sample.orbit.controls[EXPONENT])
        total.set(total.get() + term, sample.due)
        weight.set(weight.get() + 1.0, sample.due)

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.record[TOTAL].get() / sample.record[WEIGHT].get()]
