"""Regular, chaotic or undecided, from how the first vector's growth changes with time.

P is the largest value that ln|w1| has had after any step, and Y = 2 (P - its time average). Growth
as t^a gives Y = 2a, and growth as exp(lambda t) gives Y = lambda t. A constant factor on w1
changes nothing, and the norm weighs each component by its own size, so units do not matter.
"""

import numpy as np

from gpumap.formula import graph
from gpumap.kernels.design import Design, Fields
from gpumap.kernels.frame import TINY
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.status import Verdict
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, dot, maximum, where
from gpumap.trace.vector_math import log

CHAOTIC_ABOVE = 6.0
_REGULAR_BELOW = 4.0
_CERTAIN_ABOVE = 16.0
"""Up to here an early burst may be the passage of a saddle, on a separatrix."""
FEWEST_RADIANS = 30.0
"""How many of its own time scales an orbit needs before it can be called regular."""
_UPDATE_RATIO = 1.05
"""P is brought up to date whenever the time has grown by this factor."""
_RISE = 2.0
_LASTING_FALL = 20.0
_PEAK, _SCALE, _TOP, _AREA, _UPDATED, _MARK, _MARKED, _FIRST_RATE = range(8)
"""The slots of `growth`. The largest squared norm since the update is exp(2 _SCALE) _PEAK. _MARKED
is when P last rose by _RISE."""


def start(fields: Fields, first: Start, span: float) -> None:
    sizes = first.sizes(span)
    fields["growth_weights"][:] = np.sqrt(sizes.max(axis=0)) * np.sqrt(sizes.min(axis=0)) / sizes
    fields["growth"][[_TOP, _MARK]] = -1000
    fields["growth"][_FIRST_RATE] = first.mixing_rate


def follow(orbit: Orbit, moved: Flag) -> None:
    """After each step, with renormalised vectors."""
    growth, frame, now = orbit.record.growth, orbit.frames[0], orbit.now
    if not growth.size:
        return
    weighted = [a * b for a, b in zip(frame.vector(0).read(), orbit.record.growth_weights.read())]
    square = dot(weighted, weighted)
    square = square * frame.squares[0] if frame.factored else square
    scale = frame.log_scale[0]
    due = moved & ((now >= _UPDATE_RATIO * growth[_UPDATED]) | ~scale.equals(growth[_SCALE]))
    with when(due.any(), rare=True):
        top = maximum(growth[_SCALE] + 0.5 * log(maximum(growth[_PEAK], TINY)), growth[_TOP])
        top = maximum(scale + 0.5 * log(maximum(square, TINY)), top)
        risen = top > growth[_MARK] + _RISE
        area = growth[_AREA] + top * (now - growth[_UPDATED])
        marks = where(risen, top, growth[_MARK]), where(risen, now, growth[_MARKED])
        growth.write([0.0, scale, top, area, now, *marks], due)
    growth.put(_PEAK, square, moved & (square > growth[_PEAK]))


def is_plainly_chaotic(orbit: Orbit) -> Flag:
    growth = orbit.record.growth
    excess: Lanes = growth[_TOP] * growth[_UPDATED] - growth[_AREA]
    return excess > 0.5 * _CERTAIN_ABOVE * growth[_UPDATED]


def typical_rate(first: np.ndarray, last: np.ndarray, time: np.ndarray | float) -> np.ndarray:
    """From the rates at both ends. A start may lie in a cusp, and an end in free flight."""
    return np.where(last * time < 0.3, np.maximum(first, last), first.clip(last, 4 * last))


def _cannot_be_chaotic(design: Design) -> bool:
    """A linear system may be unstable, but no more. Nor can an autonomous flow in a plane."""
    system, equations = design.system, design.equations
    folds = [*equations.entries, *(switch.argument for switch in equations.switches)]
    has_jumps = any(
        x.op in ("mod", "floor") for x in graph.ordered(equations.field) if x.uses("state")
    )
    is_linear = not (system.periods or has_jumps or any(node.uses("state") for node in folds))
    if system.planets:
        return not system.is_perturbed
    return is_linear or (system.size <= 2 and not system.is_map and not system.formulas_use_time)


def read_out(design: Design, fields: Fields, last: Start, at_rest: np.ndarray) -> np.ndarray:
    system, growth, time = design.system, fields["growth"], fields["time"][0]
    if len(fields["left_at"]):
        time = np.where(fields["left_at"][0] > 0, fields["left_at"][0], time)
    top = np.fmax(growth[_TOP], growth[_SCALE] + 0.5 * np.log(growth[_PEAK]))
    y = 2 * (top * growth[_UPDATED] - growth[_AREA]) / np.maximum(time, growth[_UPDATED])
    rate = typical_rate(growth[_FIRST_RATE], last.mixing_rate, time)
    radians = np.where(rate > 0, rate * time, np.inf)  # Without feedback there is no chaos.
    if len(fields["crossings"]):
        crossings = fields["crossings"][0]
        radians = np.where(crossings > 0, np.maximum(rate * time, np.pi * crossings), radians)
    is_quiet = growth[_MARKED] < time / 2
    regular, chaotic = y < _REGULAR_BELOW, y > np.where(is_quiet, _CERTAIN_ABOVE, CHAOTIC_ABOVE)
    if _cannot_be_chaotic(design):
        regular, chaotic = regular | True, chaotic & False
    regular &= radians >= FEWEST_RADIANS
    if not system.is_mechanical:
        # On an attractor that is not chaotic the growth ends, whatever came before.
        length = fields["triangle"][0] if "triangle" in fields else 1.0
        first_vector = abs(fields["vectors"][: design.size] * fields["growth_weights"]).max(axis=0)
        fall = top - fields["log_scale"][0] - np.log(first_vector * abs(length))
        regular |= (
            fall > np.where(y < _REGULAR_BELOW, 5, np.maximum(_LASTING_FALL, y / 2))
        ) & np.isfinite(fall)
        regular |= (growth[_MARKED] < time / 4) & (radians >= FEWEST_RADIANS) & (y < CHAOTIC_ABOVE)
    has_vanished = np.isneginf(fields["log_scale"][0])
    choices = [Verdict.REGULAR, Verdict.UNDECIDED, Verdict.REGULAR, Verdict.CHAOTIC]
    return np.select([at_rest, has_vanished, regular, chaotic], choices, Verdict.UNDECIDED)
