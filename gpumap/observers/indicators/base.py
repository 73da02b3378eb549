"""What an indicator declares, and what it is given at each sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from gpumap.formula.units import RATE, TIME
from gpumap.numerics.comparison import CheckedRun, Rule, as_columns, columns_of
from gpumap.numerics.datasets import Dataset
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes, Feature
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, RecordField
from gpumap.numerics.sample import Sample
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Flag, Whole
from gpumap.trace.lanes import Lanes

Times = float | np.ndarray
_SATURATION_LEEWAY = 0.1
"""Two methods' saturation times count as equal within this share."""


class StrideSampler(ABC):
    """Takes an indicator's samples while a map makes a stride of many iterations in registers."""

    served: Flag
    """The lanes that may stride. They are some or all of those that wanted to."""

    @abstractmethod
    def __init__(self, orbit: TracedOrbit, wanted: Flag) -> None: ...

    @staticmethod
    @abstractmethod
    def fits(orbit: TracedOrbit, length: int) -> bool:
        """Whether strides of this length are of any use in the run."""

    @staticmethod
    @abstractmethod
    def allows(orbit: TracedOrbit, length: int) -> Flag:
        """Whether each lane's next iterations may be one stride."""

    @abstractmethod
    def take(self, done: Whole, state: list[Lanes], time: Lanes) -> None:
        """Take the sample that follows `done` earlier iterations of this stride."""


@dataclass(frozen=True)
class Indicator(Feature):
    """A number that is worked out along each orbit.

    A subclass writes `of_size` and `values`, and `fields` and `update` if it keeps running sums.
    Its dataset, history, saturation time, picture and comparison then follow from its attributes.
    """

    wide_fields: ClassVar[tuple[RecordField, ...]] = ()
    """Shared fields of the record that it needs as float64, even in single precision."""
    stride_sampler: ClassVar[type[StrideSampler] | None] = None
    is_distribution: ClassVar[bool] = False
    """Whether it is a function on its last axis, and is drawn as a curve over that."""
    least_top: ClassVar[float] = -np.inf
    """The picture of its curve reaches at least this high, so as to show its regular law."""
    style: ClassVar[Mapping[str, bool]] = {}
    """What is special about its `Dataset`."""
    leeway: ClassVar[float] = 0.3
    relative_leeway: ClassVar[float] = 0.0
    """By how much two honest methods may differ on a regular orbit. See `differ`."""
    is_rate: ClassVar[bool] = False
    """Whether it is a logarithm divided by the time. Its leeway then applies to the logarithm."""
    needs_fine_samples: ClassVar[bool] = True
    """Whether it should tend to a limit as dt falls, so that `check` also tries a shorter one."""
    extends: ClassVar[bool] = True
    """Whether a finished run holds all that it needs to go on to a later time."""
    name: str
    label: str
    vectors: int
    """How many deviation vectors it follows."""
    saturation: float | None = None
    threshold: str | None = None
    """The paper's border between order and chaos, as a formula of t."""
    decays: bool = False
    """Whether chaos drives it towards zero. Kernels then hold its natural logarithm."""
    logarithmic: bool = False
    """Whether it is best drawn on a logarithmic scale."""
    axis: str | None = None
    """The name of its own last axis, if it is more than one number."""

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        """The indicators of this kind for a state of `size` components."""
        raise NotImplementedError

    @classmethod
    def refuse_name(cls, name: str, size: int, is_map: bool) -> None:
        """Raise an InputError if the name is of this kind, but does not suit the model."""

    def width(self, size: int) -> int:
        """How many values `values` returns."""
        return 1

    def update(self, sample: Sample) -> None:
        """Update its running sums. This happens at every sample, so keep it cheap."""

    def values(self, sample: Sample) -> list[Lanes]:
        """Return its values, after `update`. Few samples ask for them, so they may be costly."""
        raise NotImplementedError

    def value_at_exit(self, record: HostRecord) -> np.ndarray | None:
        """What an escaped orbit keeps, if the indicator means anything for it."""
        return None

    @property
    def outlasts_exit(self) -> bool:
        return type(self).value_at_exit is not Indicator.value_at_exit

    def reaches(self, value: Lanes, limit: Lanes) -> Flag:
        return value <= limit if self.decays else value >= limit

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        """Tell, by a cheap test, where the value might have reached its limit. It may say yes
        too often."""
        return self.reaches(self.values(sample)[0], limit)

    @property
    def needs_whole_run(self) -> bool:
        """Whether it must know from the start when the orbit will end."""
        return not self.extends or self.stride_sampler is not None

    @property
    def needs_every_sample(self) -> bool:
        return bool(self.saturation) or type(self).update is not Indicator.update

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        own = Dataset(
            self.label,
            (self.axis,) if self.axis else (),
            self.logarithmic,
            falls_with_chaos=self.decays,
            saturation=settings.by_key["saturation"].get(self.name),
            follows_verdict=True,
            dimension=RATE if self.is_rate else None,
            outlasts_exit=self.outlasts_exit and design.rules.keeps_values_at_exit,
        )._replace(**cast(Any, self.style))
        found = {self.name: own}
        if self.saturation:
            label = f"{self.label} saturation time"
            found[f"{self.name}_t_sat"] = Dataset(
                label, logarithmic=True, falls_with_chaos=True, dimension=TIME
            )
        if design.history and self.width(design.size):
            found[f"{self.name}_history"] = own._replace(
                axes=(*own.axes, "time"), follows_verdict=False, outlasts_exit=False
            )
        return found

    def read_out(
        self, design: Design, record: HostRecord, controls: HostControls, lost: np.ndarray
    ) -> Arrays:
        """Return the datasets that do not come from `values`. `lost` marks the orbits that did
        not complete or saturate."""
        return {}

    def for_comparison(self, values: np.ndarray) -> np.ndarray:
        """The numbers that `check` compares, with one row an orbit."""
        return values

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Whether two methods disagree on a regular orbit, by more than sampling explains."""
        gaps = abs(np.log10(first / second)) if self.decays else abs(first - second)
        gaps = gaps - self.relative_leeway * abs(second)
        return np.asarray(gaps * (time if self.is_rate else 1) > self.leeway)

    def rules(self, run: CheckedRun) -> dict[str, Rule]:
        name, duration = self.name, run.settings.duration

        def saturation_times(arrays: Arrays) -> np.ndarray:
            """An orbit that never saturated counts as doing so at the end. One that did just
            before the end then makes no difference."""
            times, has_value = arrays[f"{name}_t_sat"], ~np.isnan(arrays[name])
            return as_columns(np.where(np.isnan(times) & has_value, duration, times))

        def is_later(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.asarray(abs(a - b) > _SATURATION_LEEWAY * b + 1.5 * run.settings.span)

        rules = {
            name: Rule(
                lambda arrays: as_columns(self.for_comparison(arrays[name])),
                lambda a, b: self.differ(a, b, duration),
            ),
            f"{name}_t_sat": Rule(saturation_times, is_later),
            f"{name}_history": Rule(
                columns_of(f"{name}_history"),
                lambda a, b: self.differ(a, b, np.resize(run.history_times, a.shape[1])),
            ),
        }
        return {x: rules[x] for x in self.datasets(run.settings, run.design) if x in rules}

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], Changes]:
        return ([self.name] if self.needs_fine_samples else []), {}

    def orbit_lines(self, arrays: Arrays) -> list[str]:
        """What the summary of a single orbit says about it, beside its value."""
        return []

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        """The curves that theory predicts. `rate` is the Lyapunov exponent of a chaotic orbit."""
        return {}
