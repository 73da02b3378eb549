"""The host's side of the crossings: it sets up the fields that `keeper.py` works on, and reads the
ring back."""

from dataclasses import dataclass, field

import numpy as np

from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.numerics import clock
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.section.keeper import COMMITTED, RING, progress_fields, section_of
from gpumap.observers.section.seeker import ROUNDING_UNITS
from gpumap.settings.common import CommonSettings
from gpumap.trace.formats import FORMATS


def latest_crossings(fields: Arrays, size: int, wanted: int) -> np.ndarray:
    """Return the last `wanted` crossings as (orbit, crossing, time and state). Where there are
    fewer, NaN comes first."""
    ring = fields[RING].reshape(len(fields[RING]) // (size + 1), size + 1, fields[RING].shape[1])
    numbers = fields["section_count"].T.astype(np.int64) + np.arange(-wanted, 0)
    points = ring[numbers % len(ring), :, np.arange(ring.shape[2])[:, None]]
    points[numbers < 0] = np.nan
    return np.asarray(points)


@dataclass(frozen=True)
class CrossingRing:
    """A recorder that needs crossings holds one of these. Its numbers are not compiled in."""

    length: int = field(compare=False, repr=False)
    stop_after: float = field(compare=False, repr=False, default=np.inf)

    def controls(self, settings: CommonSettings) -> dict[str, float]:
        """An adaptive method wobbles about a stable point by some 10 times its tolerance. The lower
        limit of `faint_share` lets all tight tolerances count alike."""
        return {
            "section_ring_length": self.length,
            "stop_after": self.stop_after,
            "faint_share": min(max(30 * settings.tolerance, 1e-10), 2e-6),
        }

    def fields(self, design: Design) -> Widths:
        """`section_scale` is the size of the terms of the surface's formula."""
        section, progress = section_of(design), progress_fields(design)
        return {
            **progress,
            **{COMMITTED + name: width for name, width in progress.items()},
            "section_scale": bool(section.height),
            "section_interval": section.surface.trigger is Trigger.CLOCK,
        }

    def tile_rows(self, system: System) -> Widths:
        return {RING: self.length * (system.size + 1)}

    def unusable(self, design: Design, start: Snapshot, controls: Controls) -> np.ndarray | bool:
        surface = section_of(design).surface
        if surface.trigger is not Trigger.CLOCK:
            return False
        (interval,) = start.evaluate([surface.formula])
        is_broken = design.system.is_map & (abs(interval - interval.round()) > 1e-14 * interval)
        return np.asarray(clock.is_no_interval(interval, controls) | is_broken)

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        surface, height = section_of(design)
        side = fields["section_side"]
        if surface.trigger is Trigger.CLOCK:
            fields["section_interval"][:] = start.evaluate([surface.formula])
            side[:] = clock.ticks_until(fields["time"], fields["section_interval"], controls)
        elif height:
            sizes = np.fmax(start.sizes(controls["span"]), fields.get("amplitude", 0))
            scale = fields["section_scale"][:] = start.size_of_terms(height.node, sizes)
            (value,) = start.evaluate([height.node])
            value -= np.round(value) * (surface.trigger is Trigger.WHOLE_NUMBER)
            rounding = ROUNDING_UNITS * FORMATS[design.precision].epsilon * scale
            side[:] = np.sign(value) * (abs(value) > rounding)
        fields[COMMITTED + "section_side"][:] = side
