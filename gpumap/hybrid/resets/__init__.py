"""Resets: sudden changes of the state, on a surface or at regular times.

Event detection ends a step on a reset's surface, as it does at a jump of the field. For a reset at
regular times the integrators land on each tick. This file holds what they call.
"""

from functools import reduce

from gpumap.hybrid.resets.saltation import Resetter
from gpumap.hybrid.search import Detection, resolution
from gpumap.numerics import clock
from gpumap.numerics.orbit import TracedOrbit
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, maximum, minimum, where

_MOST_QUICK_RESETS = 8
"""Resets have piled up after this many in a row, each within `_quick_share` of the longest wait."""


def _quick_share() -> float:
    """A ball then hops by the square of this share, which leaves its height some digits."""
    return float_format().pick(1e-6, 3e-3)


def _next_ticks(orbit: TracedOrbit) -> dict[int, Lanes]:
    """Return the next time of each reset that a clock sets off, by the reset's number."""
    record, resets = orbit.record, orbit.equations.resets
    numbers = [number for number, reset in enumerate(resets) if reset.switch is None]
    return {
        number: clock.next_tick(orbit, record.reset_intervals[place], record.reset_ticks[place])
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
    flags, passed = [everywhere(False)] * len(orbit.equations.resets), orbit.record.reset_ticks
    for place, (number, tick) in enumerate(_next_ticks(orbit).items()):
        flags[number] = accepted & (tick <= orbit.now + 2.0 * clock.leeway(orbit, tick))
        passed.put(place, passed[place] + 1.0, flags[number])
    return flags


def _pile_up(orbit: TracedOrbit, hair: Lanes, only: Flag) -> Flag:
    last, longest, quick = orbit.record.reset_waits.read()
    wait = orbit.now - last
    is_quick = wait <= maximum(_quick_share() * longest, float_format().pick(100.0, 1.0) * hair)
    quick = where(is_quick, quick + 1.0, 0.0)
    orbit.record.reset_waits.write([orbit.now, maximum(wait, longest), quick], only)
    return only & (quick >= _MOST_QUICK_RESETS)


def carry_out(
    orbit: TracedOrbit, seen: Detection, natural: Lanes, ticks: list[Flag], only: Flag
) -> None:
    """Carry out the resets at which accepted steps have ended. `seen` keeps the other crossings."""
    if not orbit.equations.resets:
        return
    span, count = orbit.control("span"), len(orbit.equations.switches)
    hair = 4.0 * maximum(resolution() * minimum(natural, span), 2 * float_format().epsilon * span)
    outcomes = [
        Resetter(orbit, frame, seen.changes.row(number, count), hair.rounded).carry_out(ticks, only)
        for number, frame in enumerate(orbit.frames)
    ]
    on_surface, is_blind = outcomes[0]
    orbit.end(_pile_up(orbit, hair.rounded, on_surface) | is_blind, Status.FAILED, Cause.PILED_UP)
