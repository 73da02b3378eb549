"""The indicators' values in the record, and their history."""

from collections.abc import Sequence

from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Owner, Place, Widths
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.saturation import LEAVING, LEFT_AT, SATURATED_AT, limit_of
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes
from gpumap.trace.memory import scatter

_OWN = Owner("indicators")
VALUES = _OWN.field("values")
"""Each indicator's values as of the orbit's end, or of its saturation. See `Design.value_slots`."""
HISTORY = _OWN.field("history", place=Place.TILE)
"""It has `history_width` rows for each recorded time. They follow those of the kernel's layout."""


def _value_count(design: Design) -> int:
    return sum(width for _, width in design.value_widths)


def fields(design: Design) -> Widths:
    return {
        LEAVING: int(design.can_saturate),
        LEFT_AT: int(design.can_saturate and not design.early_exit),
        SATURATED_AT: len(design.value_widths),
        VALUES: _value_count(design),
    }


def history_width(design: Design) -> int:
    """Return how many slots each recorded time takes."""
    if not design.history:
        return 0
    return _value_count(design) + (design.size if design.trajectory else 0)


def work_out(indicators: Sequence[Indicator], sample: Sample, wanted: Flag) -> Flag:
    """Store the values that are not frozen. Returns whether all have saturated."""
    record = sample.record
    all_saturated = wanted
    for number, indicator in enumerate(indicators):
        values = indicator.values(sample)
        live = wanted
        if indicator.saturation:
            live &= record[SATURATED_AT][number].is_nan
            reached = indicator.reaches(values[0], sample.orbit.controls[limit_of(indicator.name)])
            record[SATURATED_AT].put(number, sample.time, live & reached)
            all_saturated &= ~live | reached
        slots = sample.design.value_slots[indicator.name]
        record[VALUES].part(slots.start, slots.stop - slots.start).write(values, live)
    return all_saturated


def write_history(orbit: TracedOrbit, number: Lanes, due: Flag) -> None:
    """Write the entry with this number, from 1."""
    width = history_width(orbit.design)
    entry = [*orbit.record[VALUES].read(), *orbit.record.last_state.read()][:width]
    first_row = (number - 1.0) * width + orbit.layout.size
    for place, value in enumerate(entry):
        scatter(first_row + place, orbit.tile_column.get(), value, due)
