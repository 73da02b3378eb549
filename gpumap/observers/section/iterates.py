"""The section of a map: those iterates at which it has passed a surface."""

from gpumap.formula.surfaces import Trigger
from gpumap.numerics import clock
from gpumap.numerics.orbit import Vector
from gpumap.observers.section.keeper import INTERVAL, SIDE, Keeper
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, floor


def _has_risen(before: Lanes, after: Lanes, counts: bool) -> Flag:
    return floor(after) > floor(before) if counts else (before < 0.0) & (after >= 0.0)


def _crosses(keeper: Keeper, before: Vector, only: Flag) -> Flag:
    orbit = keeper.orbit
    surface = keeper.surface
    now = keeper.orbit.now
    frame = orbit.frames[0]
    state = orbit.record.state.read()
    if surface.trigger is Trigger.CLOCK:
        passed = orbit.record[SIDE.present]
        interval = orbit.record[INTERVAL].get()
        is_due = clock.next_tick(orbit, interval, passed.get()) <= now + clock.leeway(orbit, now)
        passed.set(passed.get() + 1.0, only & is_due)
        return is_due

    def value(at: Vector, time: Lanes) -> Lanes:
        return orbit.evaluate([surface.formula], at, time)[0].rounded

    if surface.trigger is Trigger.EXTREME:
        points = (
            (before, now - 1.0),
            (state, now),
            (orbit.right_sides(frame, state, now), now + 1.0),
        )
        early, middle, late = (-float(surface.direction) * value(*x) for x in points)
        return (middle > early) & (middle >= late)
    counts = surface.trigger is Trigger.WHOLE_NUMBER
    image = orbit.right_sides(frame, before, now - 1.0) if counts else state  # It is not wrapped.
    old, new = value(before, now - 1.0), value(image, now)
    rises, falls = _has_risen(old, new, counts), _has_risen(-old, -new, counts)
    return {1: rises, -1: falls, 0: rises | falls}[surface.direction]


def after_iteration(keeper: Keeper, before: Vector, only: Flag) -> None:
    orbit = keeper.orbit
    only &= orbit.record.stop.get() > 0.0  # A transient stops at 0.
    crosses = only & _crosses(keeper, before, only)
    with when(crosses.any()):
        keeper.cross(orbit.record.state.read(), orbit.now, crosses)
