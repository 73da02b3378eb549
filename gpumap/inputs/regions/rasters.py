"""The space in which regions are sought, and rasters of points in it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

IsAllowed = Callable[[np.ndarray], np.ndarray]
"""Takes points, with one row a dimension."""
DECADES = (-24, 28)
"""Regions may have any size between these powers of ten."""
ENDLESS = 1e4
"""A region that reaches this many times beyond its first size is taken to have no end."""
MOST_ROUNDS = 40
_MOST_ALONG_ONE, _FEWEST_ALONG_ONE = 2000, 7


class Dimension(NamedTuple):
    """An axis whose reach is sought has no `points`."""

    near: float | None = None
    period: float = math.inf
    points: np.ndarray | None = None

    @property
    def centre(self) -> float:
        return self.near or 0.0

    @property
    def walls(self) -> tuple[float, float]:
        return self.centre - self.period / 2, self.centre + self.period / 2

    def ladder(self, count: int) -> np.ndarray:
        """Return about so many points, which cover all its sizes."""
        if self.points is not None:
            return _some(self.points, count)
        if math.isfinite(self.period):
            return np.linspace(*self.walls, count | 1)
        steps = np.logspace(*DECADES, count // 2)
        around = np.concatenate([-steps, [0], steps])
        return np.union1d(around, self.centre + around)  # Barriers are thinnest around zero.


def _some(points: np.ndarray, count: int) -> np.ndarray:
    return np.sort(points)[np.unique(np.linspace(0, len(points) - 1, count).round().astype(int))]


def nearest_places(line: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((line[1:] + line[:-1]) / 2, values)


def sampled(is_allowed: IsAllowed, lines: Sequence[np.ndarray]) -> np.ndarray:
    mesh = np.array(np.meshgrid(*lines, indexing="ij"))
    return is_allowed(mesh.reshape(len(lines), -1)).reshape(mesh.shape[1:])


class Space:
    def __init__(self, dimensions: Sequence[Dimension]) -> None:
        """The sought dimensions come first."""
        self._dimensions = dimensions
        self.sought = [x for x in dimensions if x.points is None]
        self.walls = np.array([x.walls for x in self.sought])

    def count(self, points: int) -> int:
        """Return how many lie along each dimension of a raster of about so many points."""
        count = round(points ** (1 / len(self._dimensions)))
        return int(min(max(count, _FEWEST_ALONG_ONE), _MOST_ALONG_ONE))

    def raster(self, box: np.ndarray, points: int) -> list[np.ndarray]:
        count = self.count(points)
        others = [_some(x.points, count) for x in self._dimensions if x.points is not None]
        return [np.linspace(low, high, count) for low, high in box] + others
