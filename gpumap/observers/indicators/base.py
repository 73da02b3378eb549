"""What an indicator declares, and what it does in the kernel."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from gpumap.numerics.feature import Feature
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import RecordField
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.observers.indicators.traits import Traits
from gpumap.trace.control import Flag, Whole
from gpumap.trace.lanes import Lanes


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
class Indicator(Traits, Feature):
    """A number that is worked out along each orbit.

    A subclass writes `of_size` and `values`, and `fields` and `update` if it keeps running sums.
    Its dataset, history, saturation time, picture and comparison then follow from its traits.
    """

    report_class: ClassVar[type[IndicatorReport]] = IndicatorReport
    wide_fields: ClassVar[tuple[RecordField, ...]] = ()
    """Shared fields of the record that it needs as float64, even in single precision."""
    stride_sampler: ClassVar[type[StrideSampler] | None] = None
    extends: ClassVar[bool] = True
    """Whether a finished run holds all that it needs to go on to a later time."""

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

    def resolved_directions(self, size: int) -> int:
        """For how many of the first orthonormal directions it reads the own stretch. The last of
        all never counts, as its stretch follows from the volume."""
        return 0

    def update(self, sample: Sample) -> None:
        """Update its running sums. This happens at every sample, so keep it cheap."""

    def values(self, sample: Sample) -> list[Lanes]:
        """Return its values, after `update`. Few samples ask for them, so they may be costly."""
        raise NotImplementedError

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

    @property
    def report(self) -> IndicatorReport:
        return self.report_class(self)
