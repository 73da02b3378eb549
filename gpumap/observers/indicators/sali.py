"""The smaller alignment index, min(|u1 + u2|, |u1 - u2|). See Skokos, J. Phys. A 34, 10029 (2001).

It is computed as sin(a) * sqrt(2 / (1 + |cos(a)|)) of the angle a, which cannot cancel.
"""

from __future__ import annotations

from gpumap.numerics.design import Design
from gpumap.numerics.frame import TRIANGLE, factor_fields
from gpumap.numerics.record import Widths
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.gali import Gali, log_volume
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, sqrt
from gpumap.trace.vector_math import ROUGH_LOG_ERROR, log, rough_log


class Sali(Gali):
    # SALI needs the smallest entries of the QR factor R, which underflow in float32.
    wide_fields = (TRIANGLE,)

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        threshold = "t^-2" if size == 2 else "1e-4"
        return [cls("sali", "SALI", 2, 1e-16, threshold, decays=True, logarithmic=True)]

    def fields(self, design: Design) -> Widths:
        return factor_fields(design.vectors)

    def values(self, sample: Sample) -> list[Lanes]:
        frame = sample.frame
        cosine = abs(frame.column(1)[0]) / sqrt(frame.squares[1])
        return [log_volume(frame, 2, False, log) - 0.5 * log(0.5 + 0.5 * cosine)]

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        """SALI is at least GALI2."""
        return log_volume(sample.frame, 2, False, rough_log) <= limit + ROUGH_LOG_ERROR
