"""Small helpers for the sides of switches, which jumps and resets share."""

from collections.abc import Iterable, Sequence
from functools import reduce

from gpumap.formula.crossings import ResetEquations
from gpumap.formula.switches import Switch
from gpumap.trace.control import Flag, everywhere
from gpumap.trace.lanes import Lanes, Real, floor, lanes, maximum, where


def any_of(flags: Iterable[Flag]) -> Flag:
    return reduce(Flag.__or__, flags, everywhere(False))


def first_of(flags: Iterable[Flag]) -> list[Flag]:
    """Keep in each lane only the first flag that is set."""
    firsts = []
    is_taken = everywhere(False)
    for flag in flags:
        firsts.append(flag & ~is_taken)
        is_taken |= flag
    return firsts


def as_numbers(flags: Iterable[Flag]) -> list[Lanes]:
    """Slots hold numbers only."""
    return [where(flag, 1.0, 0.0) for flag in flags]


def as_flags(numbers: Iterable[Lanes]) -> list[Flag]:
    return [number > 0.0 for number in numbers]


def chosen(flags: Sequence[Flag], values: Sequence[Lanes]) -> Lanes:
    """Return in each lane the value whose flag is set, or 0."""
    return reduce(lambda rest, pair: where(pair[0], pair[1], rest), zip(flags, values), lanes(0.0))


def is_along(reset: ResetEquations, change: Lanes) -> Flag:
    """Tell where this change of side has the reset's direction."""
    direction = float(reset.surface.direction)
    return (change * direction if direction else abs(change)) > 0.0


def natural_side(switch: Switch, argument: Lanes) -> Lanes:
    return floor(argument) if switch.counts else where(argument > 0.0, 1.0, 0.0)


def level_ahead(switch: Switch, side: Lanes, change: Lanes) -> Real:
    """Return the value of the argument on the border that this change of side crosses."""
    return side + maximum(change, 0.0) if switch.counts else 0.0
