"""Finds the attractors of each set of parameters in rounds, and gives the cells their labels.

In a round, the cells that lie furthest from all known attractors are followed on as seeds. One that
ends on something new is a candidate, and is examined. While most seeds bring something new, their
number doubles. Nothing depends on tiles, threads or the order of the cells, as the cells come
sorted by their ends.
"""

from typing import NamedTuple

import numpy as np

from gpumap.formula.system import Cells, System
from gpumap.numerics.snapshot import snapshot
from gpumap.observers.attractors.settling import Settled
from gpumap.observers.attractors.table import CHAOTIC, TORUS
from gpumap.running.attractors import symmetry
from gpumap.running.attractors.candidates import Examiner, Finding
from gpumap.running.attractors.probes import FEWEST_CROSSINGS, End, Prober, Request, Start, Task
from gpumap.running.attractors.sets import SAME_SPREAD, Attractor, CycleIndex, distinct
from gpumap.running.attractors.space import Space

_MOST_IDLE_ROUNDS = 3
"""The search ends after so many rounds in a row without a new attractor."""
_MOST_SADDLES, _SADDLES_PER_ATTRACTOR = 24, 4
"""It tests no more points and cycles once so many have not attracted, as a line of equilibria has
no end of those."""
_MOST_PROBES = 16
"""On all but points and cycles, it spends the work of so many of the longest
probes in each lane. That grows with the run's own work."""
_LEAST_SHARE = 0.1
"""A component's size is at least this share of any value to which a cell has come and settled."""
_MOST_SEEDS, _MEASURED_CELLS = 4096, 6
_SETS_AT_ONCE, _BLOCK = 256, 2**16
STORED_POINTS = 200


class Ends(NamedTuple):
    """How all the cells' orbits have ended, with one row a cell. See
    observers/attractors/report.py."""

    states: np.ndarray
    times: np.ndarray
    points: np.ndarray
    sizes: np.ndarray
    settled: np.ndarray
    paces: np.ndarray


