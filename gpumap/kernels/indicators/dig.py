"""The digits on which the weighted Birkhoff averages of the run's two halves agree."""

import numpy as np

from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.indicators.base import Indicator, Sample, Times
from gpumap.trace.lanes import Lanes, maximum, where
from gpumap.trace.vector_math import exp


class Digits(Indicator):
    extends = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("dig", "digits", 0)]

    def width(self, design: Design) -> int:
        return 0

    def fields(self, design: Design) -> Widths:
        return {"dig_sums": 4}  # of the weights and of the weighted values, for each half

    def update(self, sample: Sample) -> None:
        state, sums = sample.frame.state.read(), sample.record.dig_sums
        (value,) = sample.orbit.evaluate(
            sample.design.extras("observable"), state, sample.time, sample.frame
        )
        share = 2.0 * sample.time / sample.record.stop.get()
        is_late = share > 1.0
        s = where(is_late, share - 1.0, share)
        weight = exp(-1.0 / maximum(s * (1.0 - s), 1e-3))
        for half, due in enumerate((sample.due & ~is_late, sample.due & is_late)):
            own = sums.row(half, 2)
            own.write([own[0] + weight, own[1] + weight * value], due)

    def values(self, sample: Sample) -> list[Lanes]:
        return []

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        return {"dig": ()}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        early, late = fields["dig_sums"][1::2] / fields["dig_sums"][::2]
        rounding = 2.0**-54 * np.where(
            early == 0, 1, abs(early)
        )  # Equal averages give no infinity.
        return {"dig": np.where(lost, np.nan, -np.log10(np.maximum(abs(early - late), rounding)))}

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Beyond a few digits, each method's own error counts."""
        return np.asarray(abs(first.clip(max=4) - second.clip(max=4)) > 1.5)
