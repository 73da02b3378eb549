"""An indicator for the tests: the mean of |first component|^p over the samples."""

from collections.abc import Iterator

from gpumap.formula.system import System
from gpumap.numerics.datasets import ResultView
from gpumap.numerics.design import Design, Widths
from gpumap.observers.indicators.base import Indicator, Sample
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import POSITIVE, Setting
from gpumap.trace.lanes import Lanes
from gpumap.trace.vector_math import power

POWER = Setting[float]("wander_power", POSITIVE, "The exponent in `wander`.", 2, flag="P")


class Wander(Indicator):
    settings = (POWER,)

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("wander", "mean wander", 0)]

    def controls(self, settings: CommonSettings, system: System) -> dict[str, float]:
        return {"wander_power": settings[POWER]}

    def fields(self, design: Design) -> Widths:
        return {"wander_sums": 2}

    def update(self, sample: Sample) -> None:
        total, count = sample.record.wander_sums.read()
        term = power(abs(sample.frame.state[0]), sample.orbit.control("wander_power"))
        sample.record.wander_sums.write([total + term, count + 1.0], sample.due)

    def values(self, sample: Sample) -> list[Lanes]:
        total, count = sample.record.wander_sums.read()
        return [total / count]

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        yield f"widest wander: {result.read('wander').max():.0f}"

    def warnings(self, result: ResultView) -> Iterator[str]:
        if count := (result.read("wander") > 1).sum():
            yield f"{count} orbits are far out, with the power {result.settings[POWER]:g}"
