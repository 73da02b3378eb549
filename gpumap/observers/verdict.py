"""Regular, chaotic or undecided, from how a deviation vector's growth changes with time.

P is the largest value that ln|w| has had after any step, and Y = 2 (P - its time average). Growth
as t^a gives Y = 2a, and growth as exp(lambda t) gives Y = lambda t. A constant factor on w changes
nothing, and the norm weighs each component by its own size, so units do not matter.

One slow passage near a separatrix raises P too, but then the vector shrinks again. So chaos also
needs lasting growth: the least ln|w| in about the last seventh of the run, beyond what growth in
proportion to t would have made of any earlier P.
"""

import numpy as np

from gpumap.formula import graph
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers import natural_vector
from gpumap.status import Verdict
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, maximum, minimum, where
from gpumap.trace.vector_math import short_log

CHAOTIC_ABOVE = 6.0
_REGULAR_BELOW = 4.0
"""Regular orbits have Y = 2, as their vectors grow in proportion to t. Between these two limits
an orbit is undecided. `python -m benchmarks verdicts` tries them on the presets."""
_CERTAIN_ABOVE = 16.0
"""Up to this Y, an early burst of growth may be only the passage of a saddle."""
FEWEST_RADIANS = 60.0
"""How many of its own time scales an orbit needs before it can be called regular. At half of this,
the direction of the first vector still turns regular cells of open Henon-Heiles into chaotic
ones."""
_UPDATE_RATIO = 1.05
"""P is brought up to date whenever the time has grown by this factor."""
_RISE = 2.0
"""P has risen anew when it has gained this many e-folds."""
_LASTING_FALL = 20.0
"""A vector that has shrunk by this many e-folds from its peak shows a stable attractor. It is a
cautious round number, and not tuned."""
_LASTING_GROWTH, _EARLY_LASTING_GROWTH = 3.0, 8.0
"""In e-folds; the second holds before FEWEST_RADIANS. Tuned on 400 Kozai cycles, 1,000 comets and
160,000 invertible circle maps, of which 103 have Y > 6. They cost `henon-heiles` 2% of its chaotic
cells, which stay undecided."""
_PEAK, _SCALE, _TOP, _AREA, _UPDATED, _MARK, _MARKED, _FIRST_RATE = range(8)
"""The slots of `growth`. The largest squared norm since the update is exp(2 _SCALE) _PEAK. _MARKED
is when P last rose by _RISE."""


def start(fields: Arrays, first: Snapshot, span: float) -> None:
    """Give each component its weight, and set the running sums."""
    sizes = first.sizes(span)
    fields["growth_weights"][:] = np.sqrt(sizes.max(axis=0)) * np.sqrt(sizes.min(axis=0)) / sizes
    fields["growth"][[_TOP, _MARK]] = -1000
    fields["lasting"][0] = np.inf
    fields["growth"][_FIRST_RATE] = first.mixing_rate


def start_late(fields: Arrays) -> None:
    """Start the newer fields in a run that format 2 began. It keeps that format's vector and
    rule."""
    fields["lasting"][:1] = -np.inf
    natural_vector.start(fields, None)


def follow(orbit: TracedOrbit, moved: Flag) -> None:
    """Bring P and its time integral up to date. Call it after each step, with renormalised
    vectors."""
    growth, lasting, now = orbit.record.growth, orbit.record.lasting, orbit.now
    if not growth.size:
        return
    square, scale = natural_vector.squared_norm(orbit)
    due = moved & ((now >= _UPDATE_RATIO * growth[_UPDATED]) | ~scale.equals(growth[_SCALE]))
    with when(due.any(), rare=True):
        # Short orbits of a map come here at most iterations, and the verdict needs few digits.
        top = maximum(growth[_SCALE] + 0.5 * short_log(growth[_PEAK]), growth[_TOP])
        log_norm = scale + 0.5 * short_log(square)
        top = maximum(log_norm, top)
        # The least P - ln(t) so far, and ln|w| at the last three updates.
        lasting.write(
            [minimum(top - short_log(now), lasting[0]), log_norm, lasting[1], lasting[2]], due
        )
        risen = top > growth[_MARK] + _RISE
        area = growth[_AREA] + top * (now - growth[_UPDATED])
        marks = where(risen, top, growth[_MARK]), where(risen, now, growth[_MARKED])
        growth.write([0.0, scale, top, area, now, *marks], due)
    growth.put(_PEAK, square, moved & (square > growth[_PEAK]))