def _spread(items: np.ndarray, count: int) -> np.ndarray:
    """Return at most so many, from all along."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _last_places(end: End) -> np.ndarray:
    is_at_rest = end.settled == Settled.AT_REST or not len(end.points)
    return end.state[None] if is_at_rest else end.points


class Search:
    """That of one set of parameters."""

    def __init__(self, prober: Prober, ends: Ends, space: Space, cells: np.ndarray) -> None:
        self.prober = prober
        self.ends = ends
        self.cells = cells
        self.space = space
        self.examiner = Examiner(prober, space, self._is_known)
        self.attractors: list[Attractor] = []
        self.cycles: list[Attractor] = []
        """All points and cycles that are known, whether they attract or not."""
        self.index = CycleIndex(space, [])
        self.wide_sets: list[Attractor] = []
        """The same for tori and chaotic sets."""
        self.labels = np.full(len(cells), -1, np.int32)
        self.nearest = np.full(len(cells), np.inf, np.float32)
        """Each cell's distance from the nearest attractor."""
        self.is_open = np.ones(len(cells), bool)
        """Marks the cells that are not yet known to be on a point or a cycle."""
        self.was_seed = np.zeros(len(cells), bool)
        self.has_stopped = ends.settled[cells] > 0
        self.seed_count = prober.lanes
        self.work_left = _MOST_PROBES * prober.lanes * prober.affordable
        self.saddles = 0
        self.has_family = False
        self.lists_family = False
        self.stuck = 0
        """The cells that have stopped on something that does not attract."""
        self.idle_rounds = 0
        self.keeps_volume = False
        self.lifetime = 0.0
        self.time_to_settle = 0.0
        self.seed_time = 0.0
        self.arrivals: list[float] = []
        """The times at which the seeds of unsettled cells have settled or escaped."""
        self.growths: list[float] = []

    @property
    def wandering(self) -> int:
        return 0 if self.keeps_volume else int((self.labels < 0).sum()) - self.stuck

    def _open_blocks(self) -> list[np.ndarray]:
        waiting = np.flatnonzero(self.is_open)
        return np.split(waiting, range(_BLOCK, len(waiting), _BLOCK))

    def _claim_for_cycles(self, cycles: list[Attractor], first_label: int | None) -> None:
        """Give them the cells that lie on them. Saddles have no labels."""
        index = CycleIndex(self.space, cycles)
        for places in self._open_blocks() if cycles else ():
            cells = self.cells[places]
            is_at_rest = self.ends.settled[cells, None] == Settled.AT_REST
            points = np.where(is_at_rest, np.nan, self.ends.points[cells, -1])
            distances, numbers = index.nearest(self.ends.states[cells], points)
            is_on = distances <= index.reaches[numbers]
            if first_label is None:  # Only those that have stopped on a saddle stay there.
                is_on &= self.has_stopped[places]
            else:
                self._note_distances(places, distances)
                self.labels[places[is_on]] = first_label + numbers[is_on]
            self.is_open[places[is_on]] = False

    def _note_distances(self, places: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """A cell loses its label to whatever is nearer. Returns where that is so."""
        is_nearer = distances < self.nearest[places]
        self.labels[places[is_nearer]] = -1
        self.nearest[places[is_nearer]] = distances[is_nearer]
        return np.asarray(is_nearer)

    def _claim_for_wide_set(self, found: Attractor, label: int) -> None:
        bound = 10 * max(found.reach, SAME_SPREAD * found.spacing)  # Far look-ups are slow.
        for block in self._open_blocks():
            places = block[~self.has_stopped[block]]
            points = self.ends.points[self.cells[places]]
            distances = found.space.distances(found.tree, points, bound).max(axis=1)
            is_nearer = self._note_distances(places, distances)
            self.labels[places[is_nearer & (distances <= found.reach)]] = label

    def _choose_seeds(self) -> np.ndarray:
        """Cells that have stopped go first. Of the others, half are the strangest, and half are
        spread over those without a label."""
        free = self.is_open & ~self.was_seed
        most_saddles = _MOST_SADDLES + _SADDLES_PER_ATTRACTOR * len(self.attractors)
        if self.saddles < most_saddles and (free & self.has_stopped).any():
            return _spread(np.flatnonzero(free & self.has_stopped), self.seed_count)
        free &= ~self.has_stopped & (self.idle_rounds < _MOST_IDLE_ROUNDS)
        # Cells just within the reach of a chaotic attractor may lie on its mirror image.
        spacing = min((x.spacing for x in self.attractors if x.kind >= TORUS), default=0.0)
        strange = np.flatnonzero(
            free & ((self.labels < 0) | (self.nearest > SAME_SPREAD * spacing))
        )
        half = self.seed_count // 2
        strangest = strange[np.argsort(-self.nearest[strange], kind="stable")[:half]]
        without = np.flatnonzero(free & (self.labels < 0))
        return np.union1d(strangest, _spread(without, self.seed_count - half))

    def _is_known(self, end: End) -> bool:
        """A cycle that attracts may lie within a chaotic set that leaks."""
        is_on_wide_set = not end.settled and any(x.holds(end) for x in self.wide_sets)
        return is_on_wide_set or bool(self.index.holds([end])[0])

    def sow(self) -> Task[list[End]]:
        """Follow the seeds of a round, and return where they have ended."""
        if self.keeps_volume or self.work_left < 0 or not len(chosen := self._choose_seeds()):
            return []
        self.was_seed[chosen] = True
        prober = self.prober
        starts = [
            Start(
                self.space,
                self.ends.states[cell],
                abs(self.ends.times[cell] - prober.t_start),
                prober.length_for(np.nan_to_num(self.ends.paces[cell]), FEWEST_CROSSINGS),
            )
            for cell in self.cells[chosen]
        ]
        ends = yield Request(starts, 64, prober.gap)
        self.idle_rounds += 1
        self.work_left -= sum(x.length for x in ends if not x.settled)
        if not self.has_stopped[chosen].any():
            self.seed_time += sum(x.length for x in ends)
            self.arrivals += [x.time for x in ends if x.settled or x.is_lost]
            self.growths += [x.growth for x in ends]
        return ends

    def settled_candidates(self, seeds: list[End]) -> list[End]:
        """Return one seed for each new place at which some have stopped."""
        if not (stopped := [x for x in seeds if x.settled and not x.is_lost]):
            return []
        new = [x for x, is_known in zip(stopped, self.index.holds(stopped)) if not is_known]
        places = list(map(_last_places, new))
        return [new[i] for i in distinct(self.space, places, [self.prober.near] * len(new))]

    def examine(self, candidate: End) -> Task[Finding]:
        """Examine it, and count the work."""
        task = self.examiner.examine(candidate, is_patient=self.idle_rounds < 2)
        work = 0.0
        arrival = 0.0
        try:
            request = next(task)
            while True:
                ends = yield request
                # One orbit takes about as long as several that share the lanes.
                work += max(sum(x.length for x in ends), self.prober.lanes / 4 * ends[0].length)
                arrival = ends[0].time if len(ends) == 1 else arrival
                request = task.send(ends)
        except StopIteration as stop:
            found: Finding = stop.value
        cycle = found if isinstance(found, Attractor) else found.saddle
        if not cycle or cycle.kind >= TORUS:
            self.work_left -= work
        elif not candidate.settled:
            enough = min(arrival, 14 / -cycle.li) if cycle.li < 0 else arrival
            self.time_to_settle = max(self.time_to_settle, enough)
        return found

    def examine_in_turn(self, seeds: list[End]) -> Task[None]:
        """Each of the seeds that still move may be on what the one before has found."""
        waiting = [x for x in seeds if not (x.settled or x.is_lost)]
        while waiting and self.work_left >= 0:
            if not self._is_known(candidate := waiting.pop(0)):
                found = yield from self.examine(candidate)
                self.learn([found])
                if not isinstance(found, Attractor):
                    del waiting[1:]  # The others are most likely in the same transient.

    def _add_cycles(self, found: list[Attractor], attract: bool) -> None:
        own = distinct(self.space, [x.states for x in found], [x.reach for x in found])
        new = [found[i] for i in own]
        self._claim_for_cycles(new, len(self.attractors) if attract else None)
        self.cycles += new
        if attract:
            self.attractors += new
        else:
            self.saddles += len(new)

    def learn(self, findings: list[Finding]) -> None:
        """These were examined side by side, so several may be the same."""
        before = len(self.attractors)
        known = len(self.cycles)
        attractors = [x for x in findings if isinstance(x, Attractor)]
        refuted = [x for x in findings if not isinstance(x, Attractor)]
        saddles = [x.saddle for x in refuted if x.saddle]
        self._add_cycles([x for x in attractors if x.kind < TORUS], attract=True)
        self._add_cycles([x for x in saddles if x.kind < TORUS], attract=False)
        if len(self.cycles) > known:
            self.index = CycleIndex(self.space, self.cycles)
        for found in (x for x in attractors if x.kind >= TORUS):
            if not any(x.covers(found) for x in self.wide_sets):
                self._claim_for_wide_set(found, len(self.attractors))
                self.attractors.append(found)
                self.wide_sets.append(found)
        self.wide_sets += [x for x in saddles if x.kind >= TORUS]
        for failure in refuted:
            self.has_family |= failure.is_in_family
            self.lifetime = max(self.lifetime, failure.lifetime)
            self.time_to_settle = max(self.time_to_settle, failure.time_to_settle)
        if gain := len(self.attractors) - before:
            self.idle_rounds = 0
            self.seed_count = int(np.clip(2 * gain, self.prober.lanes, _MOST_SEEDS))

    def test_for_family(self) -> Task[None]:
        """A conserved quantity gives each of its values a torus or a chaotic set. That misleads
        only where several are listed."""
        found = [x for x in self.attractors if x.kind >= TORUS]
        if len(found) > 1:
            self.lists_family = yield from self.examiner.is_in_family(found[len(found) // 2])

    def _estimate_times(self) -> None:
        """The seeds tell the times best, as they stop when they arrive. Their transient is chaotic
        if the vectors have grown by far more than the passage of a saddle explains."""
        if len(self.arrivals) >= 3 and (self.lifetime or len(self.arrivals) == len(self.growths)):
            is_chaotic = self.lifetime or np.median(self.growths) > 5
            self.lifetime = self.seed_time / len(self.arrivals) if is_chaotic else 0.0
            self.time_to_settle = 1.5 * max(self.arrivals)
        elif len(self.arrivals) >= max(3, len(self.growths) / 2):
            # A probe does not stop when it arrives, so its time may be far more than is needed.
            enough = max(1.5 * max(self.arrivals), 5 * self.seed_time / len(self.arrivals))
            self.time_to_settle = min(self.time_to_settle or enough, enough)
        elif not self.time_to_settle:
            self.time_to_settle = 1.5 * max(self.arrivals, default=0.0)
        self.time_to_settle = max(self.time_to_settle, 5 * self.lifetime)

    def finish(self) -> None:
        self._estimate_times()
        # A chaotic orbit may have stopped beside one of its attractor's unstable cycles.
        settled = self.ends.settled[self.cells]
        strays = np.flatnonzero((self.labels < 0) & (settled == Settled.ON_CYCLE))
        for number, found in enumerate(self.attractors):
            if found.kind == CHAOTIC and len(strays):
                gaps = found.space.distances(found.tree, self.ends.points[self.cells[strays]])
                self.labels[strays[gaps.max(axis=1) <= SAME_SPREAD * found.spacing]] = number
        if self.saddles:
            self.stuck = int(((self.labels < 0) & self.has_stopped).sum())
        # The trees of many sets would fill the memory, and only the points are of use from here on.
        self.attractors = [
            x._replace(tree=None, states=x.states[:STORED_POINTS].copy()) for x in self.attractors
        ]
        self.cycles = []
        self.wide_sets = []
        self.index = CycleIndex(self.space, [])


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


def _sizes(prober: Prober, ends: Ends, cells: np.ndarray) -> np.ndarray:
    """Return the range that each component usually covers. Most cells may keep one tiny, and then
    that range would ask for more digits than the other cells have settled to."""
    usual = np.median(ends.sizes[cells[:: len(cells) // 1000 + 1]], axis=0)
    if not prober.job.settings.rules.tests_labels:
        return np.asarray(usual)
    stopped = cells[ends.settled[cells] > 0]
    reached = np.minimum(ends.sizes[stopped], abs(ends.states[stopped])).max(axis=0, initial=0.0)
    return np.asarray(np.fmax(usual, _LEAST_SHARE * reached))


def _searches(
    prober: Prober, ends: Ends, sets: list[tuple[np.ndarray, np.ndarray]]
) -> list[Search]:
    """Look at a few cells of all sets, for the model's symmetries and the cost of its orbits."""
    system = prober.system
    angles = [index for index, _ in system.periods]
    spaces = [Space(own, _sizes(prober, ends, cells), angles) for own, cells in sets]
    cells = np.concatenate([cells for _, cells in sets])
    owners = np.repeat(np.arange(len(sets)), [len(cells) for _, cells in sets])
    moving = np.flatnonzero(ends.settled[cells] == 0)
    sample = _spread(moving if len(moving) else np.arange(len(cells)), _MEASURED_CELLS)
    times = abs(ends.times[cells[sample]] - prober.t_start)
    prober.measure(
        [(spaces[owners[i]], ends.states[cells[i]], time) for i, time in zip(sample, times)]
    )
    sample = np.resize(_spread(np.arange(len(cells)), symmetry.SAMPLES), symmetry.SAMPLES)
    parameters = np.array([spaces[owner].parameters for owner in owners[sample]])
    some = Cells(ends.states[cells[sample]].T, parameters.T)
    symmetries = symmetry.symmetries_of(system, some, spaces[0].sizes, ends.times[cells[sample]])
    return [
        Search(prober, ends, space._replace(symmetries=symmetries), cells)
        for space, (_, cells) in zip(spaces, sets)
    ]


def _round(prober: Prober, searches: list[Search]) -> list[Search]:
    """Return the searches that go on."""
    seeds = dict(zip(searches, prober.carry_out([x.sow() for x in searches])))
    active = [x for x in searches if seeds[x]]
    tasks = {x: list(map(x.examine, x.settled_candidates(seeds[x]))) for x in active}
    findings = iter(prober.carry_out([task for own in tasks.values() for task in own]))
    for search, own in tasks.items():
        search.learn([next(findings) for _ in own])
    prober.carry_out([x.examine_in_turn(seeds[x]) for x in active])
    return active


@np.errstate(all="ignore")
def find_attractors(
    prober: Prober, ends: Ends, sets: list[tuple[np.ndarray, np.ndarray]]
) -> list[Search]:
    """`sets` holds each set of parameters with its cells. Many share the lanes in each round."""
    searches = _searches(prober, ends, sets) if sets else []
    for first in range(0, len(searches), _SETS_AT_ONCE):
        active = batch = searches[first : first + _SETS_AT_ONCE]
        _mark_volume_keepers(prober.system, batch, ends)
        while active:
            active = _round(prober, active)
        prober.carry_out([x.test_for_family() for x in batch])
        for search in batch:
            search.finish()
    return searches
