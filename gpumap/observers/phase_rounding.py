"""Marks the orbits whose angles have grown too large for single precision."""

from dataclasses import dataclass

import numpy as np

from gpumap.formula import graph
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause

LARGEST_PHASE = 2.0**12
"""Beyond so many radians, float32 keeps fewer than four digits of a sine."""


def drifts(start: Snapshot, states: np.ndarray) -> np.ndarray:
    """Return by how many radians the state has moved the phase of a wave, on its way from the
    start to these states. The time's own part does not count, as that is never rounded so."""
    waves = (x for x in graph.ordered(start.equations.right_sides) if x.op in ("sin", "cos", "tan"))
    phases = [x.args[0] for x in waves if x.uses("state")]
    gaps = abs(start.evaluate(phases, state=states) - start.evaluate(phases))
    return np.asarray(np.nan_to_num(gaps, posinf=0.0).max(axis=0, initial=0.0))


class _PhaseReport(Report):
    def doubts(self, orbits: Ended) -> np.ndarray:
        is_blurred = drifts(orbits.first, orbits.record.last_state) > LARGEST_PHASE
        return np.where(is_blurred & ~orbits.lost, Cause.ROUNDING, Cause.NONE)


@dataclass(frozen=True)
class PhaseRounding(Recorder):
    report_class = _PhaseReport

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return settings.precision == "single"
