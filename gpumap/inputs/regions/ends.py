"""Refines how far a region reaches, from a raster's guess to about ten digits."""

import math
from collections.abc import Iterator

import numpy as np

from gpumap.inputs.regions.rasters import ENDLESS, MOST_ROUNDS, IsAllowed, Space, sampled

_SMALL_RASTER_POINTS, _MOST_TIPS = 400, 4
_DIGITS = 1e-11
_MOVES = np.logspace(-13, 5, 500)
"""The distances at which a climb looks around, in units of the region's size."""


def _tips(inside: np.ndarray, axis: int, side: int) -> Iterator[np.ndarray]:
    """Yield the separate parts of a region that reach about farthest to one side."""
    from scipy import ndimage

    places = np.indices(inside.shape, sparse=True)[axis] * side
    is_far = inside & (places >= np.where(inside, places, -np.inf).max() - 1)
    labels, count = ndimage.label(is_far, np.ones([3] * inside.ndim))
    return (labels == label for label in range(1, min(count, _MOST_TIPS) + 1))


class Ends:
    def __init__(self, space: Space, is_inside: IsAllowed, lines: list[np.ndarray]) -> None:
        """`lines` are those of a raster around the region."""
        self._space = space
        self._is_inside = is_inside
        self._lines = lines

    def spans(self, inside: np.ndarray) -> np.ndarray:
        """`inside` marks the region's points on that raster."""

        def end(axis: int, side: int) -> float:
            return side * max(self._reach(tip, axis, side) for tip in _tips(inside, axis, side))

        return np.array([[end(axis, -1), end(axis, 1)] for axis in range(len(self._space.sought))])

    def _reach(self, inside: np.ndarray, axis: int, side: int) -> float:
        """Follow a tip by ever smaller rasters. Returns its last allowed value, times `side`."""
        lines, size = self._lines, np.ptp(self._lines[axis])
        point = np.zeros(len(lines))
        best = first = (side * lines[axis][np.nonzero(inside)[axis]]).max()
        for _ in range(MOST_ROUNDS):
            places = np.array(np.nonzero(inside))
            if not places.size:
                break
            last = places[axis].max() if side > 0 else places[axis].min()
            tip = places[:, places[axis] == last]
            if side * lines[axis][last] >= best:
                best = side * lines[axis][last]
                point = np.array([x[i] for x, i in zip(lines, tip[:, tip.shape[1] // 2])])
            if best - first > ENDLESS * size:
                return math.inf
            tip = tip[: len(self._space.sought)]
            steps = np.array([[np.diff(x).max()] for x in lines[: len(tip)]])
            if steps[axis, 0] < _DIGITS * size:
                break
            box = np.array([x[[own.min(), own.max()]] for x, own in zip(lines, tip)])
            margins = 1.5 * steps * [-1, 1]
            at_ends = np.column_stack([tip.min(axis=1) == 0, tip.max(axis=1) == len(lines[0]) - 1])
            margins *= np.where(at_ends, len(lines[0]) / 3, 1)  # A curved tip leaves sideways.
            if last == (len(lines[axis]) - 1 if side > 0 else 0):  # It goes on beyond this raster.
                margins[axis, int(side > 0)] = 4 * side * np.ptp(lines[axis])
            box = (box + margins).clip(self._space.walls[:, :1], self._space.walls[:, 1:])
            if best == side * self._space.walls[axis, int(side > 0)]:
                break
            lines = self._space.raster(box, _SMALL_RASTER_POINTS)
            inside = sampled(self._is_inside, lines)
        return self._climbed(point, axis, side)

    def _way_out(self, point: np.ndarray, axis: int) -> np.ndarray:
        """Return about how far the point can move down and up this axis within the region."""
        moves = np.ptp(self._lines[axis]) * np.outer([-1, 1], _MOVES)
        points = point[:, None].repeat(moves.size, axis=1)
        points[axis] = (point[axis] + moves.ravel()).clip(*self._space.walls[axis])
        is_inside = self._is_inside(points).reshape(moves.shape)
        ways = (points[axis] - point[axis]).reshape(moves.shape)
        counts = np.logical_and.accumulate(is_inside, axis=1).sum(axis=1)
        return np.where(counts > 0, ways[[0, 1], counts - 1], 0.0)

    def _climbed(self, point: np.ndarray, axis: int, side: int) -> float:
        """Go on up a spike that is too thin for the rasters, keeping to its middle."""
        size, first = np.ptp(self._lines[axis]), point[axis]
        for _ in range(4 * MOST_ROUNDS):
            for other in (x for x in range(len(self._space.sought)) if x != axis):
                moved = point.copy()
                moved[other] += self._way_out(point, other).mean()
                point = moved if self._is_inside(moved[:, None])[0] else point
            gain = self._way_out(point, axis)[int(side > 0)]
            point[axis] += gain
            if abs(point[axis] - first) > ENDLESS * size:
                return math.inf
            if abs(gain) < _DIGITS * size:
                break
        return float(side * point[axis])
