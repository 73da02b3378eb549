"""Keeps rounding from taking an orbit through a reset's border.

After a reset the orbit passes the border if it still moves across. But a ball that stops dead, or
that has chattered to rest, has a speed whose sign means nothing. It stays before the border, so the
reset fires again if the flow presses on, and then piles up. Only one that glides along the border
without a force may pass, as rounding alone would fire the reset again. The record notes that.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.crossings import ResetEquations
from gpumap.hybrid.saltation import SidedModel
from gpumap.hybrid.sides import any_of, chosen, level_ahead
from gpumap.numerics.orbit import Vector
from gpumap.numerics.record import Owner
from gpumap.trace.control import Flag, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, floor, lanes, maximum, narrow

_OWN = Owner("resets")
GLIDED = _OWN.field("glided")
"""For each switch, the change of side by which the orbit glides along its border, or 0."""
FASTEST = _OWN.field("fastest")
"""For each switch, the highest speed at which the orbit was turned back since it last passed."""
_NOISY_UNITS = 32
"""A value within so many units of the last digit of its terms shows only rounding."""
_MOST_GAIN = 16.0
"""A reset that raises a speed by more than this factor has given it digits of its own."""


def _creeping_share() -> float:
    """A wall that turns fast orbits back does not let one pass with this share of their speed."""
    return float_format().pick(1e-5, 1e-3)


def _noise(size: Lanes) -> Lanes:
    return (_NOISY_UNITS * float_format().epsilon) * size


def is_stopped(model: SidedModel, place: int, state: Vector, time: Lanes, earlier: Lanes) -> Flag:
    """Tell where rounding is all that is left of this switch's rate, which was `earlier`."""
    node = model.orbit.equations.rates[model.switches[place].argument]
    slope = [*model.right_sides(state, time), lanes(1.0)]
    (rate,) = model.at([node], state, time, slope)
    size = abs(earlier)
    for index in sorted(i for role, i in node.symbols if role == "rate"):
        alone = [x if i == index else 0.0 for i, x in enumerate(slope)]
        size += abs(model.at([node], state, time, alone)[0])
    return abs(rate) <= _noise(size)


def _places(model: SidedModel) -> list[int]:
    return sorted({x for reset in model.orbit.equations.resets for x in reset.borders})


def _blur(model: SidedModel, place: int, state: Vector, time: Lanes) -> Lanes:
    """Return by how much rounding may change this switch's argument."""
    size = model.orbit.equations.rounding[model.switches[place].argument]
    return _noise(model.at([size], state, time)[0])


def rests_on_border(model: SidedModel, wait: Lanes) -> Flag:
    """Tell where the orbit is on a reset's border, and gets no farther from it in this time than
    rounding does."""
    state, now = model.frame.state.read(), model.orbit.now
    values = model.arguments(state, now)
    rates = model.rates(state, now, model.right_sides(state, now), 1.0)
    found = []
    for place in _places(model):
        level = floor(values[place] + 0.5) if model.switches[place].counts else 0.0
        reach = maximum(abs(values[place] - level), abs(rates[place] * wait))
        found.append(reach < _blur(model, place, state, now))
    return any_of(found)


def is_lively(model: SidedModel, crossed: list[Flag], speed: Lanes) -> Flag:
    """Tell where a wall has turned the orbit back at a good share of its highest speed. Single
    precision has too few digits to follow quick hits, and counts none as lively."""
    fastest = chosen(crossed, model.orbit.record[FASTEST].read())
    return (fastest > 0.0) & (abs(speed) > float_format().pick(1e-3, 2.0) * fastest)


def moves(model: SidedModel, reset: ResetEquations, place: int) -> bool:
    """Whether the reset sets a variable in this switch's argument."""
    return bool(_set_by(reset) & set(model.switches[place].argument.symbols))


def steers(model: SidedModel, reset: ResetEquations, place: int) -> bool:
    """Whether the reset sets a variable on which this switch's rate depends."""
    used = [i for role, i in model.switches[place].argument.symbols if role == "state"]
    return any(_set_by(reset) & set(model.orbit.equations.right_sides[i].symbols) for i in used)


def _set_by(reset: ResetEquations) -> set[tuple[str, int]]:
    return {("state", i) for i, x in enumerate(reset.state) if x != graph.symbol("state", i)}


class Contact(NamedTuple):
    """An orbit and one switch, at a reset."""

    change: Lanes
    """The change of side that has set the reset off, or 0."""
    side: Lanes
    """The side from which the orbit has come."""
    speed: Lanes
    """The argument's rate where the step has ended."""
    has_leapt: Flag
    value: Lanes
    """The argument after the reset."""
    rate: Lanes
    """Its rate then."""


def hold_back(
    model: SidedModel, contacts: Sequence[Contact], before: Vector, after: Vector, time: Lanes
) -> None:
    """Put the orbits back on their old side that have not plainly passed a reset's border."""
    orbit = model.orbit
    sides = model.frame.sides
    fastest = orbit.record[FASTEST]
    places = _places(model)
    is_own = model.frame is orbit.frames[0]
    for place in places if is_own else ():
        orbit.record[GLIDED].put(place, 0.0, ~contacts[place].change.equals(0.0))

    def passes(place: int) -> Flag:
        return (sides[place] - contacts[place].side) * contacts[place].change > 0.0

    with when(any_of(map(passes, places)).any(), rare=True):
        old = model.on_sides([x.side for x in contacts])
        # The state was moved back onto the border, which may have reversed a tiny speed.
        earlier = old.rates(before, time, old.right_sides(before, time), 1.0)
        ahead = narrow(float_format().pick(1e-3, 0.1) * orbit.controls.span)
        later = [x + ahead * f for x, f in zip(after, model.right_sides(after, time))]
        for place in places:
            change, side, speed, has_leapt, value, rate = contacts[place]
            level = level_ahead(model.switches[place], side, change)
            is_on_border = abs(value - level) <= _blur(model, place, after, time)
            was_reversed = (earlier[place] * change <= 0.0) & (
                abs(rate) <= _MOST_GAIN * abs(earlier[place])
            )
            creeps = maximum(abs(speed), abs(rate)) < _creeping_share() * fastest[place]
            has_stopped = is_stopped(model, place, after, time, speed)
            is_unsure = was_reversed | creeps | has_stopped
            is_unsure &= passes(place) & (is_on_border | ~has_leapt)
            if not model.switches[place].counts:
                glides = has_stopped & is_stopped(model, place, later, time + ahead, speed)
                if is_own:
                    orbit.record[GLIDED].put(place, change, is_unsure & glides)
                is_unsure &= ~glides
            sides.put(place, side, is_unsure)
    for place in places if is_own else ():
        contact = contacts[place]
        highest = maximum(abs(contact.speed), fastest[place])
        fastest.put(place, highest, ~contact.change.equals(0.0))
        fastest.put(place, 0.0, passes(place))
