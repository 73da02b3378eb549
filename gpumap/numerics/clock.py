"""Things that happen at regular times: at each multiple of an interval since the very start."""

import numpy as np

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls
from gpumap.trace.formats import FORMATS
from gpumap.trace.lanes import Lanes
from gpumap.trace.operations import REAL

_ROUNDING = 16 * FORMATS[REAL].epsilon
"""Two times are the same if they agree to this share. A tick at "200*2*pi" is then not lost to a
t_max that was rounded the other way."""


def next_tick(orbit: TracedOrbit, interval: Lanes, passed: Lanes) -> Lanes:
    """Return the time of the tick that follows `passed` earlier ones, as kernels count it."""
    return ((passed + 1.0) * interval).rounded - orbit.controls.transient


def leeway(orbit: TracedOrbit, time: Lanes) -> Lanes:
    """Return by how much another time may differ from this one, and still be the same."""
    clock = abs(orbit.controls.origin) + orbit.controls.transient + abs(time)
    return (_ROUNDING * clock).rounded


def ticks_until(time: np.ndarray, interval: np.ndarray, controls: HostControls) -> np.ndarray:
    """Count the ticks up to this time, as kernels count it, and at it."""
    rounding = _ROUNDING * (abs(controls.origin) + controls.transient + abs(time))
    return np.asarray(np.floor((time + controls.transient + rounding) / interval))


def is_no_interval(interval: np.ndarray, controls: HostControls) -> np.ndarray:
    """Tell where an interval is not positive, or too short to add to the time."""
    clock = abs(controls.origin) + controls.transient + controls.duration
    return np.asarray(~(np.isfinite(interval) & (interval > 4 * _ROUNDING * clock)))
