"""Outputs over the samples. Integrals are trapezoids, or for a map sums."""

from gpumap.numerics.design import Design
from gpumap.numerics.record import HostRecord
from gpumap.numerics.sample import Sample
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.outputs.libration import note_value
from gpumap.observers.outputs.recipes import EXTREMES, LIBRATION, SUMS, Over, Recipes
from gpumap.observers.outputs.record_fields import (
    FORMULAS,
    LAST_SAMPLE,
    SAMPLED,
)
from gpumap.trace.lanes import Lanes, worst


def start(design: Design, recipes: Recipes, record: HostRecord, first: Snapshot) -> None:
    values = record[LAST_SAMPLE][:] = first.evaluate(design.extras(FORMULAS))
    for row, value, recipe in zip(record[SAMPLED], values, recipes):
        row[:] = 0 if recipe.kind in SUMS else value


def extreme(is_maximum: bool, old: Lanes, value: Lanes) -> Lanes:
    return worst(old, value) if is_maximum else -worst(-old, -value)


def update(recipes: Recipes, sample: Sample) -> None:
    orbit, record, design = sample.orbit, sample.record, sample.design
    frame, time, due = sample.frame, sample.time, sample.due
    values = orbit.evaluate(design.extras(FORMULAS), frame.state.read(), time, frame)
    for place, ((kind, over, _), value) in enumerate(zip(recipes, values)):
        if kind == "initial" or over in (Over.ORBIT, Over.SECTION):
            continue
        if kind == LIBRATION:
            note_value(orbit, recipes, place, value.rounded, due & (time > 0.0))
        old = record[SAMPLED][place]
        last = record[LAST_SAMPLE][place]
        value = value.rounded
        if over is Over.CHECKED_SAMPLES:  # The opposite extreme gives the formula's range.
            record[LAST_SAMPLE].put(place, extreme(kind == "min", last, value), due)
        if kind in SUMS and design.system.is_map:
            value = old + value
        elif kind in SUMS:
            record[LAST_SAMPLE].put(place, value, due)
            value = old + 0.5 * (time - record.time.get()) * (last + value)
        elif kind in EXTREMES:
            value = extreme(kind == "max", old, value)
        record[SAMPLED].put(place, value, due)
