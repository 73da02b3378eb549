"""Groups a finished run's cells by their attractors.

Each cell is known by its last few crossings. A few cells are followed much further, on the CPU, to
find the attractors and to test that they attract and hold their orbits (`candidates.py`). Every
cell then gets the label of the attractor on which its crossings lie (`search.py`). The work on a
cell is one look-up in a k-d tree, so it grows in proportion to the grid.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from gpumap.advancing.stages import GoOn
from gpumap.formula.system import Cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays
from gpumap.observers.attractors.report import PACE, POINTS, SETTLED, SIZES
from gpumap.observers.attractors.table import LOST, NOT_SETTLED, SEARCH, TABLE
from gpumap.results.writer import Conclusion
from gpumap.running.attractors.probes import Prober
from gpumap.running.attractors.search import Ends, Search, find_attractors
from gpumap.running.attractors.sets import Attractor
from gpumap.running.attractors.symmetry import Symmetries
from gpumap.status import Status

NEEDED = ("status", "final_state", "t_end", POINTS, SIZES, SETTLED, PACE)
_MOST_STORED_NUMBERS = 10**7
_MOST_SUCCESSORS = 12
_BLOCK = 2**16


def _parameter_sets(parameters: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct sets of parameters as rows, and which of them each cell has."""
    rows = []
    numbers = []
    count = 0
    for block in parameters:
        if (block == block[:, :1]).all():
            own = block[:, :1].T
            places = np.zeros(block.shape[1], int)
        else:
            own, places = np.unique(block.T, axis=0, return_inverse=True)
        rows.append(own)
        numbers.append(places.ravel() + count)
        count += len(own)
    padded = np.pad(np.concatenate(rows), [(0, 0), (0, 1)])  # A model may have no parameters.
    sets, merged = np.unique(padded, axis=0, return_inverse=True)
    return sets[:, :-1], merged.ravel()[np.concatenate(numbers)]


def _search(
    run: Run, arrays: Arrays, parameters: Iterator[np.ndarray], go_on: GoOn
) -> tuple[list[Search], np.ndarray]:
    """Return the search of each set of parameters, and the sets."""
    sets, set_of_cell = _parameter_sets(parameters)
    cells = np.flatnonzero(arrays["status"] == Status.COMPLETED)
    # The search goes by this order, which is the same however the grid lists its cells.
    keys = (arrays["t_end"][cells], *arrays["final_state"][cells].T[::-1], set_of_cell[cells])
    cells = cells[np.lexsort(keys)]
    numbers, firsts = np.unique(set_of_cell[cells], return_index=True)
    ends = Ends(*(arrays[x] for x in ("final_state", "t_end", POINTS, SIZES, SETTLED, PACE)))
    members = [(sets[x], own) for x, own in zip(numbers, np.split(cells, firsts[1:]))]
    return find_attractors(Prober(run, len(members), len(cells), go_on), ends, members), sets


def _numbered(
    searches: list[Search], status: np.ndarray
) -> tuple[np.ndarray, list[tuple[Search, Attractor, int]]]:
    """Return the cells' labels, and the attractors with their counts of cells, largest first. Equal
    basins stand in the order of their first cells."""
    labels = np.where(status == Status.COMPLETED, NOT_SETTLED, LOST).astype(np.int32)
    basins = []
    for search in searches:
        order = np.argsort(search.labels, kind="stable")
        firsts = np.searchsorted(search.labels[order], np.arange(len(search.attractors)))
        members = np.split(search.cells[order], firsts)[1:]
        basins += [(x, search, found) for x, found in zip(members, search.attractors) if len(x)]
    basins.sort(key=lambda basin: (-len(basin[0]), basin[0].min()))
    for number, (cells, _, _) in enumerate(basins):
        labels[cells] = number
    return labels, [(search, attractor, len(cells)) for cells, search, attractor in basins]


def _near_pairs(
    rows: list[tuple[Search, Attractor, int]], earlier: list[int], later: list[int]
) -> list[tuple[float, int, int]]:
    """Return the distances of the attractors' centres with their numbers, nearest first."""
    space = rows[later[0]][0].space
    old, new = (
        [space.place(rows[x][1].states).mean(axis=0) for x in own] for own in (earlier, later)
    )
    ranks = list(range(1, min(len(later), _MOST_SUCCESSORS) + 1))
    distances, places = KDTree(new).query(old, ranks)
    return sorted(
        (distances[i, k], earlier[i], later[places[i, k]]) for i, k in np.argwhere(distances < 0.2)
    )


