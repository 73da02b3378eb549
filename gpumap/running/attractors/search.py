"""Finds the attractors of each set of parameters in rounds, and gives the cells their labels.

In a round, the cells that lie furthest from all known attractors are followed on as seeds. One that
ends on something new is a candidate, and is probed. Nothing depends on tiles or threads: the seeds
follow from the cells' own numbers and their order in the grid.
"""

from typing import NamedTuple

import numpy as np

from gpumap.formula.system import Cells, System
from gpumap.numerics.snapshot import snapshot
from gpumap.observers.attractors.settling import Settled
from gpumap.observers.attractors.table import CHAOTIC, POINT, TORUS
from gpumap.running.attractors.probes import SAME_SPREAD, Attractor, End, Prober, Refuted, Start
from gpumap.running.attractors.space import Space

_MOST_ROUNDS, _MOST_IDLE_ROUNDS, _MOST_SADDLES = 500, 3, 24
"""The search ends after so many rounds, or rounds in a row without a new attractor. It tests no
more points and cycles once so many have not attracted, as a line of equilibria has no end of
those."""
_MOST_POINTS = 4096
"""A probe keeps this many of its latest crossings."""
_SETS_AT_ONCE, _BLOCK = 256, 2**16


class Ends(NamedTuple):
    """How all the cells' orbits have ended, with one row a cell. See
    observers/attractors/report.py."""

    states: np.ndarray
    times: np.ndarray
    points: np.ndarray
    sizes: np.ndarray
    settled: np.ndarray
    paces: np.ndarray


