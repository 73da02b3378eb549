"""The host's side of the outputs: their first values, and their results."""

import numpy as np

from gpumap.numerics.design import Design
from gpumap.numerics.record import HostRecord
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.outputs import at_crossings, libration, sampled
from gpumap.observers.outputs.recipes import SUMS, Over, Recipes
from gpumap.observers.outputs.record_fields import (
    AT_CROSSINGS,
    FOLLOWED,
    FORMULAS,
    LAST_SAMPLE,
    NOISE,
    SAMPLED,
)
from gpumap.observers.section.keeper import COUNT

_ROUNDING_NUDGE = {"real": 1e-12, "single": 1e-6}
"""The share of its size by which a component of the state is uncertain within a step."""


def sensitivity(design: Design, first: Snapshot, span: float, share: float) -> np.ndarray:
    """How far each output moves when the state moves by this share of its size.

    It is measured a little to both sides of the start, which often lies on a cusp or a jump.
    """
    nodes = design.extras(FORMULAS)
    direction = np.cos(np.arange(1, design.size + 1))[:, None] * first.sizes(span)

    def change(aside: float) -> np.ndarray:
        shares = aside, aside + share
        before, after = (first.evaluate(nodes, state=first.state + x * direction) for x in shares)
        return np.asarray(abs(after - before))

    return np.asarray(np.nan_to_num(np.fmin(change(1e-2), change(-1e-2)), posinf=0.0))


def start(
    design: Design, recipes: Recipes, record: HostRecord, first: Snapshot, span: float
) -> None:
    sampled.start(design, recipes, record, first)
    libration.start(recipes, record, record[LAST_SAMPLE])
    if recipes.followed:
        is_sum = [[recipes[place].kind in SUMS] for place in recipes.followed]
        values = first.evaluate([x.node for x in design.equations.followed])
        record[FOLLOWED.present][:] = record[FOLLOWED.committed][:] = np.where(is_sum, 0, values)
        noise = sensitivity(design, first, span, _ROUNDING_NUDGE[design.precision])
        record[NOISE][:] = noise[recipes.followed]


def _true_values(recipes: Recipes, record: HostRecord) -> dict[int, np.ndarray]:
    return {
        place: recipes[place].value_of(row)
        for place, row in zip(recipes.followed, record[FOLLOWED.present])
    }


def missed_extremes(recipes: Recipes, record: HostRecord) -> list[np.ndarray]:
    """For each output, where the samples plainly miss an extreme: by 2% of the formula's range, or
    by 5% of the extreme itself unless that is next to nothing against the range."""
    missed = [np.zeros(record.time.shape[1], bool)] * len(recipes)
    for (place, true), noise in zip(_true_values(recipes, record).items(), record[NOISE]):
        if recipes[place].over is Over.CHECKED_SAMPLES:
            gap = abs(true - record[SAMPLED][place])
            extent = abs(true - record[LAST_SAMPLE][place])
            is_plain = (gap > 0.02 * extent) | ((gap > 0.05 * abs(true)) & (gap > 0.002 * extent))
            missed[place] = is_plain & (gap > 1e4 * noise)
    return missed


def read_out(recipes: Recipes, record: HostRecord) -> list[np.ndarray]:
    """An orbit that ended within its transient has none."""
    time = record.time[0]
    true = _true_values(recipes, record)
    rows = []
    if recipes.at_crossings:
        true |= at_crossings.read_out(
            recipes, record[AT_CROSSINGS.present], record[COUNT.present][0]
        )
    true |= libration.read_out(recipes, record)
    for place, recipe in enumerate(recipes):
        is_sampled = place not in true or recipe.over is Over.CHECKED_SAMPLES
        row = record[SAMPLED][place] if is_sampled else true[place]
        if recipe.kind == "mean" and recipe.over is not Over.SECTION:
            row = np.where(time > 0, row / time, record[LAST_SAMPLE][place])
        rows.append(np.where(time < 0, np.nan, row))
    return rows
