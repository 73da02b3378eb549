"""Outputs over the crossings of the section. An integral is their sum."""

import numpy as np

from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.watcher import Moment
from gpumap.observers.outputs.libration import note_value
from gpumap.observers.outputs.recipes import EXTREMES, LIBRATION, SUMS, Recipes
from gpumap.observers.outputs.record_fields import (
    AT_CROSSINGS,
    FORMULAS,
)
from gpumap.observers.outputs.sampled import extreme
from gpumap.trace.control import Flag
from gpumap.trace.lanes import where


def update(orbit: TracedOrbit, recipes: Recipes, crossing: Moment, is_first: Flag) -> None:
    design = orbit.design
    slots = orbit.record[AT_CROSSINGS.present]
    state, time, only = crossing
    nodes = [design.extras(FORMULAS)[place] for place in recipes.at_crossings]
    for slot, (place, value) in enumerate(
        zip(recipes.at_crossings, orbit.evaluate(nodes, state, time))
    ):
        kind = recipes[place].kind
        old = slots[slot]
        new = value.rounded
        if kind == LIBRATION:
            note_value(orbit, recipes, place, new, only)
        elif kind in SUMS:
            new = old + new
        elif kind in EXTREMES:
            new = extreme(kind == "max", old, new)
        elif kind == "initial":
            new = old
        slots.put(slot, where(is_first, value, new), only)


def read_out(recipes: Recipes, rows: np.ndarray, count: np.ndarray) -> dict[int, np.ndarray]:
    """Return each output by its number. Without a crossing a sum is 0, and all others are NaN."""
    found = {}
    for place, row in zip(recipes.at_crossings, rows):
        kind = recipes[place].kind
        value = row / count if kind == "mean" else row
        found[place] = np.where((count > 0) | (kind == "integral"), value, np.nan)
    return found
