"""What an indicator declares, and what it is given at each sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.frame import Frame
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes

Times = float | np.ndarray


class Sample:
    """The orbits at one sample, with renormalised frames. Only lanes that are `due` may change."""

    def __init__(
        self,
        orbit: Orbit,
        frames: Sequence[Frame],
        flow: Sequence[Lanes],
        time: Lanes,
        due: Flag,
        count: Lanes,
    ) -> None:
        """`count` is how many samples there have been, with this one."""
        self.orbit, self.record, self.design = orbit, orbit.record, orbit.design
        self.frame, self.shadow = frames[0], frames[-1]
        self.flow, self.time, self.due, self.count = flow, time, due, count
        self.interval = time - self.record.time.get()
        self.inverse_time = 1.0 / time
        self._done: set[Callable[[Sample], None]] = set()

    @cached_property
    def log_norm(self) -> Lanes:
        return self.frame.log_norm(0)

    def once(self, update: Callable[[Sample], None]) -> None:
        """For running sums that several indicators share."""
        if update not in self._done:
            self._done.add(update)
            update(self)


@dataclass(frozen=True)
class Indicator:
    controls: ClassVar[tuple[str, ...]] = ()
    """The run's numbers that it reads in the kernel."""
    leeway: ClassVar[float] = 0.3
    relative_leeway: ClassVar[float] = 0.0
    is_rate: ClassVar[bool] = False
    """Whether it is a logarithm over the time."""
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
    """Chaos drives it towards zero. Kernels then hold its natural logarithm."""
    logarithmic: bool = False
    """Best drawn on a logarithmic scale."""
    axis: str | None = None
    """The name of its own last axis, if it is more than one number."""

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        """The indicators of this kind for a state of `size` components."""
        raise NotImplementedError

    def width(self, design: Design) -> int:
        """How many values `values` returns."""
        return 1

    def fields(self, design: Design) -> Widths:
        """Its fields of the record. They start as zeros; indicators may share one."""
        return {}

    def tile_fields(self, design: Design) -> Widths:
        """Large fields, which stay in the tile."""
        return {}

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        """Set its fields, with NumPy, once the vectors are set."""

    def update(self, sample: Sample) -> None:
        """Update its running sums. This happens at every sample, so keep it cheap."""

    def values(self, sample: Sample) -> list[Lanes]:
        """Its values, after `update`. Few samples ask for them."""
        raise NotImplementedError

    def exit(self, sample: Sample) -> None:
        """An event has ended the orbit here, between two samples."""

    def value_at_exit(self, fields: Fields) -> np.ndarray | None:
        """What an escaped orbit keeps, if the indicator means anything for it."""
        return None

    @property
    def outlasts_exit(self) -> bool:
        return type(self).value_at_exit is not Indicator.value_at_exit

    def reaches(self, value: Lanes, limit: Lanes) -> Flag:
        return value <= limit if self.decays else value >= limit

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        """A cheap test, set wherever `reaches` could be."""
        return self.reaches(self.values(sample)[0], limit)

    @property
    def needs_every_sample(self) -> bool:
        return bool(self.saturation) or type(self).update is not Indicator.update

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        """The names and last axes of what `read_out` returns."""
        return {}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        """Its datasets other than the values, their history and the saturation time."""
        return {}

    def doubts(self, design: Design, fields: Fields) -> np.ndarray:
        """For each orbit, the Cause for which its values are in doubt, or 0."""
        return np.zeros(fields["time"].shape[1])

    def for_comparison(self, values: np.ndarray) -> np.ndarray:
        """The numbers that `check` compares, with one row an orbit."""
        return values

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Whether two methods disagree on a regular orbit, by more than sampling explains."""
        gaps = abs(np.log10(first / second)) if self.decays else abs(first - second)
        gaps = gaps - self.relative_leeway * abs(second)
        return np.asarray(gaps * (time if self.is_rate else 1) > self.leeway)

    def laws(self, size: int, times: np.ndarray, curves: Fields, rate: float | None) -> Fields:
        """The curves that theory predicts. `rate` is the Lyapunov exponent of a chaotic orbit."""
        return {}
