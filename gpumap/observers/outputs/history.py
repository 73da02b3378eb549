"""The outputs' values so far, at each recorded time.

An entry of the history is a copy of those slots of the record from which the outputs follow. So the
host reads it out just as it would a run that had ended then.

The section is scanned ahead of the samples. So each crossing itself writes the outputs over the
section, into the entry of the next recorded time, and the host fills the gaps.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostRecord, Record, RecordField
from gpumap.numerics.recorder import first_row_of
from gpumap.numerics.sample import Sample, history_entry
from gpumap.numerics.watcher import Moment
from gpumap.observers.outputs import readings
from gpumap.observers.outputs.recipes import LIBRATION, SECTORS, Over, Recipes
from gpumap.observers.outputs.record_fields import (
    AT_CROSSINGS,
    ENTRIES,
    FOLLOWED,
    HISTORY,
    LIBRATIONS,
    SAMPLED,
    SECTOR_ENDS,
    widths,
)
from gpumap.observers.outputs.swings import Swings
from gpumap.observers.section.keeper import COUNT
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, ceil, maximum, minimum
from gpumap.trace.memory import scatter

Slot = tuple[RecordField, int]
_ON_TIME = 1e-9
"""A crossing within this share of an interval after a recorded time counts as before it."""
_NUMBERS_AT_ONCE = 2**21


def _recorded_count(settings: CommonSettings) -> int:
    return settings.samples // round((settings.record_every or 0) / settings.dt)


def entry_count(settings: CommonSettings) -> int:
    """One more entry takes the crossings after the last recorded time, for an extension."""
    return _recorded_count(settings) + 1


def _slots_of(recipes: Recipes, place: int) -> Iterator[Slot]:
    recipe = recipes[place]
    if place in recipes.sectored:
        first = 2 * SECTORS * recipes.sectored.index(place)
        yield from ((SECTOR_ENDS, first + i) for i in range(2 * SECTORS))
    elif recipe.kind == LIBRATION:
        first = 3 * recipes.followed_librations.index(place)
        yield from ((LIBRATIONS.present, first + i) for i in (1, 2))
    elif recipe.over is Over.SECTION:
        yield AT_CROSSINGS.present, recipes.at_crossings.index(place)
    elif recipe.over is Over.ORBIT:
        yield FOLLOWED.present, recipes.followed.index(place)
    else:
        yield SAMPLED, place


class Entry:
    """It has a part for the samples and one for the crossings. Each begins with a number that is
    above zero once the part has been written: the time, and the count of crossings."""

    def __init__(self, swings: Swings, system: System, outputs: Sequence[int]) -> None:
        self._swings = swings
        self._outputs = outputs
        recipes = self._recipes = Recipes.of(tuple(swings.ways), system, swings.nodes)
        places = set(outputs)
        for twin in (x for x in swings.twins if x.output in outputs):
            places |= {twin.place, *(first + i for first in twin.ranges for i in range(2))}
        self._of_samples: list[Slot] = []
        self._of_crossings: list[Slot] = []
        for place in sorted(places):
            part = self._of_crossings if place in recipes.at_crossings else self._of_samples
            part += _slots_of(recipes, place)
        self.needs_scans = any(recipes[place].over is Over.ORBIT for place in places)
        self._crossings_start = 1 + len(self._of_samples)
        self.width = self._crossings_start + bool(self._of_crossings) + len(self._of_crossings)

    def _write(
        self, orbit: TracedOrbit, first: Lanes, mark: Lanes, slots: list[Slot], only: Flag
    ) -> None:
        first = first + orbit.controls[first_row_of(HISTORY)]
        numbers = [mark, *(orbit.record[field][row] for field, row in slots)]
        for place, number in enumerate(numbers):
            scatter(first + place, orbit.tile_column.get(), number, only)

    def write_at_sample(self, sample: Sample) -> None:
        if not self._outputs:
            return
        number, is_recorded = history_entry(sample.orbit, sample.time, sample.count)
        due = sample.due & is_recorded & (sample.time > 0.0)  # A transient has negative times.
        with when(due.any(), rare=True):
            first = (number - 1.0) * self.width
            self._write(sample.orbit, first, sample.time, self._of_samples, due)

    def write_at_crossing(self, orbit: TracedOrbit, moment: Moment, count: Lanes) -> None:
        if not self._of_crossings:
            return
        controls = orbit.controls
        number = ceil(moment.time / (controls.record_every * controls.dt) - _ON_TIME)
        index = minimum(maximum(number, 1.0), controls[ENTRIES]) - 1.0
        first = index * self.width + self._crossings_start
        self._write(orbit, first, count, self._of_crossings, moment.only)

    def _values(self, entries: np.ndarray) -> list[np.ndarray]:
        """Read out entries that have one column each, as if they were records."""
        sizes = widths(self._recipes) | {Record.time: 1, COUNT.present: 1}
        parts = {field: np.zeros((size, entries.shape[1])) for field, size in sizes.items()}
        slots = [(Record.time, 0), *self._of_samples, (COUNT.present, 0), *self._of_crossings]
        for (field, row), numbers in zip(slots, entries):
            parts[field][row] = numbers
        is_uncrossed = parts[COUNT.present][0] == 0
        for field, row in (x for x in self._of_crossings if x[0] is SECTOR_ENDS):
            parts[field][row, is_uncrossed] = -np.inf if row % 2 else np.inf
        rows = readings.read_out(self._recipes, Record(parts, parts))
        merged = self._swings.merged(rows, rows)
        return [merged[place] for place in self._outputs]

    def read_out(
        self, settings: CommonSettings, record: HostRecord, final: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Return each history as (orbit, time). `final` has all outputs, and stands in after an
        orbit's end."""
        orbits = record.time.shape[1]
        count = _recorded_count(settings)
        every = round((settings.record_every or 0) / settings.dt)
        count -= count * every == settings.whole_samples  # That time is the end itself.
        entries = record[HISTORY].reshape(-1, self.width, orbits)[:count].copy()
        if self._of_crossings:
            crossed = entries[:, self._crossings_start :]
            latest = np.maximum.accumulate((crossed[:, 0] > 0) * np.arange(count)[:, None])
            crossed[:] = np.take_along_axis(crossed, latest[:, None], axis=0)
        found = [np.repeat(final[place][:, None], count + 1, axis=1) for place in self._outputs]
        step = max(_NUMBERS_AT_ONCE // (orbits * sum(widths(self._recipes).values())), 1)
        for start in range(0, count, step):
            block = entries[start : start + step]
            columns = block.transpose(1, 2, 0).reshape(self.width, -1)
            for history, values in zip(found, self._values(columns)):
                own = history[:, start : start + len(block)]
                np.copyto(own, values.reshape(own.shape), where=block[:, 0].T > 0)
        return found
