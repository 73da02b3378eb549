"""What happens at a sample: the energy error, the observers' updates, and the orbit's end.

Most samples only update running sums. An indicator's value, which takes logarithms, is worked out
when it is recorded, when the orbit ends, or when it may have reached its limit.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpumap.drivers.kernel_design import KernelDesign
from gpumap.numerics.energy import energy_of, track_energy
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.sample import Sample, history_entry
from gpumap.numerics.watcher import Watcher
from gpumap.observers.indicators import saturation, values
from gpumap.status import Status
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.lanes import Lanes, Real


class Arrival(NamedTuple):
    """Some lanes at the time of a sample."""

    time: Lanes
    due: Flag
    frames: Sequence[Frame]
    right_sides: Vector | None = None
    """A driver that has these at hand has tracked the energy too."""
    intervals: Real = 1.0
    """Where no observer needs every sample, a map may pass several at once."""
    preimage: Vector | None = None


def _sample_at(orbit: TracedOrbit, arrival: Arrival) -> Sample:
    time, due, frames, right_sides, intervals, preimage = arrival
    if right_sides is None:
        # They cost nothing if no observer uses them.
        right_sides = orbit.right_sides(frames[0], frames[0].state.read(), time)
        if orbit.equations.energy is not None:
            track_energy(orbit, energy_of(orbit, frames[0], time), due)
    count = orbit.record.sample.get() + intervals
    return Sample(orbit, frames, right_sides, time, due, count, preimage)


def take_sample(
    design: KernelDesign, orbit: TracedOrbit, watchers: Sequence[Watcher], arrival: Arrival
) -> None:
    """The frames must have been renormalised."""
    record = orbit.record
    controls = orbit.controls
    sample = _sample_at(orbit, arrival)
    time, due, count = sample.time, sample.due, sample.count
    for indicator in design.indicators:
        indicator.update(sample)
    for watcher in watchers:
        watcher.at_sample(sample)

    is_on_grid = due & time.equals((count * controls.dt).rounded)
    is_last = due & (time >= record.stop.get())
    entries_so_far, is_recorded = history_entry(orbit, time, count)
    is_recorded &= due & everywhere(design.history)
    wanted = is_last | saturation.is_near(design.indicators, sample) | is_recorded
    with when(wanted.any(), rare=True):
        all_saturated = values.work_out(design.indicators, sample, wanted)
        record.last_state.copy(sample.frame.state, wanted)
        record.last_turns.copy(sample.frame.turns, wanted)
        record.status.set(float(Status.COMPLETED), is_last)
        if design.can_saturate:
            saturation.leave(orbit, all_saturated, time)
        if design.history:
            values.write_history(orbit, entries_so_far, is_recorded)
    record.sample.set(count, is_on_grid)
    record.time.set(time, due)
