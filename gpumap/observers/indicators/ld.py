"""The Lagrangian descriptor: the integral of the sum of |dx_i/dt|^p, or for a map of |change|^p.

See Lopesino et al., Int. J. Bifurcation Chaos 27, 1730001 (2017).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.numerics.datasets import Dataset, DerivedField, ResultView
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport, Times
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings, round_below
from gpumap.settings.declaration import Setting, positive_up_to
from gpumap.trace.lanes import Lanes, lanes, sqrt
from gpumap.trace.vector_math import power

POWER = Setting[float]("ld_power", positive_up_to(16), "The exponent in `ld`.", 0.5, flag="P")
_GRADIENT = Dataset("gradient of LD", logarithmic=True, outlasts_exit=True)
_SAMPLES_PER_RADIAN, _FEWEST_SAMPLES = 20, 200
"""The integrand has a cusp wherever a component turns round, so trapezoids need a fine dt."""
_OWN = Owner("ld")
INTEGRAL, LAST_INTEGRAND = _OWN.field("integral"), _OWN.field("last_integrand")


def _steepness(values: np.ndarray, axes: list[np.ndarray]) -> np.ndarray:
    """The norm of the gradient. Its ridges are the manifolds."""
    if min(values.shape) < 2:
        raise InputError("ld_gradient needs a grid with more than one point")
    return np.asarray(np.sqrt(sum(np.gradient(values, x, axis=i) ** 2 for i, x in enumerate(axes))))


def _raised(size: Lanes, exponent: float) -> Lanes:
    if exponent in (0.5, 1, 2):
        return sqrt(size) if exponent < 1 else size if exponent == 1 else size * size
    return power(size, lanes(exponent))


class _LastUpdate(Watcher):
    """An orbit that escapes keeps the integral up to its exit."""

    def __init__(self, orbit: TracedOrbit, indicator: Indicator) -> None:
        super().__init__(orbit)
        self._indicator = indicator

    def at_exit(self, sample: Sample) -> None:
        self._indicator.update(sample)


class DescriptorReport(IndicatorReport):
    style: ClassVar = {"follows_verdict": False}
    derived_fields: ClassVar = {"ld_gradient": DerivedField("ld", _steepness, _GRADIENT)}

    def value_at_exit(self, record: HostRecord) -> np.ndarray:
        return record[INTEGRAL]

    def overview(self, result: ResultView) -> list[str]:
        return ["ld_gradient"] if sum(length > 1 for length in result.shape) > 1 else []

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        return np.asarray(abs(first - second) > 0.02 * abs(second))


@dataclass(frozen=True)
class Descriptor(Indicator):
    report_class = DescriptorReport
    settings = (POWER,)
    exponent: float = 0.5

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("ld", "LD", 0)]

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, exponent=settings[POWER])

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key != "dt":
            return None
        time_scale = situation.time_scales.along_orbits
        duration = situation.settings.duration
        dt = round_below(min(time_scale / _SAMPLES_PER_RADIAN, duration / _FEWEST_SAMPLES))
        reason = (
            f"ld needs {_SAMPLES_PER_RADIAN} samples in the {time_scale:.2g} that the orbits take "
            f"for a radian, and {_FEWEST_SAMPLES} in the run's {duration:g}."
        )
        if dt > 1 and time_scale < 300:
            return Choice(key, 1.0, f"{reason} The usual dt of 1 gives more.")
        return Choice(key, dt, reason)

    def fields(self, design: Design) -> Widths:
        return {INTEGRAL: 1, LAST_INTEGRAND: 1}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        changes = start.right_sides - start.state if design.system.is_map else start.right_sides
        record[LAST_INTEGRAND][:] = sum(abs(changes * start.lengths) ** self.exponent)

    def update(self, sample: Sample) -> None:
        design = sample.design
        changes = list(sample.right_sides)
        if design.system.is_map:  # The image is not wrapped yet.
            changes = [image.rounded - x for image, x in zip(changes, sample.frame.state.read())]
        if lengths := sample.orbit.lengths(sample.frame.state.read()):
            changes = [change * length for change, length in zip(changes, lengths)]
        first, *others = (_raised(abs(change), self.exponent) for change in changes)
        integrand = sum(others, first).rounded
        total = sample.record[INTEGRAL]
        last = sample.record[LAST_INTEGRAND].get()
        gain = last if design.system.is_map else 0.5 * sample.interval * (last + integrand)
        total.set(total.get() + gain, sample.due)
        sample.record[LAST_INTEGRAND].set(integrand, sample.due)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_LastUpdate(orbit, self)]

    def values(self, sample: Sample) -> list[Lanes]:
        return [sample.record[INTEGRAL].get()]
