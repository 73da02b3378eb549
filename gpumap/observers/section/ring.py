"""The host's side of the crossings: it sets up the record fields that `keeper.py` works on, and
reads the ring back."""

from dataclasses import dataclass, field

import numpy as np

from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.numerics import clock
from gpumap.numerics.design import Design
from gpumap.numerics.record import Control, HostControls, HostRecord, Record, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.section.keeper import (
    COUNT,
    FAINT_SHARE,
    INTERVAL,
    RING,
    RING_LENGTH,
    SCALE,
    SIDE,
    STOP_AFTER,
    section_of,
)
from gpumap.observers.section.seeker import ROUNDING_UNITS
from gpumap.settings.common import CommonSettings
from gpumap.trace.formats import FORMATS

_ROWS_AT_ONCE = 2**16


def latest_crossings(record: HostRecord, size: int, wanted: int) -> np.ndarray:
    """Return the last `wanted` crossings as (orbit, crossing, time and state). Where there are
    fewer, NaN comes first."""
    ring = record[RING].reshape(len(record[RING]) // (size + 1), size + 1, record[RING].shape[1])
    numbers = record[COUNT.present].T.astype(np.int64) + np.arange(-wanted, 0)
    points = ring[numbers % len(ring), :, np.arange(ring.shape[2])[:, None]]
    points[numbers < 0] = np.nan
    return np.asarray(points)


def _reverse(rows: np.ndarray) -> None:
    for start in range(0, len(rows) // 2, _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, len(rows) // 2 - start)
        front, back = rows[start : start + count], rows[::-1][start : start + count]
        front[:], back[:] = back.copy(), front.copy()


def unrolled_ring(record: HostRecord, size: int) -> np.ndarray:
    """Return a single orbit's crossings in their order, as (crossing, time and state). They may
    fill most of the memory, so this rearranges the record's own ring."""
    ring = record[RING].reshape(-1, size + 1)
    count = int(record[COUNT.present][0, 0])
    if count > len(ring):
        for part in (ring[: count % len(ring)], ring[count % len(ring) :], ring):
            _reverse(part)
    return ring[:count]


@dataclass(frozen=True)
class CrossingRing:
    """A recorder that needs crossings holds one of these. Its numbers are not compiled in."""

    length: int = field(compare=False, repr=False)
    stop_after: float = field(compare=False, repr=False, default=np.inf)

    def controls(self, settings: CommonSettings) -> dict[Control, float]:
        """An adaptive method wobbles about a stable point by some 10 times its tolerance. The lower
        limit of FAINT_SHARE lets all tight tolerances count alike."""
        return {
            RING_LENGTH: self.length,
            STOP_AFTER: self.stop_after,
            FAINT_SHARE: min(max(30 * settings.tolerance, 1e-10), 2e-6),
        }

    def fields(self, design: Design) -> Widths:
        section = section_of(design)
        return {
            **dict.fromkeys((*COUNT, *SIDE), 1),
            SCALE: 1 if section.height else 0,
            INTERVAL: 1 if section.surface.trigger is Trigger.CLOCK else 0,
        }

    def growing_fields(self, system: System) -> Widths:
        return {RING: self.length * (system.size + 1)}

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        surface = section_of(design).surface
        if surface.trigger is not Trigger.CLOCK:
            return False
        (interval,) = start.evaluate([surface.formula])
        is_broken = design.system.is_map & (abs(interval - interval.round()) > 1e-14 * interval)
        return np.asarray(clock.is_no_interval(interval, controls) | is_broken)

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        surface, height = section_of(design)
        side = record[SIDE.present]
        if surface.trigger is Trigger.CLOCK:
            record[INTERVAL][:] = start.evaluate([surface.formula])
            side[:] = clock.ticks_until(record.time, record[INTERVAL], controls)
        elif height:
            sizes = start.sizes(controls.span)
            if Record.amplitude in record:
                sizes = np.fmax(sizes, record.amplitude)
            scale = record[SCALE][:] = start.size_of_terms(height.node, sizes)
            (value,) = start.evaluate([height.node])
            if surface.trigger is Trigger.WHOLE_NUMBER:
                value -= np.round(value)
            rounding = ROUNDING_UNITS * FORMATS[design.precision].epsilon * scale
            side[:] = np.sign(value) * (abs(value) > rounding)
        record[SIDE.committed][:] = side
