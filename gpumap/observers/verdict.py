"""Regular, chaotic or undecided, from how a deviation vector's growth changes with time.

P is the largest value that ln|w| has had after any step, and Y = 2 (P - its time average). Growth
as t^a gives Y = 2a, and growth as exp(lambda t) gives Y = lambda t. A constant factor on w changes
nothing, and the norm weighs each component by its own size, so units do not matter.

One slow passage near a separatrix raises P too, but then the vector shrinks again. So chaos also
needs lasting growth: the least ln|w| in about the last seventh of the run, beyond what growth in
proportion to t would have made of any earlier P.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.system import Cells
from gpumap.hybrid import jumps, resets
from gpumap.integrators.collapse import collapsed
from gpumap.numerics.design import Design
from gpumap.numerics.frame import BLEND, BLEND_SCALE
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostControls, HostRecord, Owner, Record, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers import false_growth, natural_vector
from gpumap.observers.departure import has_departed
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause, Verdict
from gpumap.trace.control import Flag, when
from gpumap.trace.lanes import Lanes, maximum, minimum, where
from gpumap.trace.vector_math import short_log

CHAOTIC_ABOVE = 6.0
_REGULAR_BELOW = 4.0
"""Regular orbits have Y = 2, as their vectors grow in proportion to t. Between these two limits
an orbit is undecided. `python -m benchmarks verdicts` tries them on the presets."""
_CERTAIN_ABOVE = 16.0
"""Up to this Y, an early burst of growth may be only the passage of a saddle."""
_UPDATE_RATIO = 1.05
"""P is brought up to date whenever the time has grown by this factor."""
_RISE = 2.0
"""P has risen anew when it has gained this many e-folds."""
_LASTING_FALL = 20.0
"""A vector that has shrunk by this many e-folds from its peak shows a stable attractor. It is a
cautious round number, and not tuned."""
_AT_REST = 1e-8
"""An orbit is at rest when its speed has fallen to this share. A chaotic one comes so near to a
fixed point about as rarely."""
_TINY = 1e-4
"""A variable that merely swings is seldom below this share of its size."""
_LINEAR = 0.1
"""An orbit is close to a fixed point if one step of Newton's method leaves this share of its
speed."""
NOTABLE_DRIFT = 1.0
"""In e-folds. Orbits that spiral in or out by more than this have raised indicators."""
_LASTING_GROWTH, _EARLY_LASTING_GROWTH = 3.0, 8.0
"""In e-folds; the second holds for an orbit that is too short to be called regular. Tuned on 400
Kozai cycles, 1,000 comets and 160,000 invertible circle maps, of which 103 have Y > 6. They cost
`henon-heiles` 2% of its chaotic cells, which stay undecided."""


class _Growth(IntEnum):
    """The slots of GROWTH."""

    PEAK = 0
    """The largest squared norm since the update is exp(2 SCALE) PEAK."""
    SCALE = 1
    TOP = 2
    """P, as of the update."""
    AREA = 3
    """The integral of P over time, up to the update."""
    UPDATED = 4
    """The time of the last update."""
    MARK = 5
    """P when it had last risen anew, which was at the time MARKED."""
    MARKED = 6
    FIRST_RATE = 7
    """The model's mixing rate at the start."""


_OWN = Owner("verdict")
GROWTH = _OWN.field("growth")
LEAST_EXCESS = _OWN.field("least_excess")
"""The least P - ln(t) so far."""
RECENT = _OWN.field("recent")
"""ln|w| at the last three updates."""


class _GrowthWatcher(Watcher):
    def after_step(self, moved: Flag) -> None:
        """Bring P and its time integral up to date."""
        record = self.record
        now = self.orbit.now
        growth, least, recent = record[GROWTH], record[LEAST_EXCESS], record[RECENT]
        square, scale = natural_vector.squared_norm(self.orbit)
        is_late = now >= _UPDATE_RATIO * growth[_Growth.UPDATED]
        due = moved & (is_late | ~scale.equals(growth[_Growth.SCALE]))
        with when(due.any(), rare=True):
            # Short orbits of a map come here at most iterations, and the verdict needs few digits.
            log_peak = growth[_Growth.SCALE] + 0.5 * short_log(growth[_Growth.PEAK])
            log_norm = scale + 0.5 * short_log(square)
            top = maximum(log_norm, maximum(log_peak, growth[_Growth.TOP]))
            least.set(minimum(top - short_log(now), least.get()), due)
            recent.write([log_norm, *recent.read()[:-1]], due)
            risen = top > growth[_Growth.MARK] + _RISE
            area = growth[_Growth.AREA] + top * (now - growth[_Growth.UPDATED])
            mark = where(risen, top, growth[_Growth.MARK])
            marked = where(risen, now, growth[_Growth.MARKED])
            growth.write([0.0, scale, top, area, now, mark, marked], due)
            false_growth.note_speed(self.orbit, due)
        growth.put(_Growth.PEAK, square, moved & (square > growth[_Growth.PEAK]))


