"""The sets on which orbits end, and how near an orbit is to them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpumap.observers.attractors.table import POINT, TORUS
from gpumap.running.attractors.probes import End
from gpumap.running.attractors.space import Space

SAME_SPREAD = 4.0
"""Two orbits fill one set if their points are usually within this many times the set's spacing."""


class Attractor(NamedTuple):
    kind: int
    period: int
    li: float
    states: np.ndarray
    space: Space
    reach: float
    """Cells within this distance of its points belong to it."""
    spacing: float = 0.0
    """The usual distance of another of its orbits from its points."""
    tree: KDTree | None = None
    """Only a torus or a chaotic set has one of its own."""
    end: End | None = None
    """An orbit on such a set, without its crossings."""

    @property
    def is_rest(self) -> bool:
        """A flow's point has no crossings, so the orbits' last states are compared with it."""
        return self.kind == POINT and not self.period

    def distance(self, end: End) -> float:
        """Return the usual distance of an orbit's last crossings from a torus or a chaotic set."""
        if end.is_lost or not len(end.points):
            return math.inf
        return float(np.median(self.space.distances(self.tree, end.points[-64:])))

    @property
    def limit(self) -> float:
        """An orbit that is usually this near to a torus or a chaotic set is on it."""
        return self.reach if self.kind == TORUS else SAME_SPREAD * self.spacing

    def holds(self, end: End) -> bool:
        return self.distance(end) <= self.limit

    def covers(self, other: "Attractor") -> bool:
        distances = self.space.distances(self.tree, other.states[-64:])
        return bool(np.median(distances) <= self.limit)


class CycleIndex:
    """Many points and cycles in two trees, so that a look-up does not grow with their number."""

    def __init__(self, space: Space, cycles: list[Attractor]) -> None:
        self._space = space
        self.reaches = np.array([x.reach for x in cycles] or [0.0])
        self._trees = {}
        for is_rest in {x.is_rest for x in cycles}:
            numbers = [i for i, x in enumerate(cycles) if x.is_rest == is_rest]
            states = [cycles[i].states for i in numbers]
            owners = np.repeat(numbers, [len(x) for x in states])
            self._trees[is_rest] = space.tree(np.concatenate(states)), owners

    def nearest(self, states: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance of each orbit from the nearest one, and its number. The orbits are
        given by their last states and their last crossings."""
        least = np.full(len(states), np.inf)
        numbers = np.zeros(len(states), int)
        for is_rest, (tree, owners) in sorted(self._trees.items()):
            distances, places = self._space.nearest(tree, states if is_rest else points)
            numbers = np.where(distances < least, owners[places], numbers)
            least = np.minimum(distances, least)
        return least, numbers

    def distances(self, ends: list[End]) -> tuple[np.ndarray, np.ndarray]:
        """Do as `nearest`. A lost orbit is infinitely far."""
        states = np.array([x.state for x in ends])
        points = np.array([x.points[-1] if len(x.points) else x.state * np.nan for x in ends])
        distances, numbers = self.nearest(states, points)
        return np.where([x.is_lost for x in ends], np.inf, distances), numbers

    def holds(self, ends: list[End]) -> np.ndarray:
        distances, numbers = self.distances(ends)
        return np.asarray(distances <= self.reaches[numbers])


def distinct(space: Space, groups: list[np.ndarray], radii: list[float]) -> list[int]:
    """Return the numbers of the groups of states whose last one is near no earlier group."""
    if len(groups) < 2:
        return list(range(len(groups)))
    owners = np.repeat(np.arange(len(groups)), [len(x) for x in groups])
    lasts = space.place(np.array([x[-1] for x in groups]))
    near = space.tree(np.concatenate(groups)).query_ball_point(lasts, radii)
    return [number for number, places in enumerate(near) if owners[places].min() == number]
