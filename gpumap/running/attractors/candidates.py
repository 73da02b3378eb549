"""Tells what an orbit has ended on, and whether that is an attractor.

A point, a cycle or a torus is one if orbits that start beside it come back. A chaotic set is one if
no orbit ever leaves it. A chaotic transient fails that test, and how often its orbits leave tells
its lifetime.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import Cells
from gpumap.jobs.records import model_at
from gpumap.numerics.snapshot import snapshot
from gpumap.observers.attractors.settling import Settled
from gpumap.observers.attractors.table import CHAOTIC, CYCLE, POINT, TORUS
from gpumap.observers.section.period import periods_of
from gpumap.observers.section.steadiness import is_steady
from gpumap.running.attractors.probes import FEWEST_CROSSINGS, End, Prober, Request, Start, Task
from gpumap.running.attractors.sets import SAME_SPREAD, Attractor, CycleIndex
from gpumap.running.attractors.space import Space
from gpumap.running.attractors.symmetry import Symmetries
from gpumap.settings.surfaces import forcing_period

_FAR = 3e-3
"""The far probes of a point or a cycle start this far away, and the near ones a third of `near`.
Cells within `near` belong to it, or within a third of this if the far probes all come back."""
_TWIN = 1e-9
"""The probes of a chaotic set start this close. Its basin may end where it does, as at r = 4 in the
logistic map."""
_ZOOMS = 1e-3, 1e-6
"""The basin of a point or a cycle may be far smaller than the orbits' range. Where the derivative
says that it is stable, the probes start again so much closer."""
_RETURNED = 1e-9
"""A probe of a point or a cycle ends once its turns are this close."""
_MOST_POINTS = 4096
"""A set is known by this many of an orbit's latest crossings."""
_FEWEST_POINTS = 16
_MOST_GAP = 8
"""On a filled torus, the early points are usually within this many spacings of the late ones. So a
bunch has at most twice as many points."""
_LEAST_COVER, _LEAST_EARLY_COVER = 0.1, 0.5
"""The spacings of a torus's points add up to at least this share of its radius. Those of a long
cycle that is slowly approached do not, and those of a Cantor set do less and less."""
_ASIDE, _FURTHEST = 10, 0.1
"""The probes for a family of tori or chaotic sets start this many times the set's limit away, but
no further than the second."""
_STRETCH = 5.0
"""On a torus a vector seldom grows or shrinks by so many e-folds, as it does in weak chaos and on a
long cycle. It may shrink under a forcing without a period."""


class Refuted(NamedTuple):
    """A candidate that is no attractor, or no new one."""

    saddle: Attractor | None = None
    """Set for a point or a cycle that does not attract, and for a chaotic set that leaks."""
    is_in_family: bool = False
    """Whether that point or cycle has neighbours that neither come nor go."""
    lifetime: float = 0.0
    time_to_settle: float = 0.0


Finding = Attractor | Refuted


