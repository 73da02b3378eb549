"""What a feature may consult when the plan asks it to choose a setting."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Arrays
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings


class TimeScales(NamedTuple):
    """The typical time in which the orbits turn by a radian."""

    at_start: float
    along_orbits: float


class Trial(NamedTuple):
    arrays: Arrays
    """The datasets of a few cells. A bound on the work may have left some of them unfinished."""
    history_times: np.ndarray


class Situation(Protocol):
    @property
    def settings(self) -> CommonSettings:
        """With the choices so far: first dt and the scales, then the integrator, then the rest."""

    @property
    def system(self) -> System: ...

    @property
    def time_scales(self) -> TimeScales: ...

    @property
    def start(self) -> Snapshot:
        """The model at the start of a few cells."""

    @property
    def samples_miss_bursts(self) -> bool:
        """Whether the plan has chosen a dt for a stiff flow, far longer than its fastest motion."""

    def mean_step(self) -> float:
        """That of dopri8 in a short trial, where it need not land on the samples."""

    def was_left_open(self, key: str) -> bool:
        """Whether the user left this setting to the plan, which may have chosen it by now."""

    def trial(self, **changes: Any) -> Trial:
        """Compute a few cells with other settings, and without the run's recorders."""
