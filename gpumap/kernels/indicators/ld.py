"""The Lagrangian descriptor: the integral of the sum of |dx_i/dt|^p, or for a map of |change|^p."""

import numpy as np

from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.indicators.base import Indicator, Sample, Times
from gpumap.kernels.scales import Start
from gpumap.trace.lanes import Lanes, lanes, sqrt
from gpumap.trace.vector_math import power


def _raised(size: Lanes, exponent: float) -> Lanes:
    if exponent in (0.5, 1, 2):
        return sqrt(size) if exponent < 1 else size if exponent == 1 else size * size
    return power(size, lanes(exponent))


class Descriptor(Indicator):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ld", "LD", 0)]

    def fields(self, design: Design) -> Widths:
        return {"ld_sums": 2}  # the integral, and the last integrand

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        changes = start.field - start.state * design.system.is_map
        fields["ld_sums"][1] = sum(abs(changes) ** design.ld_power)

    def update(self, sample: Sample) -> None:
        design, changes = sample.design, list(sample.flow)
        if design.system.is_map:  # The image is not wrapped yet.
            changes = [image.rounded - x for image, x in zip(changes, sample.frame.state.read())]
        first, *others = (_raised(abs(change), design.ld_power) for change in changes)
        integrand, (total, last) = sum(others, first).rounded, sample.record.ld_sums.read()
        gain = last if design.system.is_map else 0.5 * sample.interval * (last + integrand)
        sample.record.ld_sums.write([total + gain, integrand], sample.due)

    def exit(self, sample: Sample) -> None:
        self.update(sample)

    def value_at_exit(self, fields: Fields) -> np.ndarray:
        return fields["ld_sums"][:1]

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.record.ld_sums.get()]

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.02 * abs(second))
