"""The relative Lyapunov indicator: the mean over time of |LI of a nearby shadow orbit - LI|.

See Sandor, Erdi, Szell and Funk, Celest. Mech. Dyn. Astron. 90, 127 (2004).
"""

from __future__ import annotations

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.indicators.base import Indicator, Sample, Times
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


class Rli(Indicator):
    settings = (OFFSET,)
    needs_fine_samples = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("rli", "RLI", 1, threshold="1e-10", logarithmic=True)]

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return "the two orbits of rli are closer than float32 resolves"

    def controls(self, settings: CommonSettings, system: System) -> dict[str, float]:
        return {"rli_offset": settings[OFFSET]}

    def fields(self, design: Design) -> Widths:
        shadow = {"shadow_state": design.size, "shadow_vectors": design.size, "shadow_log_scale": 1}
        shadow["shadow_sides"] = len(design.equations.switches)
        shadow["shadow_turns"] = len(design.equations.periods) * design.equations.counts_turns
        shadow["shadow_has_left"] = bool(design.equations.events)
        return shadow | {"rli_sums": 2}  # of the differences, and of the samples

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        fields["shadow_state"][:] = start.state
        fields["shadow_state"][0] += controls["rli_offset"]
        fields["shadow_sides"][:], fields["shadow_turns"][:] = fields["sides"], fields["turns"]
        fields["shadow_vectors"][:] = fields["vectors"][: design.size]

    def after_step(self, orbit: TracedOrbit, moved: Flag) -> None:
        """A shadow that meets an event before its orbit does could overflow, and so fail the cell.
        The mean ends there instead, and the shadow is put onto the orbit, where it does no harm."""
        if not orbit.design.equations.events:
            return
        own, shadow = orbit.frames
        state = shadow.state.read()
        has_left = moved & ((orbit.event_at(state, orbit.now, shadow) >= 0.0) | ~all_finite(state))
        with when(has_left.any(), rare=True):
            orbit.record.shadow_has_left.set(1.0, has_left)
            shadow.vectors.copy(own.vector(0), has_left)
            for name in ("state", "sides", "turns"):
                getattr(shadow, name).copy(getattr(own, name), has_left)

    def update(self, sample: Sample) -> None:
        total, samples = sample.record.rli_sums.read()
        counts = sample.due
        for has_left in sample.record.shadow_has_left.read():
            counts &= has_left.equals(0.0)
        total += abs(sample.shadow.log_norm(0) - sample.log_norm) * sample.inverse_time
        sample.record.rli_sums.write([total, samples + 1.0], counts)

    def values(self, sample: Sample) -> list[Lanes]:
        total, samples = sample.record.rli_sums.read()
        return [total / samples]

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """The two orbits of a regular cell are so close that each method's own error counts."""
        return np.asarray(abs(np.log10(first.clip(1e-10) / second.clip(1e-10))) > 0.5)
