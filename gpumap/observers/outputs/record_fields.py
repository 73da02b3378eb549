"""What the outputs keep in each orbit's record."""

from gpumap.numerics.design import Design
from gpumap.numerics.record import Owner, Place, Widths
from gpumap.observers.outputs.recipes import SECTORS, Recipes, Ways
from gpumap.observers.outputs.swings import Swings

_OWN = Owner("outputs")
FORMULAS = _OWN.role("formulas")
SAMPLED = _OWN.field("sampled")
"""Each output over the samples so far."""
LAST_SAMPLE = _OWN.field("last_sample")
"""Each formula's last value, or for a checked extreme the opposite extreme."""
FOLLOWED = _OWN.undoable("followed")
"""The outputs over the orbit, as far as the scan has come."""
NOISE = _OWN.field("noise")
"""By how much rounding makes each followed formula uncertain."""
LIBRATIONS = _OWN.undoable("librations")
"""For each followed angle its present value, followed through the seams, its least and its
greatest."""
SECTOR_ENDS = _OWN.field("sectors")
"""For each other angle, the lowest and the highest value in each sector of the circle."""
AT_CROSSINGS = _OWN.undoable("at_crossings")
HISTORY = _OWN.field("history", place=Place.TILE)
ENTRIES = _OWN.control("entries")
"""See history.py."""


def swings_of(ways: Ways, design: Design) -> Swings:
    return Swings(ways, design.system, design.given_extras(FORMULAS))


def recipes_of(ways: Ways, design: Design) -> Recipes:
    swings = swings_of(ways, design)
    return Recipes.of(tuple(swings.ways), design.system, swings.nodes)


def widths(recipes: Recipes) -> Widths:
    return {
        SAMPLED: len(recipes),
        LAST_SAMPLE: len(recipes),
        **dict.fromkeys((*FOLLOWED, NOISE), len(recipes.followed)),
        **dict.fromkeys(LIBRATIONS, 3 * len(recipes.followed_librations)),
        SECTOR_ENDS: 2 * SECTORS * len(recipes.sectored),
        **dict.fromkeys(AT_CROSSINGS, len(recipes.at_crossings)),
    }
