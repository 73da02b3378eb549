"""Follows a few orbits far beyond the run's end, to find what they settle on and to test it.

A candidate is an attractor if orbits that start beside it come back, and if none ever leaves it. A
chaotic transient fails the second test, and how often its orbits leave tells its lifetime.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpumap.advancing.side_runs import advance
from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.record import HostRecord, Record
from gpumap.observers.attractors.recorder import settling_gap
from gpumap.observers.attractors.settling import HIGHEST, LOWEST, STAGE, STOPS, Settled
from gpumap.observers.attractors.table import CHAOTIC, CYCLE, POINT, TORUS
from gpumap.observers.indicators.values import VALUES
from gpumap.observers.section.keeper import COUNT, RING, RING_LENGTH
from gpumap.observers.section.period import periods_of
from gpumap.observers.section.ring import latest_crossings
from gpumap.running.attractors.space import Space
from gpumap.status import Status

NEAR, _FAR = 1e-4, 3e-3
"""Probes start a third of the first, or the second, from a point or a cycle. Cells within the first
belong to it, or within a third of the second if the far probes all come back."""
SAME_SPREAD = 4.0
"""Two orbits fill one set if their points are usually within this many times the set's spacing."""
_ALL_CROSSINGS = 10**6
"""Chaotic candidates are held to at least this many crossings in all, which takes about a
second."""
_FEW_SETS, _MANY_SETS = 8, 200
"""A few sets of parameters each get a full search. Many must share the work."""
_CELLS_IN_MAP = 16
"""A set of parameters with more cells than this has a map of basins, and not only some starts."""
_MOST_GAP = 8
"""On a filled torus, the early points are usually within this many spacings of the late ones. So a
bunch has at most twice as many points."""


class Start(NamedTuple):
    space: Space
    state: np.ndarray
    time: float
    """The time since the run's very start."""
    length: float


class End(NamedTuple):
    state: np.ndarray
    time: float
    length: float
    """For how long it was followed."""
    is_lost: bool
    settled: int
    growth: float
    """The logarithm of the factor by which its deviation vector has grown."""
    points: np.ndarray
    """Its latest crossings."""
    crossings: int


class Attractor(NamedTuple):
    kind: int
    period: int
    li: float
    states: np.ndarray
    tree: KDTree
    reach: float
    """Cells within this distance of its points belong to it."""
    spacing: float
    """The usual distance of another of its orbits from its points."""


class Refuted(NamedTuple):
    """A candidate that is no attractor."""

    saddle: Attractor | None = None
    """Set for a point or a cycle that does not attract, and for a chaotic set that leaks."""
    is_unfilled: bool = False
    """Whether it may be a torus that a longer probe would fill."""
    lifetime: float = 0.0
    time_to_settle: float = 0.0