def _branches(rows: list[tuple[Search, Attractor, int]]) -> np.ndarray:
    """Follow the attractors from each set of parameters to the next, by the centres of their
    points. A branch ends where its attractor has no successor within a fifth of the orbits'
    range."""
    by_search: dict[tuple[float, ...], list[int]] = {}
    for number, (search, _, _) in enumerate(rows):
        by_search.setdefault(tuple(search.space.parameters), []).append(number)
    branches = np.full(len(rows), -1)
    earlier = list[int]()
    for _, numbers in sorted(by_search.items()):
        continued = set[int]()
        for _, old, new in _near_pairs(rows, earlier, numbers) if earlier else ():
            if branches[new] < 0 and old not in continued:
                branches[new] = branches[old]
                continued.add(old)
        for new in (x for x in numbers if branches[x] < 0):
            branches[new] = new
        earlier = numbers
    # The branches with the most cells come first, and so get the colours.
    totals = np.bincount(branches, [count for _, _, count in rows])
    return np.argsort(np.argsort(-totals, kind="stable"))[branches]


def _table(
    rows: list[tuple[Search, Attractor, int]], allowed: int, size: int, parameters: int
) -> Arrays:
    longest = max((len(attractor.states) for _, attractor, _ in rows), default=1)
    most = max(min(longest, _MOST_STORED_NUMBERS // (size * len(rows) + 1)), 1)
    points = np.full((len(rows), most, size), np.nan)
    for own, (_, attractor, _) in zip(points, rows):
        own[: len(attractor.states)] = attractor.states[:most]
    columns = {
        "share": [count / allowed for _, _, count in rows],
        **{
            x: [getattr(attractor, x) for _, attractor, _ in rows] for x in ("kind", "period", "li")
        },
        "branch": _branches(rows) if rows else [],
    }
    return {
        **{name: np.array(column, float)[:, None] for name, column in columns.items()},
        "points": points.reshape(len(rows), most * size),
        "sizes": np.reshape([x.space.sizes for x, _, _ in rows], (len(rows), size)),
        "parameters": np.reshape([x.space.parameters for x, _, _ in rows], (len(rows), parameters)),
    }


def _report(searches: list[Search], sets: int, duration: float, size: int) -> Arrays:
    waiting = [x for x in searches if x.wandering and x.work_left >= 0]
    facts = {
        "parameter_sets": sets,
        "without_friction": sum(len(x.cells) for x in searches if x.keeps_volume),
        "on_saddles": sum(x.stuck for x in searches if not x.has_family),
        "in_families": sum(x.stuck for x in searches if x.has_family),
        "listed_families": sum(x.lists_family for x in searches),
        "unexamined": sum(x.wandering for x in searches if x.work_left < 0),
        "wandering": sum(x.wandering for x in waiting),
        "lifetime": np.median([x.lifetime for x in waiting] or [0]),
        "time_to_settle": max(np.median([x.time_to_settle for x in waiting] or [0]), 3 * duration),
    }
    symmetries = searches[0].space.symmetries if searches else Symmetries()
    return {
        **{name: np.full((1, 1), value, float) for name, value in facts.items()},
        "symmetric": symmetries.moved(size)[None].astype(float),
    }


def labels_of(run: Run, arrays: Arrays, cells: Cells) -> np.ndarray:
    """Group some cells that were computed without a journal."""
    searches, _ = _search(run, arrays, iter([cells.parameters]), lambda: True)
    return _numbered(searches, arrays["status"])[0]


def conclude(run: Run, arrays: Arrays, go_on: GoOn) -> Conclusion:
    """`arrays` holds what is `NEEDED` of all cells."""
    status = arrays["status"]
    count = len(arrays["status"])
    blocks = (np.arange(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK))
    common = np.array(list(run.system.parameters.values()))[:, None]

    def parameters_of(block: np.ndarray) -> np.ndarray:
        """Cells that differ only in what their outputs are told have the same attractors."""
        found = np.repeat(common, len(block), axis=1)
        if run.grid.swept:
            count = run.system.model_parameter_count
            found[:count] = run.grid.cells(block).parameters[:count]
        return found

    parameters = map(parameters_of, blocks)
    searches, sets = _search(run, arrays, parameters, go_on)
    labels, rows = _numbered(searches, status)
    tables = {
        TABLE: _table(
            rows, int((status != Status.FORBIDDEN).sum()), run.system.size, sets.shape[1]
        ),
        SEARCH: _report(
            searches, len(sets), abs(run.settings.t_max - run.settings.t_start), run.system.size
        ),
    }
    return Conclusion({Job.of(run).own_name("attractor"): labels}, tables)
