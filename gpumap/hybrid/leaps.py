"""Puts an orbit on the right side of every switch, after a reset has changed its state.

An argument that has leapt takes the side on which it has landed, or on a border the side that it
moves to. One that has stayed on the border which the step reached has passed that border only if it
goes on in the same direction. A ball that bounces has not.
"""

from typing import NamedTuple

from gpumap.hybrid.saltation import SidedModel
from gpumap.hybrid.sides import natural_side
from gpumap.hybrid.walls import FASTEST, Contact, hold_back
from gpumap.numerics.orbit import Vector
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, floor, lanes, where
from gpumap.trace.memory import Slots


class Leap(NamedTuple):
    before: Vector
    after: Vector
    time: Lanes
    only: Flag


class Approach(NamedTuple):
    """How the step has ended. The first three have an entry for each switch."""

    changes: Slots
    """The changes of side that are yet to be made. Those that are dealt with become 0."""
    crossed: list[Flag]
    """Where its border has set the reset off."""
    speeds: Vector
    hair: Lanes
    """A step ends up to this time beyond a border."""
    slack: Lanes
    """The same where rounding allows no better."""


class Landing(NamedTuple):
    """Both have an entry for each switch."""

    leapt: list[Flag]
    passages: Vector
    """Its sign is the direction in which the leap has gone through the border, or has left the
    orbit on it and moving. Otherwise it is 0."""


def take_sides(model: SidedModel, leap: Leap, approach: Approach) -> Landing:
    before, after, time, moved = leap
    changes, crossed, speeds, hair, slack = approach
    sides = model.frame.sides
    old_sides = sides.read()
    olds = model.arguments(before, time)
    leapt = []
    values = []
    for place, switch in enumerate(model.switches):
        values += model.at([switch.argument], after, time)
        reach = where(changes[place].equals(0.0), hair, slack) * abs(speeds[place])
        leapt.append(~(abs(values[-1] - olds[place]) <= reach))
        sides.put(place, natural_side(switch, values[-1]), moved & leapt[-1])
    rates = model.rates(after, time, model.right_sides(after, time), 1.0)
    passages = []
    contacts = []
    for place, (switch, value, rate) in enumerate(zip(model.switches, values, rates)):
        level = floor(value + 0.5) if switch.counts else lanes(0.0)
        change = changes[place]
        ahead = level - where(rate < 0.0, 1.0, 0.0) if switch.counts else natural_side(switch, rate)
        is_on_border = leapt[place] & (abs(value - level) <= hair * abs(rate))
        sides.put(place, ahead, moved & is_on_border)
        passage = sides[place] - old_sides[place]
        passages.append(where(is_on_border & passage.equals(0.0), rate, passage))
        own = where(moved & crossed[place], change, 0.0)
        contacts.append(Contact(own, old_sides[place], speeds[place], leapt[place], value, rate))
        goes_on = ~leapt[place] & (rate * change > 0.0)
        sides.put(place, sides[place] + change, crossed[place] & goes_on)
        changes.put(place, 0.0, moved & (crossed[place] | ~goes_on))
    if FASTEST in model.orbit.record:
        hold_back(model, contacts, before, after, time)
    if any(x.is_condition for x in model.orbit.equations.resets):
        # A condition may come to hold where a floor or a mod within it jumps.
        model.follow_leaps(values, after, time, changes, moved)
    return Landing(leapt, passages)