def is_plainly_chaotic(orbit: TracedOrbit) -> Flag:
    growth = orbit.record.growth
    excess: Lanes = growth[_TOP] * growth[_UPDATED] - growth[_AREA]
    return excess > 0.5 * _CERTAIN_ABOVE * growth[_UPDATED]


def typical_rate(first: np.ndarray, last: np.ndarray, time: np.ndarray | float) -> np.ndarray:
    """Return an orbit's typical rate from those at both ends. A start may lie in a cusp, and an
    end in free flight."""
    return np.where(last * time < 0.3, np.maximum(first, last), first.clip(last, 4 * last))


def _cannot_be_chaotic(design: Design) -> bool:
    """A linear system may be unstable, but no more. Nor can an autonomous flow in a plane. With
    resets both can."""
    system, equations = design.system, design.equations
    folds = [*equations.entries, *(switch.argument for switch in equations.switches)]
    has_jumps = any(
        x.op in ("mod", "floor") for x in graph.ordered(equations.right_sides) if x.uses("state")
    )
    is_linear = not (system.periods or has_jumps or any(node.uses("state") for node in folds))
    if system.resets:
        return False
    if system.can_be_chaotic is not None:
        return not system.can_be_chaotic
    return is_linear or (system.size <= 2 and not system.is_map and not system.formulas_use_time)


def read_out(
    design: Design, fields: Arrays, last: Snapshot, is_known_regular: np.ndarray
) -> np.ndarray:
    system, growth, time = design.system, fields["growth"], fields["time"][0]
    if len(fields["left_at"]):
        time = np.where(fields["left_at"][0] > 0, fields["left_at"][0], time)
    top = np.fmax(growth[_TOP], growth[_SCALE] + 0.5 * np.log(growth[_PEAK]))
    y = 2 * (top * growth[_UPDATED] - growth[_AREA]) / np.maximum(time, growth[_UPDATED])
    rate = typical_rate(growth[_FIRST_RATE], last.mixing_rate, time)
    radians = np.where(rate > 0, rate * time, np.inf)  # Without feedback there is no chaos.
    leaps = fields["crossings"][:1].sum(axis=0) + fields["reset_counts"].sum(axis=0)
    radians = np.where(leaps > 0, np.maximum(rate * time, np.pi * leaps), radians)
    is_quiet = growth[_MARKED] < time / 2
    regular, chaotic = y < _REGULAR_BELOW, y > np.where(is_quiet, _CERTAIN_ABOVE, CHAOTIC_ABOVE)
    log_norm = natural_vector.last_log_norm(design, fields)
    lowest = np.fmin(log_norm, fields["lasting"][1:].min(axis=0))
    lasting = lowest - np.log(time) - fields["lasting"][0]
    chaotic &= lasting > np.where(radians < FEWEST_RADIANS, _EARLY_LASTING_GROWTH, _LASTING_GROWTH)
    if _cannot_be_chaotic(design):
        regular, chaotic = regular | True, chaotic & False
    regular &= radians >= FEWEST_RADIANS
    if not system.is_mechanical:
        # On an attractor that is not chaotic the growth ends, whatever came before.
        fall = top - log_norm
        regular |= (
            fall > np.where(y < _REGULAR_BELOW, 5, np.maximum(_LASTING_FALL, y / 2))
        ) & np.isfinite(fall)
        regular |= (growth[_MARKED] < time / 4) & (radians >= FEWEST_RADIANS) & (y < CHAOTIC_ABOVE)
    has_vanished = np.isneginf(fields["log_scale"][0])
    choices = [Verdict.REGULAR, Verdict.UNDECIDED, Verdict.REGULAR, Verdict.CHAOTIC]
    return np.select([is_known_regular, has_vanished, regular, chaotic], choices, Verdict.UNDECIDED)
