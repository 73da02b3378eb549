"""The clocks of the resets at regular times. Drivers end a step on each tick."""

from functools import reduce

from gpumap.numerics import clock
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Owner
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.lanes import Lanes, minimum, where

_OWN = Owner("resets")
INTERVALS = _OWN.field("intervals")
PASSED = _OWN.field("ticks")
"""How often each clock has struck."""


def _next_ticks(orbit: TracedOrbit) -> dict[int, Lanes]:
    """Return the next time of each reset that a clock sets off, by the reset's number."""
    record = orbit.record
    resets = orbit.equations.resets
    numbers = [number for number, reset in enumerate(resets) if reset.is_clock]
    return {
        number: clock.next_tick(orbit, record[INTERVALS][place], record[PASSED][place])
        for place, number in enumerate(numbers)
    }


def next_tick(orbit: TracedOrbit) -> Lanes | None:
    ticks = _next_ticks(orbit).values()
    return reduce(minimum, ticks) if ticks else None


def next_landing(orbit: TracedOrbit) -> tuple[Lanes, Flag]:
    """Return the next time on which a step must end, and whether that is a sample."""
    sample = orbit.next_sample
    if (tick := next_tick(orbit)) is None:
        return sample, everywhere(True)
    is_sample = sample <= tick + clock.leeway(orbit, tick)
    return where(is_sample, sample, tick), is_sample


def comes_before_tick(orbit: TracedOrbit, time: Lanes) -> Flag:
    """A sample at the time of a tick is taken after the reset."""
    tick = next_tick(orbit)
    return everywhere(True) if tick is None else time < tick - clock.leeway(orbit, tick)


def struck_clocks(orbit: TracedOrbit, accepted: Flag) -> list[Flag]:
    """Tell for each reset where its clock has struck, and count those ticks."""
    flags = [everywhere(False)] * len(orbit.equations.resets)
    passed = orbit.record[PASSED]
    for place, (number, tick) in enumerate(_next_ticks(orbit).items()):
        flags[number] = accepted & (tick <= orbit.now + 2.0 * clock.leeway(orbit, tick))
        passed.put(place, passed[place] + 1.0, flags[number])
    return flags
