"""What happens at the end of a step that the search has ended on a reset, a jump or an event."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from gpumap.hybrid import jumps, resets, ticks
from gpumap.hybrid.search import Detection, EventDetector
from gpumap.hybrid.sides import any_of, as_flags
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.sample import Sample
from gpumap.numerics.watcher import Watcher
from gpumap.status import Status
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, where


class Reached(NamedTuple):
    detected: Detection
    natural: Lanes
    """The step that accuracy alone would have allowed."""
    only: Flag
    """The lanes whose step stands."""


def escape(orbit: TracedOrbit, watchers: Sequence[Watcher], event: Lanes, escaped: Flag) -> None:
    """End these orbits at an event, after a last update of what they keep."""
    frame = orbit.frames[0]
    now = orbit.now
    right_sides = orbit.right_sides(frame, frame.state.read(), now)
    sample = Sample(orbit, orbit.frames, right_sides, now, escaped, orbit.record.sample.get())
    for watcher in watchers:
        watcher.at_exit(sample)
    orbit.end(escaped, Status.ESCAPED, event)


def fire_at_start(orbit: TracedOrbit, watchers: Sequence[Watcher]) -> None:
    """Carry out the resets whose conditions hold at the start. Call it before a step."""
    if resets.DUE_AT_START not in orbit.record:
        return
    pending = orbit.record[resets.DUE_AT_START]
    due = as_flags(pending.read())
    starting = orbit.running & any_of(due)
    with when(starting.any(), rare=True):
        pending.write([0.0] * pending.size, starting)
        detected = EventDetector(orbit).nothing_detected()
        resets.carry_out(orbit, watchers, detected, orbit.record.step.get(), due, starting)
        for frame in orbit.frames:
            frame.renormalise(starting)
        event = orbit.event_at(orbit.record.state.read(), orbit.now)
        escape(orbit, watchers, event, starting & (event >= 0.0))


def pass_borders(orbit: TracedOrbit, watchers: Sequence[Watcher], reached: Reached) -> None:
    """Call it once the record holds the step's end, and before the vectors are renormalised."""
    detected, natural, accepted = reached
    event = detected.event.get()
    escaped = accepted & (event >= 0.0)
    struck = ticks.struck_clocks(orbit, accepted)
    has_leapt = reduce(Flag.__or__, struck, accepted & detected.crosses)
    with when((has_leapt | escaped).any(), rare=True):
        has_leapt &= ~escaped
        resets.carry_out(orbit, watchers, detected, natural, struck, has_leapt)
        cause = jumps.carry_out(orbit, detected, natural, has_leapt)
        if orbit.equations.switches or struck:  # A jump or a reset may land within an event.
            event = where(has_leapt, orbit.event_at(orbit.record.state.read(), orbit.now), event)
            escaped = accepted & (event >= 0.0)
            orbit.end(has_leapt & ~escaped & (cause > 0.0), Status.FAILED, cause)
        escape(orbit, watchers, event, escaped)