class Search:
    """That of one set of parameters."""

    def __init__(
        self, prober: Prober, ends: Ends, parameters: np.ndarray, cells: np.ndarray
    ) -> None:
        self.prober = prober
        self.ends = ends
        self.cells = cells
        angles = [index for index, _ in prober.system.periods]
        self.space = Space(
            parameters, np.median(ends.sizes[cells[:: len(cells) // 1000 + 1]], axis=0), angles
        )
        self.attractors: list[Attractor] = []
        self.saddles: list[Attractor] = []
        self.labels = np.full(len(cells), -1, np.int32)
        self.nearest = np.full(len(cells), np.inf, np.float32)
        """Each cell's distance from the nearest attractor."""
        self.is_open = np.ones(len(cells), bool)
        """Marks the cells that are not yet known to be on a point or a cycle."""
        self.was_seed = np.zeros(len(cells), bool)
        self.on_saddles = 0
        self.idle_rounds = 0
        self.keeps_volume = False
        self.lifetime = 0.0
        self.time_to_settle = 0.0
        self.seed_time = 0.0
        self.arrivals: list[float] = []
        """The times at which seeds have settled or escaped."""
        self.growths: list[float] = []

    @property
    def wandering(self) -> int:
        return 0 if self.keeps_volume else int((self.labels < 0).sum()) - self.on_saddles

    def _distances(self, attractor: Attractor, places: np.ndarray) -> np.ndarray:
        cells = self.cells[places]
        if attractor.kind == POINT and not attractor.period:
            return self.space.distances(attractor.tree, self.ends.states[cells])
        is_cycle = attractor.kind < TORUS
        settled = self.ends.settled[cells]
        points = self.ends.points[cells, -1:] if is_cycle else self.ends.points[cells]
        distances = self.space.distances(attractor.tree, points).max(axis=1)
        return np.where(settled == Settled.AT_REST if is_cycle else settled > 0, np.inf, distances)

    def _claim(self, attractor: Attractor, label: int) -> None:
        """Give it the cells that lie on it."""
        waiting = np.flatnonzero(self.is_open)
        for places in np.split(waiting, range(_BLOCK, len(waiting), _BLOCK)):
            distances = self._distances(attractor, places)
            is_on = distances <= attractor.reach
            if label < 0:  # Only those that have stopped on a saddle are known to stay there.
                is_on &= self.ends.settled[self.cells[places]] > 0
            else:
                is_nearer = distances < self.nearest[places]
                is_on &= is_nearer | (attractor.kind < TORUS)
                self.labels[places[is_nearer | is_on]] = np.where(is_on, label, -1)[
                    is_nearer | is_on
                ]
                self.nearest[places[is_nearer]] = distances[is_nearer]
            self.is_open[places[is_on]] = attractor.kind >= TORUS

    def seeds(self) -> list[Start]:
        """Half of them are the strangest cells, and half are spread over those without a label."""
        if self.keeps_volume:
            return []
        free = self.is_open & ~self.was_seed
        lanes = self.prober.lanes
        has_stopped = self.ends.settled[self.cells] > 0
        chosen = np.flatnonzero(free & has_stopped & (len(self.saddles) < _MOST_SADDLES))
        free &= ~has_stopped
        if not len(chosen) and self.idle_rounds < _MOST_IDLE_ROUNDS:
            # Cells just within the reach of a chaotic attractor may lie on its mirror image.
            spacing = min((x.spacing for x in self.attractors if x.kind >= TORUS), default=0.0)
            strange = np.flatnonzero(
                free & ((self.labels < 0) | (self.nearest > SAME_SPREAD * spacing))
            )
            strangest = strange[np.argsort(-self.nearest[strange], kind="stable")[: lanes // 2]]
            without = np.flatnonzero(free & (self.labels < 0))
            chosen = np.union1d(strangest, without[:: len(without) // (lanes - lanes // 2) + 1])
        chosen = chosen[:: len(chosen) // (lanes + 1) + 1][:lanes]
        self.was_seed[chosen] = True
        starts = []
        for cell in self.cells[chosen]:
            time = abs(self.ends.times[cell] - self.prober.t_start)
            length = max(
                self.prober.patience * self.prober.duration,
                256 * np.nan_to_num(self.ends.paces[cell]),
            )
            starts.append(Start(self.space, self.ends.states[cell], time, length))
        return starts

    def _is_known(self, end: End) -> bool:
        for known in (*self.attractors, *self.saddles):
            limit = SAME_SPREAD * known.spacing if known.kind > TORUS else known.reach
            is_alike = not (end.settled and known.kind >= TORUS)
            if is_alike and self.prober.distance(self.space, known, end) <= limit:
                return True
        return False

    def candidates(self, ends: list[End]) -> list[End]:
        """Return where the seeds have ended on something new, with those that have settled
        first."""
        self.idle_rounds += 1
        arrivals = [x.time for x in ends if x.settled or x.is_lost]
        self.seed_time += sum(x.length for x in ends)
        self.arrivals += arrivals
        self.growths += [x.growth for x in ends]
        return sorted((x for x in ends if not x.is_lost), key=lambda x: not x.settled)

    def next_candidate(self, waiting: list[End]) -> End | None:
        while waiting:
            if not self._is_known(end := waiting.pop(0)):
                return end
        return None

    def learn(self, found: Attractor | Refuted, first: End, waiting: list[End]) -> None:
        """`first` is the end of the probe that went on from the candidate itself."""
        if isinstance(found, Attractor):
            if not self._is_known(first):  # A long transient may have led to a known one.
                self.attractors.append(found)
                self._claim(found, len(self.attractors) - 1)
                self.idle_rounds = 0
        elif found.saddle and found.saddle.kind < TORUS:
            self.saddles.append(found.saddle)
            self._claim(found.saddle, -1)
        else:
            if found.saddle:
                self.saddles.append(found.saddle)
            self.lifetime = max(self.lifetime, found.lifetime)
            self.time_to_settle = max(self.time_to_settle, found.time_to_settle)
            del waiting[1:]  # The others are most likely in the same transient.

    def finish(self) -> None:
        # The seeds tell the times best, as they stop when they arrive. Their transient is chaotic
        # if the vectors have grown by far more than the passage of a saddle explains.
        if len(self.arrivals) >= 3 and (self.lifetime or len(self.arrivals) == len(self.growths)):
            is_chaotic = self.lifetime or np.median(self.growths) > 5
            self.lifetime = self.seed_time / len(self.arrivals) if is_chaotic else 0.0
            self.time_to_settle = 1.5 * max(self.arrivals)
        elif len(self.arrivals) >= max(3, len(self.growths) / 2):
            # A probe does not stop when it arrives, so its time may be far more than is needed.
            enough = max(1.5 * max(self.arrivals), 5 * self.seed_time / len(self.arrivals))
            self.time_to_settle = min(self.time_to_settle or enough, enough)
        self.time_to_settle = max(self.time_to_settle, 5 * self.lifetime)
        # A chaotic orbit may have stopped beside one of its attractor's unstable cycles.
        settled = self.ends.settled[self.cells]
        strays = np.flatnonzero((self.labels < 0) & (settled == Settled.ON_CYCLE))
        for number, attractor in enumerate(self.attractors):
            if attractor.kind == CHAOTIC and len(strays):
                gaps = self.space.distances(attractor.tree, self.ends.points[self.cells[strays]])
                self.labels[strays[gaps.max(axis=1) <= SAME_SPREAD * attractor.spacing]] = number
        if self.saddles and not self.keeps_volume:
            self.on_saddles = int(((self.labels < 0) & (settled > 0)).sum())
        # The trees of many sets would fill the memory, and only the points are of use from here on.
        self.attractors = [
            x._replace(tree=None, states=x.states[:200].copy()) for x in self.attractors
        ]
        self.saddles = []


@np.errstate(all="ignore")
def _mark_volume_keepers(system: System, searches: list[Search], ends: Ends) -> None:
    """Without friction there is no attractor, though a chaotic sea would pass the probes' tests."""
    if system.resets:
        return
    cells = np.array([np.resize(x.cells[:: len(x.cells) // 4 + 1], 4) for x in searches]).ravel()
    parameters = np.array([x.space.parameters for x in searches]).repeat(4, axis=0)
    # The ends may lie where the friction vanishes, so the test is made a little aside.
    aside = ends.states[cells] + 0.1 * ends.sizes[cells] * np.cos(
        np.arange(len(cells))[:, None] + np.arange(system.size)
    )
    shrinking = snapshot(system, Cells(aside.T, parameters.T), ends.times[cells]).shrinking
    for search, own in zip(searches, shrinking.reshape(-1, 4)):
        search.keeps_volume = system.size > 1 and bool((abs(own) < 1e-12).all())


def _in_one_batch(
    prober: Prober, starts: list[list[Start]], keep: int, stops: bool
) -> list[list[End]]:
    ends = iter(prober.follow([x for own in starts for x in own], keep, stops))
    return [[next(ends) for _ in own] for own in starts]


def _probe(
    prober: Prober, pairs: list[tuple[Search, End]], waiting: dict[Search, list[End]]
) -> None:
    starts = [prober.probes_of(search.space, end) for search, end in pairs]
    keep = min(prober.crossings, _MOST_POINTS)
    for (search, end), own, probes in zip(
        pairs, starts, _in_one_batch(prober, starts, keep, False)
    ):
        if not end.settled and prober.has_arrived(search.space, probes[0]):
            # The other probes began before it had arrived, and so test nothing.
            search.time_to_settle = max(search.time_to_settle, probes[0].time)
            waiting[search][:] = [
                probes[0]._replace(settled=Settled.ON_CYCLE),
                *waiting[search][:1],
            ]
            continue
        found = prober.verdict(search.space, probes)
        if isinstance(found, Refuted) and found.is_unfilled and search.idle_rounds < 2:
            # A torus near a resonance takes long to fill.
            longer = own[0]._replace(length=prober.length_for(probes[0], 32 * keep))
            probes[:1] = prober.follow([longer], 32 * keep, False)
            found = prober.verdict(search.space, probes)
        search.learn(found, probes[0], waiting[search])


@np.errstate(all="ignore")
def find_attractors(
    prober: Prober, ends: Ends, sets: list[tuple[np.ndarray, np.ndarray]]
) -> list[Search]:
    """`sets` holds each set of parameters with its cells. Many share the lanes in each round."""
    searches = [Search(prober, ends, *own) for own in sets]
    for first in range(0, len(searches), _SETS_AT_ONCE):
        active = batch = searches[first : first + _SETS_AT_ONCE]
        _mark_volume_keepers(prober.system, batch, ends)
        for _ in range(_MOST_ROUNDS):
            seeds = {search: starts for search in active if (starts := search.seeds())}
            if not (active := list(seeds)):
                break
            followed = _in_one_batch(prober, list(seeds.values()), 64, stops=True)
            waiting = {search: search.candidates(own) for search, own in zip(active, followed)}
            while pairs := [(x, end) for x in active if (end := x.next_candidate(waiting[x]))]:
                _probe(prober, pairs, waiting)
        for search in batch:
            search.finish()
    return searches
