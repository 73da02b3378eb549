"""The finite-time Lyapunov exponent: ln(largest singular value of the transition matrix) / t.

See Haller, Physica D 149, 248 (2001).
"""

from gpumap.numerics.design import Design
from gpumap.numerics.frame import LOG_TOP, WEIGHT, weight_fields
from gpumap.numerics.record import Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.svd import squared_singular_values
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.trace.control import loop
from gpumap.trace.lanes import Lanes, maximum, sqrt
from gpumap.trace.memory import variables
from gpumap.trace.vector_math import log


class FtleReport(IndicatorReport):
    is_rate = True
    needs_fine_samples = False


class Ftle(Indicator):
    report_class = FtleReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ftle", "FTLE", size)]

    def fields(self, design: Design) -> Widths:
        return weight_fields(design.vectors)

    def values(self, sample: Sample) -> list[Lanes]:
        """The vectors start orthonormal, so they have the matrix's singular values."""
        record = sample.frame.record
        largest = variables([0.0])
        squares = squared_singular_values(
            sample.frame, self.vectors, lambda j: sqrt(record[WEIGHT][j])
        )
        for j in loop(0, self.vectors):
            largest.set(maximum(squares[j], largest.get()))
        return [(record[LOG_TOP].get() + 0.5 * log(largest.get())) * sample.inverse_time]
