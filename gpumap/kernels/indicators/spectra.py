"""The spectra of stretching numbers (`ssn`), and the distance between two of them (`sd`)."""

from __future__ import annotations

import numpy as np

from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.indicators.base import Indicator, Sample, Times
from gpumap.trace.lanes import Lanes, floor, maximum, minimum, sqrt
from gpumap.trace.memory import gather, scatter


def _spectra(design: Design) -> int:
    return 2 if design.wants("sd") else 1


def _count_stretching(sample: Sample) -> None:
    """Put the stretching numbers in their bins, and keep the sums that `sd` needs."""
    record, orbit, design = sample.record, sample.orbit, sample.design
    bins, column = design.bins, orbit.tile_column.get()
    for j in range(_spectra(design)):
        log_norm = sample.frame.log_norm(j)
        stretching = (log_norm - record.ssn_log_norm[j]) / sample.interval
        record.ssn_log_norm.put(j, log_norm, sample.due)
        place = (stretching - orbit.control("ssn_low")) * orbit.control("ssn_density")
        inside = sample.due & (place >= 0.0) & (place <= bins)
        row = minimum(floor(place), bins - 1.0) + design.layout["spectrum"].start
        before = gather(row + j * bins, column, inside)
        scatter(row + j * bins, column, before + 1.0, inside)
        record.ssn_inside.put(j, record.ssn_inside[j] + 1.0, inside)
        record.ssn_outside.set(record.ssn_outside.get() + 1.0, sample.due & ~inside)
        if design.wants("sd"):
            other = gather(row + (1 - j) * bins, column, inside)
            record.sd_sums.put(j, record.sd_sums[j] + 2.0 * before + 1.0, inside)
            record.sd_sums.put(2, record.sd_sums[2] + other, inside)


class _Stretching(Indicator):
    needs_fine_samples = False  # The stretching numbers are those of one dt.
    controls = ("ssn_low", "ssn_density")

    def update(self, sample: Sample) -> None:
        sample.once(_count_stretching)

    def fields(self, design: Design) -> Widths:
        return {
            "ssn_log_norm": _spectra(design),
            "ssn_inside": _spectra(design),
            "ssn_outside": 1,
            "sd_sums": 3 * design.wants("sd"),  # over bins, of c1*c1, c2*c2 and c1*c2
        }

    def tile_fields(self, design: Design) -> Widths:
        return {"spectrum": _spectra(design) * design.bins}

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        return {"ssn_outside": ()}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        return {"ssn_outside": fields["ssn_outside"][0]}


class Spectrum(_Stretching):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ssn", "S(s)", 1, axis="stretching")]

    def width(self, design: Design) -> int:
        return 0

    def values(self, sample: Sample) -> list[Lanes]:
        return []

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        return {"ssn": ("stretching",), **super().extra_datasets()}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        shares = fields["spectrum"][: design.bins] / fields["ssn_inside"][0]
        density = np.where(lost, np.nan, shares * controls["ssn_density"])
        return {"ssn": density.T, **super().read_out(design, fields, controls, lost)}

    def for_comparison(self, values: np.ndarray) -> np.ndarray:
        """A single bin holds too few numbers to be compared."""
        return np.stack([x.sum(axis=1) for x in np.array_split(values, 8, axis=1)], axis=1)

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.03 * second.sum(axis=1, keepdims=True))


class SpectralDistance(_Stretching):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("sd", "spectral distance", 2, logarithmic=True)]

    def values(self, sample: Sample) -> list[Lanes]:
        first, second, cross = sample.record.sd_sums.read()
        a, b = sample.record.ssn_inside.read()
        square = first / (a * a) + second / (b * b) - 2.0 * cross / (a * b)
        return [sqrt(maximum(0.0, square) * sample.orbit.control("ssn_density"))]

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.2 * second)
