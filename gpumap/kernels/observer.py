"""What happens at a sample: energy error, indicators, saturation, history and the orbit's end."""

from collections.abc import Sequence

from gpumap.kernels.frame import Frame
from gpumap.kernels.indicators.base import Sample
from gpumap.kernels.orbit import Orbit
from gpumap.status import Status
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, floor, worst
from gpumap.trace.memory import scatter


def track_energy(orbit: Orbit, state: Sequence[Lanes], time: Lanes, due: Flag) -> list[Lanes]:
    """Update the energy error. Returns the flow, which costs nothing unless it is used."""
    equations, record = orbit.equations, orbit.record
    if equations.energy is None:
        return orbit.evaluate(equations.field, state, time)
    energy, *flow = orbit.evaluate([equations.energy, *equations.field], state, time)
    drift = abs(energy.rounded - record.energy.get())
    record.energy_drift.set(worst(record.energy_drift.get(), drift), due)
    return flow


def observe(
    orbit: Orbit,
    frames: Sequence[Frame],
    time: Lanes,
    due: Flag,
    flow: Sequence[Lanes] | None = None,
) -> None:
    """Take the sample from renormalised frames. `flow` comes with energy already tracked."""
    record, design = orbit.record, orbit.design
    state = frames[0].state.read()
    if flow is None:
        flow = track_energy(orbit, state, time, due)
    sample = Sample(orbit, frames, flow, time, due)
    all_saturated = due
    for number, indicator in enumerate(design.indicators):
        values, live = indicator.update(sample), due
        if indicator.saturation:
            live = due & record.saturated_at[number].is_nan
            limit = orbit.control(f"{indicator.name}_limit")
            reached = values[0] <= limit if indicator.decays else values[0] >= limit
            record.saturated_at.put(number, time, live & reached)
            all_saturated &= ~live | reached
        slots = design.value_slots[indicator.name]
        record.values.part(slots.start, len(values)).write(values, live)

    on_grid = due & time.equals(orbit.next_whole_sample)
    record.sample.set(record.sample.get() + 1.0, on_grid)
    record.time.set(time, due)
    record.seen.write(state, due)
    record.status.set(float(Status.COMPLETED), due & (time >= record.stop.get()))
    if design.can_saturate:
        record.status.set(float(Status.SATURATED), all_saturated)
    if design.history:
        _write_history(orbit, on_grid)


def _write_history(orbit: Orbit, on_grid: Flag) -> None:
    sample, every = orbit.record.sample.get(), orbit.control("record_every")
    number = floor(sample / every)
    due = on_grid & (number * every).equals(sample)
    design = orbit.design
    recorded = [*orbit.record.values.read(), *orbit.record.seen.read()][: design.history_width]
    with when(due.any()):
        first_row = (number - 1.0) * design.history_width + design.layout["history"].start
        for place, value in enumerate(recorded):
            scatter(first_row + place, orbit.tile_column.get(), value, due)