@dataclass(frozen=True)
class VerdictRecorder(Recorder):
    report_class = false_growth.FalseGrowthReport

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return settings.rules.has_verdict

    def fields(self, design: Design) -> Widths:
        if not design.vectors:
            return {}
        is_blended = design.vectors == design.size > 1
        return {
            GROWTH: len(_Growth),
            LEAST_EXCESS: 1,
            RECENT: 3,
            BLEND_SCALE: int(is_blended),
            BLEND: design.vectors if is_blended else 0,
            natural_vector.WEIGHTS: design.size,
            **false_growth.fields(design),
        }

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        """Give each component its weight, and set the running sums."""
        if GROWTH not in record:
            return
        sizes = start.sizes(controls.span)
        middle = np.sqrt(sizes.max(axis=0)) * np.sqrt(sizes.min(axis=0))
        record[natural_vector.WEIGHTS][:] = middle / sizes
        record[GROWTH][[_Growth.TOP, _Growth.MARK]] = -1000
        record[GROWTH][_Growth.FIRST_RATE] = start.mixing_rate
        record[LEAST_EXCESS][:] = np.inf
        false_growth.start(record)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [_GrowthWatcher(orbit)] if GROWTH in orbit.record else []


def is_plainly_chaotic(orbit: TracedOrbit) -> Flag:
    growth = orbit.record[GROWTH]
    excess: Lanes = growth[_Growth.TOP] * growth[_Growth.UPDATED] - growth[_Growth.AREA]
    return excess > 0.5 * _CERTAIN_ABOVE * growth[_Growth.UPDATED]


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
    if kernel_traits(system).can_be_chaotic is not None:
        return not kernel_traits(system).can_be_chaotic
    return is_linear or (system.size <= 2 and not system.is_map and not system.formulas_use_time)


