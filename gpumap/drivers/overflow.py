"""What has become of a map's orbit whose image is not finite.

One iteration may stand for many steps, as a turn of a ring does for its magnets. A lost orbit can
then overflow before any event is tested. So the iteration is repeated with capped terms. That tells
an overflow from a pole or the end of a domain, and gives a far state at which to test the events.
"""

from functools import reduce
from typing import NamedTuple

from gpumap.formula.capping import capped
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.trace.control import Flag
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, lanes, where

_SPREAD = 0.01


class Overflow(NamedTuple):
    has_happened: Flag
    event: Lanes
    """The number of the event that holds out there, or -1."""
    is_event_sure: Flag
    """It is not if it depends on a sign that the overflow has lost."""


def _cap() -> float:
    """A sum of such terms stays in range."""
    return float_format().pick(1e290, 1e30)


def _event_at(orbit: TracedOrbit, state: Vector) -> Lanes:
    number = lanes(-1.0)
    holds = orbit.evaluate(capped(orbit.equations.events, _cap()), state, orbit.now)
    for place in reversed(range(len(holds))):
        number = where(holds[place] > 0.0, float(place), number)
    return number


def overflow_from(orbit: TracedOrbit, preimage: Vector) -> Overflow:
    """The record holds the image, and its time."""
    formulas = capped(orbit.equations.right_sides, _cap(), _SPREAD)
    far = orbit.evaluate(formulas, preimage, orbit.now - 1.0)
    is_huge = reduce(Flag.__or__, (abs(x) > _cap() ** 0.25 for x in far))

    def with_sign(sign: float) -> Vector:
        """A capped term may have the wrong sign, so only the image's own signs count."""
        return [
            where(all_finite([x]), x, abs(y) * where(x.is_nan, sign, where(x > 0.0, 1.0, -1.0)))
            for x, y in zip(orbit.record.state.read(), far)
        ]

    above = _event_at(orbit, with_sign(1.0))
    below = _event_at(orbit, with_sign(-1.0))
    return Overflow(all_finite(far) & is_huge, where(below < 0.0, -1.0, above), above.equals(below))