def _widest_hole(tree: KDTree) -> float:
    """How wide a stretch of a torus may lie between its points.

    A torus that turns by nearly a fraction has its points in tight bunches, and each early point
    beside a late one. A hole then shows as a leap in the distances to a point's neighbours.
    """
    neighbours = int(np.clip(tree.n // 16, 2, 2 * _MOST_GAP + 1))
    return float(np.diff(tree.query(tree.data, neighbours + 1)[0]).max())


def _are_maps(sets: int, cells: int) -> bool:
    return cells > _CELLS_IN_MAP * sets


def _lanes_of_set(sets: int, cells: int) -> int:
    if sets <= _FEW_SETS:
        return 16
    if _are_maps(sets, cells):
        return 8
    return 3  # The candidate itself, one near probe and one far probe.


class Prober:
    def __init__(self, run: Run, sets: int, cells: int, go_on: GoOn) -> None:
        """Many sets of parameters share the work that one would get alone."""
        settings = run.settings
        self.system = run.system
        self.go_on = go_on
        self.t_start = settings.t_start
        self.direction = settings.direction
        self.duration = abs(settings.t_max - settings.t_start)
        changes = {"indicators": ["li"], "transient": 0, "record_every": None, "outputs": None}
        if settings.method and not settings.method.adaptive:  # It could ask for a new start.
            changes["integrator"] = "dopri8"
        self.job = Job.of(run.with_settings(backend="cpu", **changes))
        self.noise = settling_gap(settings, run.system)[1]
        self.lanes = _lanes_of_set(sets, cells)
        """How many seeds or probes one set follows at once."""
        self.patience = 4.0 if _are_maps(sets, cells) or sets <= _MANY_SETS else 1.0
        """A probe lasts at least this many times the run."""
        self.crossings = int(np.clip(_ALL_CROSSINGS / (max(sets, 1) * self.lanes), 256, 16384))

    def follow(self, starts: list[Start], keep: int, stops: bool) -> list[End]:
        """With `stops`, an orbit ends as soon as it has settled."""
        size = self.system.size
        # A longer ring is only another control, so the kernel is that of the run itself.
        job = self.job.overriding({RING: keep * (size + 1), RING_LENGTH: keep, STOPS: stops})
        states = np.array([x.state for x in starts]).T
        parameters = np.array([x.space.parameters for x in starts]).T
        sizes = np.array([x.space.sizes for x in starts]).T
        times = np.array([x.time for x in starts], float)
        lengths = np.array([x.length for x in starts], float)

        def set_ranges(record: HostRecord) -> None:
            record[LOWEST][:] = states - sizes / 2
            record[HIGHEST][:] = states + sizes / 2
            if Record.amplitude in record:
                # A variable that has decayed to rounding noise must not scale its own error.
                record.amplitude[:] = np.maximum(record.amplitude, sizes / 2)

        record = advance(
            job,
            Cells(states, parameters),
            starts=times,
            stops=np.ceil((times + lengths) / job.settings.dt) * job.settings.dt,
            prepare=set_ranges,
            go_on=self.go_on,
            on_all_cores=True,
        ).record
        points = latest_crossings(record, size, keep)[..., 1:]
        counts = record[COUNT.present][0].astype(int)
        ends = record.time[0]
        columns = (
            record.last_state.T,
            ends,
            ends - times,
            record.status[0] != Status.COMPLETED,
            record[STAGE][0],
            record[VALUES][0] * ends,
            [own[keep - min(count, keep) :] for own, count in zip(points, counts)],
            counts,
        )
        return [End(*row) for row in zip(*columns)]

    def length_for(self, end: End, crossings: int) -> float:
        """Return how long a probe from this end should be, to have so many crossings."""
        wanted = crossings * end.length / end.crossings if end.crossings > 2 else 0.0
        return max(self.patience * self.duration, wanted)

    def probes_of(self, space: Space, end: End) -> list[Start]:
        """The first probe goes on from the end itself. The others start near it and far in
        turns."""
        random = np.random.default_rng(0)
        directions = random.normal(size=(self.lanes, len(end.state)))
        # Every other pair of probes starts opposite the pair before it.
        for first in (3, 4):
            opposite = directions[first::4]
            opposite[:] = -directions[first - 2 :: 4][: len(opposite)]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        distances = np.where(np.arange(self.lanes) % 2, self.near / 3, max(_FAR, 3 * self.near))
        distances[0] = 0
        length = self.length_for(end, 256 if end.settled else self.crossings)
        states = end.state + distances[:, None] * directions * space.sizes
        return [Start(space, state, end.time, length) for state in states]

    @property
    def near(self) -> float:
        return max(NEAR, 30 * self.noise)

    def _period(self, space: Space, end: End) -> int:
        wraps = np.where(np.isin(np.arange(len(end.state)), space.angles), 1.0, np.inf)
        points = (end.points / space.sizes)[None]
        return int(periods_of(points, np.array([len(end.points)]), wraps[None], self.noise)[0])

    def distance(self, space: Space, attractor: Attractor, end: End) -> float:
        """Return the usual distance of an orbit's last crossings from the attractor."""
        is_point = attractor.kind == POINT and not attractor.period
        if end.is_lost or not (is_point or len(end.points)):
            return math.inf
        last = end.points[-(64 if attractor.kind >= TORUS and not end.settled else 1) :]
        return float(
            np.median(space.distances(attractor.tree, end.state[None] if is_point else last))
        )

    def _cycle(self, space: Space, ends: list[End], period: int) -> Attractor | Refuted:
        first = ends[0]
        states = first.points[-period:] if period else first.state[None]
        kind = POINT if not period or (period == 1 and self.system.is_map) else CYCLE
        found = Attractor(
            kind, period, first.growth / first.length, states, space.tree(states), self.near, 0.0
        )
        distances = np.array([self.distance(space, found, end) for end in ends])
        near, far = distances[1::2], distances[2::2]
        if not np.median(near) < self.near / 12 + self.noise:
            return Refuted(saddle=found)
        return found._replace(reach=max(_FAR / 3, self.near)) if (far < self.near).all() else found

    def _torus(self, space: Space, ends: list[End]) -> Attractor | Refuted:
        """Its early points must lie among the late ones. Those of a slow spiral do not."""
        first = ends[0]
        early, late = np.array_split(first.points, 2)
        tree = space.tree(late)
        gaps = space.distances(tree, early)
        own = tree.query(tree.data, 2)[0][:, 1]
        spreads = [space.place(x).var(axis=0).sum() for x in (early, late)]
        spacing = float(max(np.median(gaps), np.median(own)))
        is_steady = abs(spreads[0] - spreads[1]) < max(0.01, 30 / len(late)) * spreads[1]
        if not (
            np.median(gaps) <= _MOST_GAP * np.median(own)
            and is_steady
            and spreads[1] > self.near**2
        ):
            rate = -first.growth / first.length
            time = min(14 / rate, 1e3 * first.length) if rate > 0 else 4 * first.length
            return Refuted(is_unfilled=first.growth > -5, time_to_settle=time)
        found = Attractor(
            TORUS,
            0,
            first.growth / first.length,
            late,
            tree,
            max(3 * gaps.max(), _widest_hole(tree), self.near),
            spacing,
        )
        near = [self.distance(space, found, end) for end in ends[1::2]]
        return found if np.median(near) <= found.reach else Refuted()

    def _chaotic(self, space: Space, ends: list[End]) -> Attractor | Refuted:
        """The far probes may have started outside its basin, so only the near ones count."""
        stayers = [
            x
            for x in (ends[0], *ends[1::2])
            if not x.is_lost and not x.settled and len(x.points) > 15
        ]
        count = 1 + len(ends[1::2])
        lifetime = sum(x.length for x in (ends[0], *ends[1::2]))
        if not stayers:
            return Refuted(lifetime=lifetime / count)
        states = np.concatenate([x.points[len(x.points) // 2 :] for x in stayers])
        tree = space.tree(states)
        # Each orbit's early points are strangers to the tree, as a cell's will be.
        gaps = space.distances(
            tree,
            np.concatenate([x.points[len(x.points) // 4 : len(x.points) // 2] for x in stayers]),
        )
        li = sum(x.growth for x in stayers) / sum(x.length for x in stayers)
        reach = max(2 * gaps.max(), self.near)
        spacing = float(np.median(gaps))
        found = Attractor(CHAOTIC, 0, li, states, tree, reach, spacing)
        leavers = count - len(stayers)
        early, late = np.array_split(stayers[0].points, 2)
        own = space.tree(late)
        for one in stayers[1:]:  # Some may have left for another chaotic attractor.
            usual, its = (
                np.quantile(space.distances(own, x), 0.25)
                for x in (early, one.points[len(one.points) // 2 :])
            )
            leavers += int(its > 2 * SAME_SPREAD * usual + self.noise)
        return Refuted(saddle=found, lifetime=lifetime / leavers) if leavers else found

    def has_arrived(self, space: Space, end: End) -> bool:
        """Tell whether an orbit has ended on a point or a cycle."""
        return not end.is_lost and (end.settled == Settled.AT_REST or self._period(space, end) > 0)

    def verdict(self, space: Space, ends: list[End]) -> Attractor | Refuted:
        """Tell what the probes of one candidate have shown."""
        first = ends[0]
        if first.is_lost:
            return Refuted(lifetime=first.length)
        if first.settled == Settled.AT_REST:
            return self._cycle(space, ends, 0)
        if period := self._period(space, first):
            return self._cycle(space, ends, period)
        if len(first.points) < 16:
            return Refuted(time_to_settle=4 * first.length)
        # On a torus the vector grows at most in proportion to the time.
        is_chaotic = first.growth > 2 * math.log(first.crossings) + 5
        return self._chaotic(space, ends) if is_chaotic else self._torus(space, ends)