def _sweep_rate(record: HostRecord, first: Snapshot, last: Snapshot) -> np.ndarray:
    """How fast the state crosses its own range. It tells the time scale of an orbit that is seen
    only in free flight between steep walls. By Bernstein's inequality it is no overestimate."""
    if Record.amplitude in record:
        ranges = np.maximum(record.amplitude, abs(last.state))
    elif last.system.is_mechanical:  # One component may be near zero at both ends, but not all.
        ends = np.maximum(abs(first.state), abs(last.state)).reshape(2, -1, last.count)
        ranges = ends.max(axis=1).repeat(len(last.state) // 2, axis=0)
    else:
        return np.zeros(last.count)
    rates = np.nan_to_num(abs(last.right_sides) / ranges, posinf=0.0)
    rates[list(last.equations.periods)] = 0  # An angle may turn fast and mix nothing.
    return np.asarray(rates.max(axis=0))


def _radians(orbits: Ended, last: Snapshot, time: np.ndarray) -> np.ndarray:
    """Return how many of its own time scales each orbit has lasted."""
    record = orbits.record
    rate = typical_rate(record[GROWTH][_Growth.FIRST_RATE], last.mixing_rate, time)
    is_guessed = not (last.knows_scales or last.system.is_map)
    if orbits.design.rules.tells_growth_from_chaos and is_guessed:
        # Under a fast phase the state may swing quickly, and yet mix slowly.
        may_be_hidden = (rate > 0) & (last.wave_rate <= last.rate)
        sweep = _sweep_rate(record, orbits.first, last)
        rate = np.where(may_be_hidden, np.maximum(rate, sweep), rate)
    radians = np.where(rate > 0, rate * time, np.inf)  # Without feedback there is no chaos.
    leaps = jumps.count(record) + record[resets.COUNTS].sum(axis=0)
    return np.where(leaps > 0, np.maximum(rate * time, np.pi * leaps), radians)


def _change(model: Snapshot) -> np.ndarray:
    return abs(model.right_sides - model.state if model.system.is_map else model.right_sides)


def _nears_sink(last: Snapshot, moves: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Mark the orbits that are close to a fixed point which attracts within their own plane, where
    only the components `moves` change. Saturation may have ended them long before they arrive."""
    within = (moves[:, None] & moves).transpose(2, 0, 1)
    scaled = last.jacobian_matrix * (sizes[None] / sizes[:, None]).transpose(2, 0, 1)
    matrices = np.nan_to_num(scaled * within, posinf=0.0, neginf=0.0)
    rates = np.linalg.eigvals(last.direction * matrices)
    shrinking = (rates.real < -1e-9 * abs(rates).max(axis=1, keepdims=True)).sum(axis=1)
    speeds = np.nan_to_num(last.right_sides / sizes, posinf=0.0, neginf=0.0)
    newton_steps = (np.linalg.pinv(matrices) @ speeds.T[:, :, None])[:, :, 0].T
    there = last.evaluate(last.equations.right_sides, state=last.state - newton_steps * sizes)
    is_linear = abs(there / sizes).max(axis=0) < _LINEAR * abs(speeds).max(axis=0)
    return np.asarray(is_linear & (shrinking == moves.sum(axis=0)))


def _comes_to_rest(orbits: Ended, last: Snapshot, asked: np.ndarray) -> np.ndarray:
    """Tell which of the `asked` orbits run into a fixed point. It may be unstable, but they are
    not chaotic."""
    system = last.system
    first = orbits.first
    if system.formulas_use_time or system.resets or last.knows_scales:
        return np.zeros(last.count, bool)
    sizes = first.sizes(orbits.settings.span)
    early, late = ((_change(x) / sizes).max(axis=0) for x in (first, last))
    is_at_rest = late < _AT_REST * np.minimum(early, last.rate)
    moves = (first.state != last.state) | (_change(first) > 0) | (_change(last) > 0)
    if system.is_map:
        # Off an invariant axis or plane, only a special start or rounding puts a map to rest.
        has_landed = asked & (late == 0)
        if has_landed.any():
            has_landed &= ~collapsed(orbits)
        return np.asarray(has_landed | (is_at_rest & ~moves.all(axis=0)))
    # A flow along a line cannot even swing, however slowly it comes to rest.
    is_on_line = (moves.sum(axis=0) == 1) & ~moves[list(last.equations.periods)].any(axis=0)
    is_at_rest |= is_on_line & (late < early)
    if len(confined := np.flatnonzero(asked & ~is_at_rest & ~moves.all(axis=0))):
        is_at_rest[confined] = _nears_sink(
            orbits.last(confined), moves[:, confined], sizes[:, confined]
        )
    return np.asarray(is_at_rest)


def _log_norm_in_trough(orbits: Ended, last: Snapshot) -> np.ndarray:
    """A deviation shrinks with a variable that has become tiny, and will grow again with it. So
    here it counts in proportion to that variable."""
    shares = abs(last.state) / orbits.first.sizes(orbits.settings.span)
    is_tiny = (shares > 0) & (shares < _TINY)
    return natural_vector.last_log_norm(orbits.design, orbits.record, np.where(is_tiny, shares, 1))


def _feedback(model: Snapshot, growing: np.ndarray) -> np.ndarray:
    """How much the growing components add to the rate of each other one."""
    found = np.zeros_like(model.state)
    for (row, column), slope in model.jacobian.items():
        found[row] += np.where(growing[column] & ~growing[row], abs(slope * model.state[column]), 0)
    return found


def _only_grows(
    orbits: Ended, last: Snapshot, y: np.ndarray, radians: np.ndarray, explained: np.ndarray
) -> np.ndarray:
    """Mark the orbits with components that grow exponentially, and whose vector grows no faster.
    Growth in proportion to t has `explained` so much of its logarithm."""
    growth = abs(last.state) / orbits.first.sizes(orbits.settings.span)
    is_steep = (growth > 100 * np.clip(radians, 1, 1e6)) & (np.log(growth) > y / 4)
    if not is_steep.any():
        return np.zeros(last.count, bool)
    relative = natural_vector.last_log_norm(
        orbits.design, orbits.record, np.where(is_steep, growth, 1.0)
    )
    found = is_steep.any(axis=0) & (relative - explained < _LASTING_GROWTH)
    # A start just beside an unstable axis grows so too, but will soon disturb the other components.
    farther = Cells(np.where(is_steep, 10 * last.state, last.state), orbits.parameters)
    later = snapshot(last.system, farther, last.time, last.direction, last.turns)
    return np.asarray(
        found & ~(_feedback(later, is_steep) > 2 * _feedback(last, is_steep)).any(axis=0)
    )


class Judgement(NamedTuple):
    verdicts: np.ndarray
    causes: np.ndarray
    """Why an orbit is undecided, whatever its vector has done, or 0."""


def read_out(
    orbits: Ended, last: Snapshot, time: np.ndarray, is_known_regular: np.ndarray
) -> Judgement:
    """`time` is for how long each orbit has had its vectors."""
    design = orbits.design
    record = orbits.record
    peak, scale, top, area, updated, _, marked, _ = record[GROWTH]
    top = np.fmax(top, scale + 0.5 * np.log(peak))
    y = 2 * (top * updated - area) / np.maximum(time, updated)
    radians = _radians(orbits, last, time)
    is_long = radians >= design.rules.fewest_radians
    is_quiet = marked < time / 2
    regular = y < _REGULAR_BELOW
    chaotic = y > np.where(is_quiet, _CERTAIN_ABOVE, CHAOTIC_ABOVE)
    log_norm = natural_vector.last_log_norm(design, record)
    explained = np.log(time) + record[LEAST_EXCESS][0]
    if design.rules.tells_drift_from_chaos:
        drift = last.drift_since(orbits.first)[list(design.deviating)].max(axis=0)
        explained = explained + drift
        if not orbits.settings.transient:  # A part of the drift may lie before the vectors' start.
            regular |= (drift > NOTABLE_DRIFT / 2) & (log_norm - explained < NOTABLE_DRIFT)
    if design.rules.needs_lasting_growth:
        lowest = np.fmin(log_norm, record[RECENT].min(axis=0))
        lasting = lowest - explained
        chaotic &= lasting > np.where(is_long, _LASTING_GROWTH, _EARLY_LASTING_GROWTH)
    if design.rules.tells_growth_from_chaos and not regular.all():
        asked = ~regular & ~orbits.lost
        is_known_regular = is_known_regular | (asked & _comes_to_rest(orbits, last, asked))
        only_grows = _only_grows(orbits, last, y, radians, explained)
        regular |= only_grows
        chaotic &= ~only_grows
    if _cannot_be_chaotic(design):
        # Whatever its vector has done, such an orbit is regular once it has been seen for long.
        regular = np.ones_like(regular)
        chaotic = np.zeros_like(chaotic)
    regular &= is_long
    if not design.system.is_mechanical:
        # On an attractor that is not chaotic the growth ends, whatever came before.
        fall = top - log_norm
        if design.rules.tells_growth_from_chaos and not design.system.is_map:
            fall = np.where(y < _REGULAR_BELOW, fall, top - _log_norm_in_trough(orbits, last))
        least_fall = np.where(y < _REGULAR_BELOW, 5, np.maximum(_LASTING_FALL, y / 2))
        regular |= (fall > least_fall) & np.isfinite(fall)
        regular |= (marked < time / 4) & is_long & (y < CHAOTIC_ABOVE)
    has_vanished = np.isneginf(record.log_scale[0])
    choices = [Verdict.REGULAR, Verdict.UNDECIDED, Verdict.REGULAR, Verdict.CHAOTIC]
    conditions = [is_known_regular, has_vanished, regular, chaotic]
    verdicts = np.select(conditions, choices, Verdict.UNDECIDED)
    causes = np.zeros(len(verdicts), int)
    if design.rules.tells_growth_from_chaos and (chaotic := verdicts == Verdict.CHAOTIC).any():
        causes = chaotic * false_growth.causes(orbits, time)
        verdicts[chaotic & false_growth.is_mostly_at_saddle(record, radians)] = Verdict.UNDECIDED
    if design.rules.tells_drift_from_chaos and not _cannot_be_chaotic(design):
        is_away = has_departed(orbits.first, last, time, orbits.settings.span)
        causes = np.where(is_away & (verdicts != Verdict.CHAOTIC), Cause.DEPARTED, causes)
    return Judgement(np.where(causes == Cause.NONE, verdicts, Verdict.UNDECIDED), causes)
