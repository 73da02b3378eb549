"""Small helpers for the sides of switches, which jumps and resets share."""

from collections.abc import Sequence
from functools import reduce

from gpumap.formula.switches import Switch
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, Real, floor, lanes, maximum, where


def chosen(flags: Sequence[Flag], values: Sequence[Lanes]) -> Lanes:
    """Return in each lane the value whose flag is set, or 0."""
    return reduce(lambda rest, pair: where(pair[0], pair[1], rest), zip(flags, values), lanes(0.0))


def natural_side(switch: Switch, argument: Lanes) -> Lanes:
    return floor(argument) if switch.counts else where(argument > 0.0, 1.0, 0.0)


def level_ahead(switch: Switch, side: Lanes, change: Lanes) -> Real:
    """Return the value of the argument on the border that this change of side crosses."""
    return side + maximum(change, 0.0) if switch.counts else 0.0
