"""Notices in the kernel that an orbit has settled on a point or a cycle, so that it can stop.

A cycle shows when the crossings return to a remembered one, as in Brent's method for the cycles of
a sequence. The memory is renewed after ever longer waits, so a cycle of any period is found. A
point shows when the samples stay in one place. Gaps count in the range that each component has
covered, so neither units nor offsets matter.
"""

from enum import IntEnum
from functools import reduce

from gpumap.numerics.design import Widths
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag, when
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


def progress_fields(size: int) -> Widths:
    """`cycle_memory` holds the remembered crossing's number, the gap at the last return, and how
    many crossings the returns in a row have covered."""
    return {"cycle_point": size, "cycle_memory": 3}


def fields(size: int) -> Widths:
    covered = dict.fromkeys(("lowest_state", "highest_state"), size)
    return covered | {"rest_point": size, "rest_since": 1, "settled": 1}


def _sizes(orbit: TracedOrbit) -> Vector:
    record = orbit.record
    return [
        (b - a).rounded for a, b in zip(record.lowest_state.read(), record.highest_state.read())
    ]


def _gap(orbit: TracedOrbit, state: Vector, point: Slots) -> Lanes:
    gaps = [(a.rounded - b).rounded for a, b in zip(state, point.read())]
    periods = orbit.equations.periods
    for index, length in zip(periods, orbit.evaluate(list(periods.values()), [])):
        gaps[index] -= floor(gaps[index] / length + 0.5) * length
    return reduce(worst, (abs(gap) / size for gap, size in zip(gaps, _sizes(orbit))))


def _stop(orbit: TracedOrbit, time: Lanes, only: Flag) -> None:
    only &= orbit.control("settled_orbits_stop") > 0.0
    orbit.record.stop.set(minimum(time, orbit.record.stop.get()), only)
    orbit.record.own_stop.set(minimum(time, orbit.record.own_stop.get()), only)


def at_crossing(orbit: TracedOrbit, state: Vector, time: Lanes, only: Flag) -> None:
    record, count = orbit.record, orbit.record.section_count.get()
    (number, last_gap, covered), gap = (
        record.cycle_memory.read(),
        _gap(orbit, state, record.cycle_point),
    )
    waited, returns = count - number, (count > 1.0) & (gap <= orbit.control("settling_gap"))
    shrinks = (gap <= _LEAST_SHRINKAGE * last_gap) | (gap <= orbit.control("settling_noise"))
    is_confirmed = returns & shrinks & (covered > 0.0)
    covered = where(returns, where(is_confirmed, covered, 0.0) + waited, 0.0)
    renews = only & (
        returns | count.equals(1.0) | (waited >= maximum(_WAIT_SHARE * count, _FEWEST_WAITS))
    )
    record.cycle_point.write(state, renews)
    record.cycle_memory.write([count, gap, covered], renews)
    record.settled.set(
        0.0, renews & ~returns & record.settled.get().equals(float(Settled.ON_CYCLE))
    )
    has_settled = only & is_confirmed & (covered >= orbit.control("settling_crossings"))
    with when(has_settled.any(), rare=True):
        record.settled.set(maximum(float(Settled.ON_CYCLE), record.settled.get()), has_settled)
        # It stops at a sample, as a crossing may lie on the surface of a reset.
        next_sample = (ceil(time / orbit.control("dt")) * orbit.control("dt")).rounded
        if not orbit.design.system.is_map:
            next_sample = maximum(next_sample, orbit.next_whole_sample)
        _stop(orbit, next_sample, has_settled)


def at_sample(orbit: TracedOrbit, state: Vector, flow: Vector, time: Lanes, due: Flag) -> None:
    record = orbit.record
    record.lowest_state.write(map(minimum, state, record.lowest_state.read()), due)
    record.highest_state.write(map(maximum, state, record.highest_state.read()), due)
    if orbit.design.system.is_map:  # Its points are cycles of period 1.
        return
    # The speed counts too, or a cycle whose period divides dt would seem to rest.
    limit, span = (0.1 * orbit.control("settling_gap")).rounded, orbit.control("span")
    speeds = (abs(f) * span <= 10.0 * limit * size for f, size in zip(flow, _sizes(orbit)))
    is_slow = due & reduce(Flag.__and__, speeds)
    record.rest_since.set(time, due & ~is_slow)
    record.settled.set(0.0, due & ~is_slow & record.settled.get().equals(float(Settled.AT_REST)))
    with when(is_slow.any(), rare=True):
        has_moved = is_slow & ~(_gap(orbit, state, record.rest_point) <= limit)
        record.rest_point.write(state, has_moved)
        record.rest_since.set(time, has_moved)
        wait = maximum(_RESTING_SHARE * (time + orbit.control("transient")), 3.5 * span)
        rests = is_slow & (time > 0.0) & (time - record.rest_since.get() >= wait)
        record.settled.set(float(Settled.AT_REST), rests)
        _stop(orbit, time, rests)