def _widest_hole(tree: KDTree) -> float:
    """How wide a stretch of a torus may lie between its points.

    A torus that turns by nearly a fraction has its points in tight bunches, and each early point
    beside a late one. A hole then shows as a leap in the distances to a point's neighbours.
    """
    neighbours = int(np.clip(tree.n // 16, 2, 2 * _MOST_GAP + 1))
    return float(np.diff(tree.query(tree.data, neighbours + 1)[0]).max())


def _is_chaotic(end: End) -> bool:
    """On a torus the vector grows at most in proportion to the time."""
    return len(end.points) >= _FEWEST_POINTS and end.growth > 2 * math.log(end.crossings) + 5


def _pace(end: End) -> float:
    return end.length / end.crossings if end.crossings > 2 else 0.0


@cache
def _directions(lanes: int, size: int) -> np.ndarray:
    directions = np.random.default_rng(0).normal(size=(lanes, size))
    # Every other pair of probes starts opposite the pair before it.
    for first in (3, 4):
        opposite = directions[first::4]
        opposite[:] = -directions[first - 2 :: 4][: len(opposite)]
    directions[0] = 0
    directions[1:] /= np.linalg.norm(directions[1:], axis=1, keepdims=True)
    return directions


class Examiner:
    """That of one set of parameters."""

    def __init__(self, prober: Prober, space: Space, is_known: Callable[[End], bool]) -> None:
        self._prober = prober
        self._space = space
        self._is_known = is_known
        self._system = prober.system
        self._keep = min(prober.crossings, _MOST_POINTS)
        self._tests_labels = prober.job.settings.rules.tests_labels

    def _on_own_side(self, end: End, states: np.ndarray) -> np.ndarray:
        """Mirror the states that lie beyond a zero which no orbit can pass. A cycle of populations
        may come very close to that, and does not attract negative ones."""
        is_beyond = states * np.sign(end.state) < 0
        rows = np.flatnonzero(is_beyond.any(axis=0))
        if not self._tests_labels or end.settled == Settled.AT_REST or not len(rows):
            return states
        columns = np.arange(len(rows))
        at_zero = np.tile(end.state[:, None], len(rows))
        at_zero[rows, columns] = 0
        cells = Cells(at_zero, np.tile(self._space.parameters[:, None], len(rows)))
        model = model_at(self._prober.job, cells, end.time)
        is_beyond[:, rows] &= model.right_sides[rows, columns] == 0
        return np.where(is_beyond, -states, states)

    def _around(self, end: End, distances: np.ndarray | float, length: float) -> list[Start]:
        """The first probe goes on from the end itself."""
        offsets = _directions(self._prober.lanes, len(end.state)) * np.c_[distances]
        states = self._on_own_side(end, end.state + offsets * self._space.sizes)
        return [Start(self._space, state, end.time, length) for state in states]

    def _repeats_after(self, points: np.ndarray) -> int:
        space = self._space
        wraps = np.full((1, len(space.sizes)), np.inf)
        wraps[0, space.angles] = 1.0
        count = len(points)
        scaled = (points / space.sizes)[None]
        noise = max(self._prober.noise, _RETURNED)  # A long cycle magnifies a map's rounding.
        return int(periods_of(scaled, np.array([count]), wraps, noise, count)[0])

    def _period(self, end: End) -> int:
        period = self._repeats_after(end.points)
        job = self._prober.job
        system = job.design.system
        assert system.section is not None
        if not period or system.is_map or system.section.trigger is Trigger.CLOCK:
            return period
        times = job.settings.origin + job.settings.direction * np.append(end.latest[:, 0], end.time)
        steady = is_steady(
            system,
            np.c_[times[:-1], end.points][None],
            np.array([period]),
            times[-1:],
            self._space.parameters[None],
            self._space.sizes[None],
            self._prober.noise,
        )
        return period if steady[0] else 0

    def _exponent(self, own: End, states: np.ndarray, period: int) -> float:
        """Return the largest Lyapunov exponent of a point or a cycle. The growth of a vector has
        only a few digits, so it serves where nothing else does."""
        system = self._system
        if system.depends_on_time or (system.is_map and own.crossings != own.length):
            return own.growth / own.length
        if period and not system.is_map:
            return 0.0
        cells = Cells(states.T, np.tile(self._space.parameters[:, None], len(states)))
        direction = self._prober.job.settings.direction
        matrices = snapshot(system, cells, direction=direction).jacobian_matrix
        if not system.is_map:
            return float((direction * np.linalg.eigvals(matrices[0])).real.max())
        product = np.eye(system.size)
        growth = 0.0
        for matrix in matrices:
            product = product + matrix @ product
            if not (size := abs(product).max()):
                return -math.inf
            product /= size
            growth += math.log(size)
        return float(growth + np.log(abs(np.linalg.eigvals(product)).max())) / period

    def _as_cycle(self, end: End, period: int) -> Attractor:
        """It begins at its lowest point, wherever the orbit has met it."""
        states = end.points[-period:] if period else end.state[None]
        first = np.lexsort((states / self._space.sizes).round(6).T[::-1])[0]
        kind = POINT if not period or (period == 1 and self._system.is_map) else CYCLE
        states = np.roll(states, -first, axis=0)
        return Attractor(kind, period, math.nan, states, self._space, self._prober.near)

    def _cycle(self, own: End, period: int) -> Task[Finding]:
        found = yield from self._probed_cycle(own, period)
        if isinstance(found, Attractor) or not found.saddle or found.is_in_family:
            return found
        if self._tests_labels and self._exponent(own, found.saddle.states, period) < 0:
            for zoom in _ZOOMS:
                space = self._space.zoomed(zoom)
                examiner = Examiner(self._prober, space, self._is_known)
                closer = yield from examiner._probed_cycle(own, period)
                if isinstance(closer, Attractor):
                    return closer._replace(space=self._space, reach=zoom * closer.reach)
        return found

    def _probed_cycle(self, own: End, period: int) -> Task[Finding]:
        prober = self._prober
        near = prober.near
        length = prober.length_for(_pace(own), max(FEWEST_CROSSINGS, 32 * period))
        offsets = np.where(np.arange(prober.lanes) % 2, near / 3, max(_FAR, 3 * near))
        starts = self._around(own, offsets, length)
        keep = max(2 ** period.bit_length(), 16)
        widest = []
        for _ in range(2):  # A second stretch tells a slow return from none.
            ends = yield Request(starts, keep, _RETURNED)
            if ends[0].is_lost:
                return Refuted(saddle=self._as_cycle(own, period))
            found = self._as_cycle(ends[0] if len(ends[0].points) >= period else own, period)
            distances = CycleIndex(self._space, [found]).distances(ends)[0]
            if not np.median(close := distances[1::2]) < 3 * near:
                return Refuted(saddle=self._as_cycle(own, period))
            widest.append(close[close < 3 * near].max())
            if widest[-1] < near / 100 + prober.noise:
                break
            starts = [Start(self._space, x.state, x.time, length) for x in ends]
        else:
            if (ratio := widest[1] / widest[0]) > 0.98:
                return Refuted(saddle=found, is_in_family=ratio < 1.02)
            if not np.median(close) < near / 12 + prober.noise:
                return Refuted(time_to_settle=length * min(-14 / math.log(ratio), 1e3))
        reach = max(_FAR / 3, near) if (distances[2::2] < near).all() else near
        return found._replace(li=self._exponent(own, found.states, period), reach=reach)

    def _as_torus(self, own: End, is_long: bool) -> Attractor | None:
        system = self._system
        repeats = forcing_period(system) if system.depends_on_time else system.is_map
        most_growth = math.log(own.crossings) if is_long else _STRETCH
        if own.growth > most_growth or (repeats and own.growth < -_STRETCH):
            return None
        latest = own.points[-self._keep :]
        windows = [own.points, latest] if is_long else [latest]
        spaces = [self._space]
        if self._space.symmetries.moved(system.size).any():  # A point may drift along them.
            spaces.append(self._space._replace(symmetries=Symmetries()))
        for space in spaces:
            if self._cover(space, windows[0]) >= (_LEAST_COVER if is_long else _LEAST_EARLY_COVER):
                for points in windows:
                    if found := self._filled_torus(space, points, own.growth / own.length):
                        return found._replace(end=own._replace(latest=own.latest[:0].copy()))
        return None

    def _cover(self, space: Space, points: np.ndarray) -> float:
        """Return the sum of the late points' spacings, as a share of their radius."""
        places = space.place(points[len(points) // 2 :])
        radius = math.sqrt(places.var(axis=0).sum())
        # Points that repeat would make the look-ups very slow.
        if not radius > self._prober.near or len(np.unique(places, axis=0)) < len(places) / 2:
            return 0.0
        return float(KDTree(places).query(places, 2)[0][:, 1].sum()) / radius

    def _filled_torus(self, space: Space, points: np.ndarray, li: float) -> Attractor | None:
        """Its early points must lie among the late ones. Those of a slow spiral do not."""
        early, late = np.array_split(points, 2)
        before, after = (space.place(x).var(axis=0).sum() for x in (early, late))
        if not abs(before - after) < max(0.01, 30 / len(late)) * after:
            return None
        tree = space.tree(late)
        spacing = np.median(tree.query(tree.data, 2)[0][:, 1])
        gaps = space.distances(tree, early)
        if not np.median(gaps) <= _MOST_GAP * spacing:
            return None
        reach = max(3 * gaps.max(), _widest_hole(tree), self._prober.near)
        spacing = float(max(np.median(gaps), spacing))
        return Attractor(TORUS, 0, li, late, space, reach, spacing, tree)

    def _torus(self, own: End, found: Attractor) -> Task[Finding]:
        length = self._prober.length_for(_pace(own), self._keep // 4)
        ends = yield Request(self._around(own, self._prober.near / 3, length)[1::2], 64)
        return found if np.median([found.distance(x) for x in ends]) <= found.reach else Refuted()

    def _has_left(self, end: End) -> bool:
        """The kernel's sign of a cycle is not enough, as a chaotic orbit gives it by chance."""
        has_stopped = end.is_lost or end.settled == Settled.AT_REST
        return has_stopped or len(end.points) < _FEWEST_POINTS or self._period(end) > 0

    def _chaotic(self, stayers: list[End]) -> Attractor:
        space = self._space
        stayers = stayers[: self._prober.lanes // 2 + 1]
        states = np.concatenate([x.points[len(x.points) // 2 :] for x in stayers])
        tree = space.tree(states)
        # Each orbit's early points are strangers to the tree, as a cell's will be.
        strangers = [x.points[len(x.points) // 4 : len(x.points) // 2] for x in stayers]
        gaps = space.distances(tree, np.concatenate(strangers))
        li = sum(x.growth for x in stayers) / sum(x.length for x in stayers)
        reach = max(2 * gaps.max(), self._prober.near)
        end = stayers[0]._replace(latest=stayers[0].latest[:0].copy())
        return Attractor(CHAOTIC, 0, li, states, space, reach, float(np.median(gaps)), tree, end)

    def _count_strays(self, stayers: list[End]) -> int:
        """Count the orbits that have left for another chaotic attractor."""
        space = self._space
        early, late = np.array_split(stayers[0].points, 2)
        tree = space.tree(late)
        halves = (early, *(x.points[len(x.points) // 2 :] for x in stayers[1:]))
        usual, *others = (np.quantile(space.distances(tree, x[-256:]), 0.25) for x in halves)
        return sum(x > 2 * SAME_SPREAD * usual + self._prober.noise for x in others)

    def _chaos(self, end: End) -> Task[Finding | End]:
        """Return an end if the chaos has given way to something else that goes on."""
        length = self._prober.length_for(_pace(end), self._prober.crossings)
        ends = yield Request(self._around(end, _TWIN, length), self._keep)
        if not (ends := [x for x in ends if not x.has_collapsed]):
            return Refuted()
        exposure = sum(x.length for x in ends)
        if not (stayers := [x for x in ends if not self._has_left(x)]):
            return Refuted(lifetime=exposure / len(ends))
        if not any(map(_is_chaotic, stayers)):
            return stayers[0]
        found = self._chaotic(stayers)
        leavers = len(ends) - len(stayers) + self._count_strays(stayers)
        return Refuted(saddle=found, lifetime=exposure / leavers) if leavers else found

    def is_in_family(self, found: Attractor) -> Task[bool]:
        """Tell whether orbits that start well beside a torus or a chaotic set stay beside it."""
        assert found.end is not None
        offset = min(_ASIDE * max(found.limit, self._prober.near), _FURTHEST)
        length = self._prober.length_for(_pace(found.end), self._prober.crossings)
        ends = yield Request(self._around(found.end, offset, length)[1:], 64)
        stay = [not self._is_known(x) and found.distance(x) < 2 * offset for x in ends]
        return bool(np.mean(stay) > 0.4)

    def _stages(self) -> list[tuple[int, int, float]]:
        """Return the crossings to make and to keep, and the effort, of an orbit that goes alone.

        A long cycle looks like a torus in the second stage's last points, so that stage keeps more.
        The third is for a torus near a resonance, which takes long to fill.
        """
        keep = self._keep
        first = (FEWEST_CROSSINGS, FEWEST_CROSSINGS, 1.0)
        return [first, (8 * keep, 4 * keep, 2.0), (32 * keep, 32 * keep, 4.0)]

    def examine(self, end: End, is_patient: bool) -> Task[Finding]:
        """Follow the orbit further and further, until it shows what it is on."""
        for stage, (crossings, keep, effort) in enumerate(self._stages()[: 2 + is_patient]):
            if _is_chaotic(end) and (stage or not end.settled):
                outcome = yield from self._chaos(end)
                if not isinstance(outcome, End):
                    return outcome
                end = outcome
            length = self._prober.length_for(_pace(end), crossings, effort)
            (end,) = yield Request([Start(self._space, end.state, end.time, length)], keep)
            if end.is_lost:
                return Refuted(lifetime=end.length)
            if self._is_known(end):  # A long transient may have led to a known one.
                return Refuted(time_to_settle=end.time)
            if end.settled == Settled.AT_REST:
                return (yield from self._cycle(end, 0))
            if period := self._period(end):
                return (yield from self._cycle(end, period))
            if len(end.points) < _FEWEST_POINTS:
                break
            if stage and (torus := self._as_torus(end, is_long=stage > 1)):
                return (yield from self._torus(end, torus))
        if _is_chaotic(end) and not isinstance(outcome := (yield from self._chaos(end)), End):
            return outcome
        rate = -end.growth / end.length
        time = min(14 / rate, 1e3 * end.length) if rate > 0 else 4 * end.length
        return Refuted(time_to_settle=time)
