"""What happens at a sample: energy error, indicators, saturation, history and the orbit's end.

Most samples only update running sums. An indicator's value, which takes logarithms, is worked out
when it is recorded, when the orbit ends, or when it may have reached its limit.
"""

from collections.abc import Sequence

from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.recorder import recorders_of
from gpumap.observers import outputs, verdict
from gpumap.observers.indicators.base import Sample, indicators_of
from gpumap.status import Status
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.lanes import Lanes, floor, where, worst
from gpumap.trace.memory import scatter

AT_SATURATION, WITH_VERDICT, WAITING, LEFT = range(4)
"""These are the values of `leaving`, which says when an orbit drops its vectors. In ill-matched
units indicators saturate on any orbit, so such an orbit waits until it is plainly chaotic."""


def energy_of(orbit: TracedOrbit, frame: Frame, time: Lanes) -> Lanes:
    assert orbit.equations.energy is not None
    return orbit.evaluate([orbit.equations.energy], frame.state.read(), time, frame)[0]


def track_energy(orbit: TracedOrbit, energy: Lanes, due: Flag) -> None:
    drift = abs(energy.rounded - orbit.record.energy.get())
    if orbit.record.energy_weight.size:  # Resets have changed the energy's size.
        drift = (drift * orbit.record.energy_weight.get()).rounded
    orbit.record.energy_drift.set(worst(orbit.record.energy_drift.get(), drift), due)


def _work_out_values(sample: Sample, wanted: Flag) -> Flag:
    """Store the values that are not frozen. Returns whether all have saturated."""
    record, design, all_saturated = sample.record, sample.design, wanted
    for number, indicator in enumerate(indicators_of(design)):
        values, live = indicator.values(sample), wanted
        if indicator.saturation:
            live &= record.saturated_at[number].is_nan
            reached = indicator.reaches(values[0], sample.orbit.control(f"{indicator.name}_limit"))
            record.saturated_at.put(number, sample.time, live & reached)
            all_saturated &= ~live | reached
        slots = design.value_slots[indicator.name]
        record.values.part(slots.start, len(values)).write(values, live)
    return all_saturated


def _leave(orbit: TracedOrbit, all_saturated: Flag, time: Lanes) -> None:
    """End the orbits whose indicators have all saturated, or let them go on without their
    vectors."""
    record, design = orbit.record, orbit.design
    leaves = all_saturated
    if record.growth.size:
        leaves &= record.leaving.get().equals(AT_SATURATION) | verdict.is_plainly_chaotic(orbit)
    record.leaving.set(where(leaves, float(LEFT), float(WAITING)), all_saturated)
    if design.early_exit:
        record.status.set(float(Status.SATURATED), leaves)
    else:
        record.status.set(float(Status.COASTING), leaves & orbit.running)
        record.left_at.set(time, leaves)


def _write_history(orbit: TracedOrbit, number: Lanes, due: Flag) -> None:
    design = orbit.design
    recorded = [*orbit.record.values.read(), *orbit.record.seen.read()][: design.history_width]
    first_row = (number - 1.0) * design.history_width + design.layout["history"].start
    for place, value in enumerate(recorded):
        scatter(first_row + place, orbit.tile_column.get(), value, due)


def take_sample(
    orbit: TracedOrbit,
    frames: Sequence[Frame],
    time: Lanes,
    due: Flag,
    flow: Vector | None = None,
    intervals: Lanes | float = 1.0,
) -> None:
    """Take the sample that is due, from frames that have been renormalised.

    A caller that passes the `flow` has tracked the energy already. Where no indicator needs every
    sample, a map may pass several `intervals` at once.
    """
    record, design = orbit.record, orbit.design
    if flow is None:
        flow = orbit.right_sides(
            frames[0], frames[0].state.read(), time
        )  # It costs nothing if unused.
        if orbit.equations.energy is not None:
            track_energy(orbit, energy_of(orbit, frames[0], time), due)
    count = record.sample.get() + intervals
    sample = Sample(orbit, frames, flow, time, due, count)
    outputs.update(orbit, frames[0], time, due)
    for indicator in indicators_of(design):
        indicator.update(sample)
    for recorder in recorders_of(design):
        recorder.at_sample(orbit, frames[0].state.read(), flow, time, due)
    on_grid = due & time.equals((count * orbit.control("dt")).rounded)
    ending = wanted = due & (time >= record.stop.get())
    for number, indicator in enumerate(indicators_of(design)):
        if indicator.saturation:
            near = indicator.may_reach(sample, orbit.control(f"{indicator.name}_limit"))
            wanted |= due & near & record.saturated_at[number].is_nan
    if design.can_saturate and record.growth.size:
        wanted |= due & record.leaving.get().equals(WAITING)
    records_so_far = floor(count / orbit.control("record_every"))
    is_recorded = on_grid & (records_so_far * orbit.control("record_every")).equals(count)
    is_recorded &= everywhere(design.history)
    wanted |= is_recorded
    with when(wanted.any(), rare=True):
        all_saturated = _work_out_values(sample, wanted)
        record.seen.copy(frames[0].state, wanted)
        record.seen_turns.copy(frames[0].turns, wanted)
        record.status.set(float(Status.COMPLETED), ending)
        if design.can_saturate:
            _leave(orbit, all_saturated, time)
        if design.history:
            _write_history(orbit, records_so_far, is_recorded)
    record.sample.set(count, on_grid)
    record.time.set(time, due)
