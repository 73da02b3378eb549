"""An orbit whose deviation vectors alone have failed goes on without them.

An adaptive method cannot tell what has made its step shrink to nothing. So the orbit tries to go on
from there, and fails again at once if it is to blame itself. Any other method has taken the step
that ruined the vectors, and missed its sample. There the orbit starts anew.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.record import HostControls, HostRecord, Owner, Place, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Report
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause, Status

ARE_LOST = Owner("vectors").field("are_lost", place=Place.TILE)
"""This is 1 once the orbit has dropped its vectors. No kernel reads it."""
_FAILURES = (Cause.SINGULARITY, Cause.LEFT_DOMAIN, Cause.ENERGY_ERROR)
_HUGE = 1e30
"""A state that has grown beyond this has failed itself."""
_NEXT_STEP = 1e-12
"""This share of dt is far too short to leap over a singularity."""


def are_lost(record: HostRecord) -> np.ndarray:
    if ARE_LOST not in record:
        return np.zeros(record.time.shape[1], bool)
    return np.asarray(record[ARE_LOST][0] > 0)


def may_be_to_blame(design: Design, record: HostRecord, first: np.ndarray) -> np.ndarray:
    """Mark the failed orbits that might go on without their vectors. `first` are their starts."""
    if ARE_LOST not in record:
        return np.zeros(record.time.shape[1], bool)
    has_failed = (record.status[0] == Status.FAILED) & np.isin(record.ending[0], _FAILURES)
    if not has_failed.any():
        return np.asarray(has_failed)
    had_vectors = (record.time[0] >= 0) & ~are_lost(record)
    is_sound = abs(record.state).max(axis=0) < _HUGE * np.maximum(abs(first).max(axis=0), 1)
    if not design.is_adaptive:
        numbers = np.vstack([record.vectors, record.log_scale.clip(0)])
        is_sound &= ~np.isfinite(numbers).all(axis=0)
    return np.asarray(has_failed & had_vectors & is_sound)


def drop(record: HostRecord, chosen: np.ndarray) -> None:
    if chosen.any():
        record[ARE_LOST][:, chosen] = 1
        record.status[:, chosen & (record.status[0] == Status.UNFINISHED)] = Status.COASTING


def go_on(record: HostRecord, chosen: np.ndarray, controls: HostControls) -> None:
    """Take the failure of these adaptive orbits back."""
    record.status[:, chosen] = Status.UNFINISHED
    record.step[:, chosen] = _NEXT_STEP * controls.span
    record.time[:, chosen] = record.sample[:, chosen] * controls.dt
    drop(record, chosen)


class _LostVectorsReport(Report):
    remedies: ClassVar = {
        Cause.LOST_VECTORS: (
            "went on without [its|their] deviation vectors, and so [has|have] no indicators, where "
            "the derivative of a formula is not finite; start beside that point, or smooth it, as "
            "sqrt(x^2 + 1e-12) does for abs(x)"
        )
    }


@dataclass(frozen=True)
class LostVectors(Recorder):
    report_class = _LostVectorsReport

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return settings.rules.mends_borders

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        return {ARE_LOST: int(any(x.vectors for x in settings.by_key["indicators"]))}
