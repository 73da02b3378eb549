"""Outputs over the crossings of the section. An integral is their sum."""

import numpy as np

from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.recipes import EXTREMES, LIBRATION, SUMS
from gpumap.observers.outputs.libration import note_value
from gpumap.observers.outputs.sampled import extreme
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, where
from gpumap.trace.memory import Slots


def update(
    orbit: TracedOrbit, slots: Slots, state: Vector, time: Lanes, is_first: Flag, only: Flag
) -> None:
    design = orbit.design
    nodes = [design.extras("output")[place] for place in design.section_outputs]
    for slot, (place, value) in enumerate(
        zip(design.section_outputs, orbit.evaluate(nodes, state, time))
    ):
        kind, old, new = design.outputs[place].kind, slots[slot], value.rounded
        if kind == LIBRATION:
            note_value(orbit, place, new, only)
        elif kind in SUMS:
            new = old + new
        elif kind in EXTREMES:
            new = extreme(kind == "max", old, new)
        elif kind == "initial":
            new = old
        slots.put(slot, where(is_first, value, new), only)


def read_out(design: Design, rows: np.ndarray, count: np.ndarray) -> dict[int, np.ndarray]:
    """Return each output by its number. Without a crossing a sum is 0, and all others are NaN."""
    found = {}
    for place, row in zip(design.section_outputs, rows):
        kind = design.outputs[place].kind
        value = row / count if kind == "mean" else row
        found[place] = np.where((count > 0) | (kind == "integral"), value, np.nan)
    return found
