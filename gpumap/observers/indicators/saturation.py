"""An indicator that reaches its limit is frozen. When all have, the orbit drops its vectors."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, Owner
from gpumap.numerics.sample import Sample
from gpumap.observers import verdict
from gpumap.observers.indicators.base import Indicator
from gpumap.status import Status
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.lanes import Lanes, where

_OWN = Owner("saturation")
SATURATED_AT = _OWN.field("times")
"""When each indicator reached its limit, or NaN."""
LEAVING = _OWN.field("leaving")
LEFT_AT = _OWN.field("left_at")
"""When an orbit that goes on dropped its vectors, or 0."""


class Leaving(IntEnum):
    """When an orbit drops its vectors. In ill-matched units indicators saturate on any orbit, so
    such an orbit waits until it is plainly chaotic."""

    AT_SATURATION = 0
    WITH_VERDICT = 1
    WAITING = 2
    LEFT = 3


@cache
def limit_of(indicator: str) -> Control:
    """A limit of NaN is never reached."""
    return _OWN.control(f"{indicator}_limit")


def is_near(indicators: Sequence[Indicator], sample: Sample) -> Flag:
    """Tell, by a cheap test, where a value may have reached its limit, or an orbit may leave."""
    record = sample.record
    near = everywhere(False)
    for number, indicator in enumerate(indicators):
        if indicator.saturation:
            may_reach = indicator.may_reach(sample, sample.orbit.controls[limit_of(indicator.name)])
            near |= sample.due & may_reach & record[SATURATED_AT][number].is_nan
    if sample.design.can_saturate and verdict.GROWTH in record:
        near |= sample.due & record[LEAVING].get().equals(Leaving.WAITING)
    return near


def leave(orbit: TracedOrbit, all_saturated: Flag, time: Lanes) -> None:
    """End the orbits whose indicators have all saturated, or let them go on without their
    vectors."""
    record = orbit.record
    leaves = all_saturated
    if verdict.GROWTH in record:
        is_free = record[LEAVING].get().equals(Leaving.AT_SATURATION)
        leaves &= is_free | verdict.is_plainly_chaotic(orbit)
    record[LEAVING].set(where(leaves, float(Leaving.LEFT), float(Leaving.WAITING)), all_saturated)
    if orbit.design.early_exit:
        record.status.set(float(Status.SATURATED), leaves)
    else:
        record.status.set(float(Status.COASTING), leaves & orbit.running)
        record[LEFT_AT].set(time, leaves)
