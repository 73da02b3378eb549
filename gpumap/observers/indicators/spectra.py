"""The spectrum S(s) of stretching numbers (`ssn`), and the distance D between two (`sd`).

    s = ln(|w(t + dt)| / |w(t)|) / dt,    D^2 = sum over the bins of (S1 - S2)^2 ds

See Voglis, Contopoulos and Efthymiopoulos, Celest. Mech. Dyn. Astron. 73, 211 (1999).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.formula.system import System
from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of
from gpumap.numerics.datasets import Dataset, LastAxis, Panel, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import Control, Owner, Place, Widths
from gpumap.numerics.report import Ended
from gpumap.numerics.sample import Sample
from gpumap.numerics.situation import Situation
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport, Times
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import (
    NUMBER_SCHEMA,
    Carry,
    Reading,
    Setting,
    ValueType,
    count_up_to,
)
from gpumap.trace.lanes import Lanes, floor, maximum, minimum, sqrt
from gpumap.trace.memory import gather, scatter

_TRIAL_SAMPLES = 500
"""A trial run of this many samples finds the range of the stretching numbers."""


def _range(value: Any, _: Reading) -> list[float]:
    ends = [values.number(item) for item in values.listed(value)]
    if len(ends) != 2 or not 0 < ends[1] - ends[0] < math.inf:
        raise InputError(f"expected [lowest, highest], not {quoted(value)}")
    return ends


BINS = Setting[int](
    "ssn_bins",
    count_up_to(10**5),
    "The bins of the spectrum of stretching numbers.",
    1000,
    always_stored=True,
)
RANGE = Setting[list[float] | None](
    "ssn_range",
    ValueType(_range, {"type": "array", "items": NUMBER_SCHEMA, "minItems": 2, "maxItems": 2}),
    "The ends of that spectrum, as `[lowest, highest]`.",
    shown_default="from a trial run",
    carry=Carry.CHOSEN_ONCE,
)
_OWN = Owner("spectra")
COUNTS = _OWN.field("counts", place=Place.TILE)
"""The stretching numbers in each bin, for one vector after the other."""
LOG_NORMS = _OWN.field("log_norms")
"""Those of the last sample."""
INSIDE, OUTSIDE = _OWN.field("inside"), _OWN.field("outside")
"""How many stretching numbers of each vector lie within the bins, and how many in all do not."""
PRODUCTS = _OWN.field("products")
"""For the counts c1 and c2, the sums over the bins of c1*c1, c2*c2 and c1*c2."""
_LOWEST, _DENSITY = _OWN.control("lowest"), _OWN.control("density")
"""Where the bins begin, and one over their width."""


def _lowest_and_width(settings: CommonSettings) -> tuple[float, float]:
    """Return where the bins begin, and their width. Until the range is chosen, any range will
    do."""
    low, high = settings[RANGE] or (0.0, 1.0)
    return low, (high - low) / settings[BINS]


def _paint_mean_spectrum(panel: Panel) -> None:
    result = panel.result
    if "ssn" not in result.dimensions or "stretching" in panel.at:
        return panel.draw("ssn")
    centres = result.scales["stretching"]
    total = np.zeros(len(centres))
    orbits = 0
    for cells in result.blocks(len(centres)):
        spectra = result.read("ssn", cells).reshape(-1, len(centres))
        total += np.nansum(spectra, axis=0)
        orbits += np.isfinite(spectra[:, 0]).sum()
    panel.ax.plot(centres, total / max(orbits, 1), linewidth=1)
    panel.ax.set(xlabel="stretching number s", ylabel="S(s), mean of all orbits")


def _spectra(design: Design) -> int:
    return 2 if design.wants("sd") else 1


def _count_stretching(sample: Sample) -> None:
    """Put the stretching numbers in their bins, and keep the sums that `sd` needs."""
    record, orbit, design = sample.record, sample.orbit, sample.design
    column = orbit.tile_column.get()
    rows = orbit.layout.rows[COUNTS]
    bins = (rows.stop - rows.start) // _spectra(design)
    for j in range(_spectra(design)):
        log_norm = sample.frame.log_norm(j)
        stretching = (log_norm - record[LOG_NORMS][j]) / sample.interval
        record[LOG_NORMS].put(j, log_norm, sample.due)
        place = (stretching - orbit.controls[_LOWEST]) * orbit.controls[_DENSITY]
        inside = sample.due & (place >= 0.0) & (place <= bins)
        row = minimum(floor(place), bins - 1.0) + rows.start
        before = gather(row + j * bins, column, inside)
        scatter(row + j * bins, column, before + 1.0, inside)
        record[INSIDE].put(j, record[INSIDE][j] + 1.0, inside)
        record[OUTSIDE].set(record[OUTSIDE].get() + 1.0, sample.due & ~inside)
        if design.wants("sd"):
            other = gather(row + (1 - j) * bins, column, inside)
            record[PRODUCTS].put(j, record[PRODUCTS][j] + 2.0 * before + 1.0, inside)
            record[PRODUCTS].put(2, record[PRODUCTS][2] + other, inside)


class _StretchingReport(IndicatorReport):
    needs_fine_samples = False  # The stretching numbers are those of one dt.

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        return super().datasets(settings, design) | {"ssn_outside": Dataset("ssn outside")}

    def warnings(self, result: ResultView) -> Iterator[str]:
        if outside := sum(result.read("ssn_outside", cells).sum() for cells in result.blocks()):
            yield (
                f"{outside:,.0f} stretching numbers lie outside run.ssn_range = "
                f"{result.settings[RANGE]}; widen it"
            )

    def orbit_lines(self, arrays: Arrays) -> list[str]:
        outside = arrays["ssn_outside"]
        return [f"stretching numbers outside ssn_range: {outside:.0f}"] if outside else []

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        outside = Comparison(columns_of("ssn_outside"), lambda a, b: abs(a - b) > 0.2 * b + 3)
        return super().comparisons(run) | {"ssn_outside": outside}

    def read_out(self, orbits: Ended) -> Arrays:
        return {"ssn_outside": orbits.record[OUTSIDE][0]}


@dataclass(frozen=True)
class _Stretching(Indicator):
    settings = (BINS, RANGE)
    bins: int = 0

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, bins=settings[BINS])

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key != RANGE.key:
            return None
        settings = situation.settings
        span = settings.span
        t_max = settings.origin + settings.direction * _TRIAL_SAMPLES * span
        arrays, times = situation.trial(t_max=t_max, dt=span, record_every=span, indicators=["li"])
        with np.errstate(invalid="ignore", divide="ignore"):
            growth = np.diff(arrays["li_history"] * times, prepend=0)
            stretching = abs(growth / np.diff(times, prepend=0))
        largest = stretching[np.isfinite(stretching)].max(initial=0)
        reach = max(1.5 * largest, 1e-3 / span)
        exponent = math.floor(math.log10(reach))
        rounded = (float(f"{m}e{exponent}") for m in (1, 1.5, 2, 3, 5, 7, 10))
        limit = next(x for x in rounded if x >= reach)
        reason = (
            f"The stretching numbers reached {largest:.2g} in a trial of {_TRIAL_SAMPLES} samples. "
            "The range is round, and wider by half or more."
        )
        return Choice(key, [-limit, limit], reason)

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        low, width = _lowest_and_width(settings)
        return {_LOWEST: low, _DENSITY: 1 / width}

    def update(self, sample: Sample) -> None:
        sample.once(_count_stretching)

    def fields(self, design: Design) -> Widths:
        return {
            LOG_NORMS: _spectra(design),
            INSIDE: _spectra(design),
            OUTSIDE: 1,
            PRODUCTS: 3 if design.wants("sd") else 0,
            COUNTS: _spectra(design) * self.bins,
        }


class SpectrumReport(_StretchingReport):
    is_distribution = True
    pictures: ClassVar = {"ssn": _paint_mean_spectrum}

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        low, width = _lowest_and_width(settings)
        centres = low + (np.arange(settings[BINS]) + 0.5) * width
        return {"stretching": LastAxis(centres, "stretching number s")}

    def read_out(self, orbits: Ended) -> Arrays:
        shares = orbits.record[COUNTS][: orbits.settings[BINS]] / orbits.record[INSIDE][0]
        density = np.where(orbits.lost, np.nan, shares * orbits.controls[_DENSITY])
        return {"ssn": density.T, **super().read_out(orbits)}

    def for_comparison(self, values: np.ndarray) -> np.ndarray:
        """A single bin holds too few numbers to be compared."""
        return np.stack([x.sum(axis=1) for x in np.array_split(values, 8, axis=1)], axis=1)

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.03 * second.sum(axis=1, keepdims=True))


class Spectrum(_Stretching):
    report_class = SpectrumReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ssn", "S(s)", 1, axis="stretching")]

    def width(self, size: int) -> int:
        return 0

    def values(self, sample: Sample) -> list[Lanes]:
        return []


class SpectralDistanceReport(_StretchingReport):
    style: ClassVar = {"falls_with_chaos": True}

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.2 * second)


class SpectralDistance(_Stretching):
    report_class = SpectralDistanceReport

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("sd", "spectral distance", 2, logarithmic=True)]

    def values(self, sample: Sample) -> list[Lanes]:
        first, second, cross = sample.record[PRODUCTS].read()
        a, b = sample.record[INSIDE].read()
        square = first / (a * a) + second / (b * b) - 2.0 * cross / (a * b)
        return [sqrt(maximum(0.0, square) * sample.orbit.controls[_DENSITY])]
