"""Outputs over the samples. Integrals are trapezoids, or for a map sums."""

from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.recipes import EXTREMES, LIBRATION, SUMS, Over
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.outputs.libration import note_value
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, worst


def start(design: Design, fields: Arrays, first: Snapshot) -> None:
    values = fields["last_outputs"][:] = first.evaluate(design.extras("output"))
    for row, value, recipe in zip(fields["outputs"], values, design.outputs):
        row[:] = 0 if recipe.kind in SUMS else value


def extreme(is_maximum: bool, old: Lanes, value: Lanes) -> Lanes:
    return worst(old, value) if is_maximum else -worst(-old, -value)


def update(orbit: TracedOrbit, frame: Frame, time: Lanes, due: Flag) -> None:
    record, design = orbit.record, orbit.design
    values = orbit.evaluate(design.extras("output"), frame.state.read(), time, frame)
    for place, ((kind, over, _), value) in enumerate(zip(design.outputs, values)):
        if kind == "initial" or over in (Over.ORBIT, Over.SECTION):
            continue
        if kind == LIBRATION:
            note_value(orbit, place, value.rounded, due & (time > 0.0))
        old, last, value = record.outputs[place], record.last_outputs[place], value.rounded
        if over is Over.CHECKED_SAMPLES:  # The opposite extreme gives the formula's range.
            record.last_outputs.put(place, extreme(kind == "min", last, value), due)
        if kind in SUMS and design.system.is_map:
            value = old + value
        elif kind in SUMS:
            record.last_outputs.put(place, value, due)
            value = old + 0.5 * (time - record.time.get()) * (last + value)
        elif kind in EXTREMES:
            value = extreme(kind == "max", old, value)
        record.outputs.put(place, value, due)
