"""Notices in the kernel that an orbit has settled on a point or a cycle, so that it can stop.

A cycle shows when the crossings return to a remembered one, as in Brent's method for the cycles of
a sequence. The memory is renewed after ever longer waits, so a cycle of any period is found. A
point shows when the samples stay in one place. Gaps count in the range that each component has
covered, so neither units nor offsets matter.
"""

from enum import IntEnum
from functools import reduce

from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Owner, Record, Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.watcher import Moment, Watcher
from gpumap.trace.control import Flag, everywhere, when
from gpumap.trace.lanes import Lanes, ceil, floor, maximum, minimum, where, worst
from gpumap.trace.memory import Slots


class Settled(IntEnum):
    NOT_YET = 0
    ON_CYCLE = 1
    AT_REST = 2


_LEAST_SHRINKAGE = 0.9
"""The gap must shrink to this share from turn to turn. On a torus it would stay the same."""
_FEWEST_WAITS, _WAIT_SHARE = 6.0, 0.125
"""The memory is renewed after this many crossings, or after this share of all so far."""
_RESTING_SHARE = 0.1
"""An orbit is at rest when it has not moved for this share of its time."""

_OWN = Owner("attractors")
LOWEST, HIGHEST = _OWN.field("lowest_state"), _OWN.field("highest_state")
"""The range that each component has covered."""
CYCLE_POINT = _OWN.undoable("cycle_point")
"""The remembered crossing."""
CYCLE_MEMORY = _OWN.undoable("cycle_memory")
"""Its number, the gap at the last return, and how many crossings the returns in a row have
covered. With the rule `tests_labels`, the last wait follows."""
REST_POINT, REST_SINCE = _OWN.field("rest_point"), _OWN.field("rest_since")
STAGE = _OWN.field("settled")
"""One of `Settled`."""
GAP, NOISE_GAP = _OWN.control("gap"), _OWN.control("noise")
"""The gap between two turns at which an orbit has settled, and the gap that is noise."""
FEWEST_CROSSINGS = _OWN.control("crossings")
"""A cycle must hold for so many crossings."""
STOPS = _OWN.control("stops")
"""This is 1 if an orbit ends when it has settled."""


def fields(design: Design) -> Widths:
    return {
        **dict.fromkeys((LOWEST, HIGHEST, REST_POINT, *CYCLE_POINT), design.size),
        **dict.fromkeys(CYCLE_MEMORY, 4 if design.rules.tests_labels else 3),
        **dict.fromkeys((REST_SINCE, STAGE, Record.own_stop), 1),
    }


def _sizes(orbit: TracedOrbit) -> Vector:
    record = orbit.record
    return [(b - a).rounded for a, b in zip(record[LOWEST].read(), record[HIGHEST].read())]


def _gap(orbit: TracedOrbit, state: Vector, point: Slots) -> Lanes:
    gaps = [(a.rounded - b).rounded for a, b in zip(state, point.read())]
    periods = orbit.equations.periods
    for index, length in zip(periods, orbit.evaluate(list(periods.values()), [])):
        gaps[index] -= floor(gaps[index] / length + 0.5) * length
    return reduce(worst, (abs(gap) / size for gap, size in zip(gaps, _sizes(orbit))))


def _stop(orbit: TracedOrbit, time: Lanes, only: Flag) -> None:
    only &= orbit.controls[STOPS] > 0.0
    orbit.record.stop.set(minimum(time, orbit.record.stop.get()), only)
    orbit.record.own_stop.set(minimum(time, orbit.record.own_stop.get()), only)


