"""Outputs: the first, last, extreme, mean or integrated value of a formula.

Each is taken over the samples (`sampled.py`), over the crossings of the section
(`at_crossings.py`), or over the continuous motion by a scan of every step (`extremes.py` and
`integrals.py`).
"""

import numpy as np

from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.recipes import SUMS, Over
from gpumap.numerics.scan import Scanner
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.outputs import at_crossings, extremes, integrals, libration, sampled
from gpumap.observers.outputs.sampled import update
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes

__all__ = ["missed_extremes", "note_state", "read_out", "scanner", "sensitivity", "start", "update"]

_ROUNDING_NUDGE = {"real": 1e-12, "single": 1e-6}
"""The share of its size by which a component of the state is uncertain within a step."""


def scanner(orbit: TracedOrbit) -> Scanner:
    seekers = extremes.Extremes(orbit), integrals.Integrals(orbit), libration.Librations(orbit)
    return Scanner(orbit, [seeker for seeker in seekers if seeker.formulas])


def note_state(orbit: TracedOrbit, state: Vector, time: Lanes, only: Flag) -> None:
    """Let the true extremes see a state that no step leads to, such as that after a reset."""
    extremes.Extremes(orbit).note_state(state, time, only)


def sensitivity(design: Design, first: Snapshot, span: float, share: float) -> np.ndarray:
    """How far each output moves when the state moves by this share of its size.

    It is measured a little to both sides of the start, which often lies on a cusp or a jump.
    """
    nodes = design.extras("output")
    direction = np.cos(np.arange(1, design.size + 1))[:, None] * first.sizes(span)

    def change(aside: float) -> np.ndarray:
        shares = aside, aside + share
        before, after = (first.evaluate(nodes, state=first.state + x * direction) for x in shares)
        return np.asarray(abs(after - before))

    return np.asarray(np.nan_to_num(np.fmin(change(1e-2), change(-1e-2)), posinf=0.0))


def start(design: Design, fields: Arrays, first: Snapshot, span: float) -> None:
    sampled.start(design, fields, first)
    libration.start(design, fields, fields["last_outputs"])
    if design.followed_outputs:
        is_sum = [[design.outputs[place].kind in SUMS] for place in design.followed_outputs]
        values = first.evaluate([x.node for x in design.equations.followed])
        fields["followed"][:] = fields["followed_at_state"][:] = np.where(is_sum, 0, values)
        noise = sensitivity(design, first, span, _ROUNDING_NUDGE[design.precision])
        fields["followed_noise"][:] = noise[design.followed_outputs]


def _true_values(design: Design, fields: Arrays) -> dict[int, np.ndarray]:
    return {
        place: design.outputs[place].value_of(row)
        for place, row in zip(design.followed_outputs, fields["followed"])
    }


def missed_extremes(design: Design, fields: Arrays) -> np.ndarray:
    """Where the samples plainly miss an extreme: by 2% of the formula's range, or by 5% of the
    extreme itself unless that is next to nothing against the range."""
    missed = np.zeros(fields["time"].shape[1], bool)
    for (place, true), noise in zip(_true_values(design, fields).items(), fields["followed_noise"]):
        if design.outputs[place].over is Over.CHECKED_SAMPLES:
            gap = abs(true - fields["outputs"][place])
            extent = abs(true - fields["last_outputs"][place])
            is_plain = (gap > 0.02 * extent) | ((gap > 0.05 * abs(true)) & (gap > 0.002 * extent))
            missed |= is_plain & (gap > 1e4 * noise)
    return missed


def read_out(design: Design, fields: Arrays) -> list[np.ndarray]:
    """An orbit that ended within its transient has none."""
    time, true, rows = fields["time"][0], _true_values(design, fields), []
    if design.section_outputs:
        true |= at_crossings.read_out(design, fields["section_outputs"], fields["section_count"][0])
    true |= libration.read_out(design, fields)
    for place, recipe in enumerate(design.outputs):
        is_sampled = place not in true or recipe.over is Over.CHECKED_SAMPLES
        row = fields["outputs"][place] if is_sampled else true[place]
        if recipe.kind == "mean" and recipe.over is not Over.SECTION:
            row = np.where(time > 0, row / time, fields["last_outputs"][place])
        rows.append(np.where(time < 0, np.nan, row))
    return rows
