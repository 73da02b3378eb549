"""The relative Lyapunov indicator: the mean over time of |LI of a nearby shadow orbit - LI|.

See Sandor, Erdi, Szell and Funk, Celest. Mech. Dyn. Astron. 90, 127 (2004).
"""

from __future__ import annotations

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.frame import SHADOW_FRAME
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Owner, Record, Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport, Times
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import POSITIVE, Setting
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, all_finite

OFFSET = Setting[float](
    "rli_offset",
    POSITIVE,
    "How far the shadow orbit of `rli` starts, in the first component and in your units.",
    1e-10,
    always_stored=True,
)
_OWN = Owner("rli")
SUMS = _OWN.field("sums")
"""The sum of the differences, and their number."""
SHADOW_HAS_LEFT = _OWN.field("shadow_has_left")
_SHIFT = _OWN.control("offset")


class _ShadowGuard(Watcher):
    """A shadow that meets an event before its orbit does could overflow, and so fail the cell. The
    mean ends there instead, and the shadow is put onto the orbit, where it does no harm."""

    def before_renormalising(self, moved: Flag) -> None:
        orbit = self.orbit
        own, shadow = self.orbit.frames
        state = shadow.state.read()
        has_left = moved & ((orbit.event_at(state, orbit.now, shadow) >= 0.0) | ~all_finite(state))
        with when(has_left.any(), rare=True):
            self.record[SHADOW_HAS_LEFT].set(1.0, has_left)
            shadow.vectors.copy(own.vector(0), has_left)
            shadow.state.copy(own.state, has_left)
            shadow.sides.copy(own.sides, has_left)
            shadow.turns.copy(own.turns, has_left)


class RliReport(IndicatorReport):
    needs_fine_samples = False

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """The two orbits of a regular cell are so close that each method's own error counts."""
        return np.asarray(abs(np.log10(first.clip(1e-10) / second.clip(1e-10))) > 0.5)


class Rli(Indicator):
    report_class = RliReport
    settings = (OFFSET,)

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("rli", "RLI", 1, threshold="1e-10", logarithmic=True)]

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return "the two orbits of rli are closer than float32 resolves"

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {_SHIFT: settings[OFFSET]}

    def fields(self, design: Design) -> Widths:
        common = design.common_widths
        may_leave = design.rules.lets_shadow_leave
        return {
            SHADOW_FRAME.state: design.size,
            SHADOW_FRAME.vectors: design.size,
            SHADOW_FRAME.log_scale: 1,
            SHADOW_FRAME.sides: common[Record.sides],
            SHADOW_FRAME.turns: common[Record.turns],
            SHADOW_HAS_LEFT: 1 if design.equations.events and may_leave else 0,
            SUMS: 2,
        }

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_ShadowGuard(orbit)] if SHADOW_HAS_LEFT in orbit.record else []

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[SHADOW_FRAME.state][:] = start.state
        record[SHADOW_FRAME.state][design.deviating[0]] += controls[_SHIFT]
        record[SHADOW_FRAME.sides][:] = record.sides
        record[SHADOW_FRAME.turns][:] = record.turns
        record[SHADOW_FRAME.vectors][:] = record.vectors[: design.size]

    def update(self, sample: Sample) -> None:
        total, samples = sample.record[SUMS].read()
        counts = sample.due
        for has_left in sample.record[SHADOW_HAS_LEFT].read():
            counts &= has_left.equals(0.0)
        total += abs(sample.shadow.log_norm(0) - sample.log_norm) * sample.inverse_time
        sample.record[SUMS].write([total, samples + 1.0], counts)

    def values(self, sample: Sample) -> list[Lanes]:
        total, samples = sample.record[SUMS].read()
        return [total / samples]