def _at_crossing(orbit: TracedOrbit, crossing: Moment, count: Lanes) -> None:
    record = orbit.record
    state, time, only = crossing
    number, last_gap, covered, *last_wait = record[CYCLE_MEMORY.present].read()
    gap = _gap(orbit, state, record[CYCLE_POINT.present])
    waited, returns = count - number, (count > 1.0) & (gap <= orbit.controls[GAP])
    shrinks = (gap <= _LEAST_SHRINKAGE * last_gap) | (gap <= orbit.controls[NOISE_GAP])
    is_confirmed = returns & shrinks & (covered > 0.0)
    if last_wait:
        # A long chaotic orbit returns twice by chance, but not after the same number of crossings.
        is_confirmed &= waited.equals(last_wait[0])
    covered = where(returns, where(is_confirmed, covered, 0.0) + waited, 0.0)
    renews = only & (
        returns | count.equals(1.0) | (waited >= maximum(_WAIT_SHARE * count, _FEWEST_WAITS))
    )
    record[CYCLE_POINT.present].write(state, renews)
    record[CYCLE_MEMORY.present].write([count, gap, covered, waited][: 3 + len(last_wait)], renews)
    record[STAGE].set(0.0, renews & ~returns & record[STAGE].get().equals(float(Settled.ON_CYCLE)))
    has_settled = only & is_confirmed & (covered >= orbit.controls[FEWEST_CROSSINGS])
    with when(has_settled.any(), rare=True):
        record[STAGE].set(maximum(float(Settled.ON_CYCLE), record[STAGE].get()), has_settled)
        # It stops at a sample, as a crossing may lie on the surface of a reset.
        next_sample = (ceil(time / orbit.controls.dt) * orbit.controls.dt).rounded
        if not orbit.design.system.is_map:
            next_sample = maximum(next_sample, orbit.next_whole_sample)
        _stop(orbit, next_sample, has_settled)


def _at_sample(sample: Sample) -> None:
    orbit, record, time, due = sample.orbit, sample.record, sample.time, sample.due
    state = sample.frame.state.read()
    record[LOWEST].write(map(minimum, state, record[LOWEST].read()), due)
    record[HIGHEST].write(map(maximum, state, record[HIGHEST].read()), due)
    if orbit.design.system.is_map:  # Its points are cycles of period 1.
        return
    # The speed counts too, or a cycle whose period divides dt would seem to rest.
    limit = (0.1 * orbit.controls[GAP]).rounded
    span = orbit.controls.span
    speeds = (
        abs(f) * span <= 10.0 * limit * size for f, size in zip(sample.right_sides, _sizes(orbit))
    )
    is_slow = due & reduce(Flag.__and__, speeds)
    record[REST_SINCE].set(time, due & ~is_slow)
    record[STAGE].set(0.0, due & ~is_slow & record[STAGE].get().equals(float(Settled.AT_REST)))
    with when(is_slow.any(), rare=True):
        has_moved = is_slow & ~(_gap(orbit, state, record[REST_POINT]) <= limit)
        is_renewed = has_moved
        if orbit.design.rules.keeps_small_digits:
            # Beside a saddle, a tiny variable may grow for long before its range would show that.
            for now, then in zip(state, record[REST_POINT].read()):
                has_moved |= is_slow & (abs(now) > 2.0 * abs(then))
            is_renewed = has_moved | (is_slow & (record[REST_SINCE].get() >= record.time.get()))
        record[REST_POINT].write(state, is_renewed)
        record[REST_SINCE].set(time, has_moved)
        wait = maximum(_RESTING_SHARE * (time + orbit.controls.transient), 3.5 * span)
        rests = is_slow & (time > 0.0) & (time - record[REST_SINCE].get() >= wait)
        record[STAGE].set(float(Settled.AT_REST), rests)
        _stop(orbit, time, rests)


class SettlingWatcher(Watcher):
    progress = (CYCLE_POINT, CYCLE_MEMORY)

    def at_crossing(self, moment: Moment, number: Lanes) -> None:
        _at_crossing(self.orbit, moment, number)

    def at_sample(self, sample: Sample) -> None:
        _at_sample(sample)

    def allows_stride(self) -> Flag:
        """Some of the iterates show the range well enough."""
        return everywhere(True)
