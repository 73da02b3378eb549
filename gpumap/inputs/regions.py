"""Finds the connected regions in which a test holds, and how far each reaches along some axes.

Nothing is known of their size or place. So scans over many decades give seeds, a raster around
each seed grows until it holds the whole region, and smaller ones then follow its farthest points.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

IsAllowed = Callable[[np.ndarray], np.ndarray]
"""Takes points, with one row a dimension."""

_RASTER_POINTS, _SMALL_RASTER_POINTS = 40_000, 400
_MOST_ALONG_ONE, _FEWEST_ALONG_ONE = 2000, 7
_LEAST_DECADE, _MOST_DECADE, _SCAN_POINTS_IN_DECADE = -24, 28, 150
_OFF_AXIS = 0.0137
"""Rasters are shifted by this share, so that they do not lie on a line of symmetry."""
_MOST_ROUNDS, _GENTLE_ROUNDS = 40, 10
"""A raster grows slowly at first, as a coarse one would break a thin ring."""
_ENDLESS = 1e4
"""A region that reaches this many times beyond its first size is taken to have no end."""
_DIGITS = 1e-11
_MOST_SEEDS, _SAMPLES = 8, 300
_CRUMB, _THICK = 0.01, 0.8
"""These are shares of a region's points."""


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
        steps = np.logspace(_LEAST_DECADE, _MOST_DECADE, count // 2)
        return np.unique(self.centre + np.concatenate([-steps, [0], steps]))


def _some(points: np.ndarray, count: int) -> np.ndarray:
    return np.sort(points)[np.unique(np.linspace(0, len(points) - 1, count).round().astype(int))]


def _nearest(line: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((line[1:] + line[:-1]) / 2, values)


def _sampled(is_allowed: IsAllowed, lines: Sequence[np.ndarray]) -> np.ndarray:
    mesh = np.array(np.meshgrid(*lines, indexing="ij"))
    return is_allowed(mesh.reshape(len(lines), -1)).reshape(mesh.shape[1:])


class Region(NamedTuple):
    spans: np.ndarray
    """The least and the greatest value in each sought dimension. An open side is infinite."""
    lines: list[np.ndarray]
    territory: np.ndarray
    """Whether each point of the raster over `lines` is nearer to it than to any other region."""
    samples: np.ndarray
    """Some of its points, with one row a sought dimension. The first lies well inside."""

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.spans).all())

    def owns(self, points: np.ndarray) -> np.ndarray:
        """Whether these points, if they are allowed, belong to it."""
        return np.asarray(self.territory[tuple(map(_nearest, self.lines, points))])

    def holds(self, point: np.ndarray) -> bool:
        own = point[: len(self.spans)]
        is_within = ((self.spans[:, 0] <= own) & (own <= self.spans[:, 1])).all()
        return bool(is_within and self.owns(point[:, None])[0])


class _Seed(NamedTuple):
    point: np.ndarray
    box: np.ndarray
    """A first guess of the region's spans."""


class Search:
    def __init__(self, is_allowed: IsAllowed, dimensions: Sequence[Dimension]) -> None:
        """The sought dimensions come first."""
        self._is_allowed = is_allowed
        self._dimensions = dimensions
        self._sought = [x for x in dimensions if x.points is None]
        self._walls = np.array([x.walls for x in self._sought])

    def _count(self, points: int) -> int:
        count = round(points ** (1 / len(self._dimensions)))
        return min(max(count, _FEWEST_ALONG_ONE), _MOST_ALONG_ONE)

    def _stretches(self, point: np.ndarray, axis: int) -> np.ndarray:
        """Scan the line through the point. Returns a row for each allowed stretch: a forbidden
        value before it, an allowed one, and a forbidden one after it."""
        line = self._sought[axis].ladder(
            2 * _SCAN_POINTS_IN_DECADE * (_MOST_DECADE - _LEAST_DECADE)
        )
        line = np.union1d(line, point[axis])
        points = point[:, None].repeat(len(line), axis=1)
        points[axis] = line
        changes = np.flatnonzero(np.diff(self._is_allowed(points), prepend=False, append=False))
        if not len(changes):
            return np.empty((0, 3))
        first, after = changes[::2], changes[1::2]
        beyond = (-np.inf, np.inf) if np.isinf(self._walls[axis, 0]) else self._walls[axis]
        padded = np.concatenate([beyond[:1], line, beyond[1:]])
        ends = np.array([padded[first], padded[after + 1]]) - point[axis]
        # An open stretch is entered about as far as its one end is away.
        reach = 2 * np.where(np.isfinite(ends), ends, 0).sum(axis=0) * np.isinf(ends).any(axis=0)
        middles = point[axis] + np.where(np.isfinite(ends).all(axis=0), ends.mean(axis=0), reach)
        inside = _nearest(line, middles).clip(first, after - 1)
        # A single forbidden point, such as a pole, parts nothing.
        is_joined = first[1:] - after[:-1] == 1
        is_joined &= line[after[:-1]] == self._sought[axis].centre
        starts, stops = np.append(True, ~is_joined), np.append(~is_joined, True)
        return np.column_stack(
            [padded[first][starts], line[inside][starts], padded[after + 1][stops]]
        )

    def _seed_at(self, point: np.ndarray) -> _Seed:
        """Move the point to the middle of its stretch along each axis in turn."""
        point, box = point.copy(), np.empty((len(self._sought), 2))
        for axis in range(len(self._sought)):
            stretches = self._stretches(point, axis)
            own = np.searchsorted(stretches[:, 0], point[axis], "right") - 1
            box[axis] = stretches[own, ::2]
            if np.isfinite(box[axis]).all():
                point[axis] = stretches[own, 1]
        return _Seed(point, box)

    def _starts(self) -> Iterator[np.ndarray]:
        """Yield allowed points, about in the order of their distance from the centre."""
        centre = np.array(
            [x.centre if x.points is None else np.median(x.points) for x in self._dimensions]
        )
        if self._is_allowed(centre[:, None])[0]:
            yield centre
        for axis in range(len(self._sought)):
            stretches = self._stretches(centre, axis)
            gaps = np.maximum(stretches[:, 0] - centre[axis], centre[axis] - stretches[:, 2])
            for inside in stretches[np.argsort(gaps)[:_MOST_SEEDS], 1]:
                yield np.where(np.arange(len(centre)) == axis, inside, centre)

    def _starts_off_the_axes(self) -> Iterator[np.ndarray]:
        lines = [x.ladder(self._count(25 * _RASTER_POINTS)) for x in self._dimensions]
        places = np.nonzero(_sampled(self._is_allowed, lines))
        points = np.array([line[own] for line, own in zip(lines, places)]).T
        offsets = abs(points[:, : len(self._sought)] - [x.centre for x in self._sought])
        yield from points[np.argsort(offsets.max(axis=1, initial=0))[:: len(points) // 64 + 1]]

    def _raster(self, box: np.ndarray, points: int) -> list[np.ndarray]:
        count = self._count(points)
        others = [_some(x.points, count) for x in self._dimensions if x.points is not None]
        return [np.linspace(low, high, count) for low, high in box] + others

    def _territory(self, allowed: np.ndarray, members: tuple[np.ndarray, ...]) -> np.ndarray:
        """A neck that is narrower than the raster's mesh counts as closed. So a region stays
        bounded up to the very energy at which it opens."""
        from scipy import ndimage  # It is slow to import.

        along_sought = np.ones([3 if x.points is None else 1 for x in self._dimensions])
        all_around = np.ones([3] * allowed.ndim)
        labels, _ = ndimage.label(allowed, all_around)
        cores, count = ndimage.label(ndimage.binary_erosion(allowed, along_sought), all_around)
        sizes = np.bincount(labels.ravel())
        # A pointed tip leaves crumbs of a core, and a thin region hardly any.
        cores[np.bincount(cores.ravel())[cores] < _CRUMB * sizes[labels]] = 0
        is_thin = np.bincount(labels[cores > 0], minlength=len(sizes)) < _THICK * sizes
        cores = np.where(allowed & is_thin[labels], count + labels, cores)
        nearest = cores[tuple(ndimage.distance_transform_edt(cores == 0, None, False, True))]
        return np.isin(nearest, nearest[members])

    def _grown(self, seed: _Seed) -> Region:
        own = seed.point[: len(self._sought), None]
        finite = np.where(np.isfinite(seed.box), abs(seed.box - own), 0).max(axis=1, keepdims=True)
        sizes = np.where(finite > 0, finite, np.maximum(abs(own), 1))
        box = np.where(np.isfinite(seed.box), seed.box, own + sizes * [-1, 1])
        box = box + np.diff(box) * [-0.1 - _OFF_AXIS, 0.1]
        # What a finer raster has shown to be connected stays so on a coarser one.
        members = seed.point[:, None]
        for rounds in range(_MOST_ROUNDS):
            box = box.clip(self._walls[:, :1], self._walls[:, 1:])
            lines = self._raster(box, _RASTER_POINTS)
            allowed = _sampled(self._is_allowed, lines)
            known = tuple(map(_nearest, lines, members))
            allowed[known] = True
            territory = self._territory(allowed, known)
            places = np.array(np.nonzero(allowed & territory))
            at_ends = places[: len(box), None] == np.array([[0], [len(lines[0]) - 1]])
            touches = at_ends.any(axis=2)
            at_rim = places[:, at_ends.any(axis=(0, 1))]
            members = np.hstack([seed.point[:, None], [x[own] for x, own in zip(lines, at_rim)]])
            touches &= box != self._walls
            if not touches.any() or (np.diff(box) > _ENDLESS * sizes).any():
                break
            box = box + touches * np.diff(box) * [-0.7, 0.7] * (1 if rounds < _GENTLE_ROUNDS else 4)
        some = places[:, :: places.shape[1] // _SAMPLES + 1]
        samples = np.hstack([own, [x[i] for x, i in zip(lines[: len(box)], some)]])
        region = Region(np.where(touches, [-np.inf, np.inf], box), lines, territory, samples)
        if not region.is_bounded:
            return region
        spans = [
            [self._farthest(region, allowed & territory, axis, side) for side in (-1, 1)]
            for axis in range(len(box))
        ]
        return region._replace(spans=np.array(spans))

    def _farthest(self, region: Region, inside: np.ndarray, axis: int, side: int) -> float:
        """Return the last allowed value, by ever smaller rasters around the farthest points."""
        lines, size = region.lines, np.ptp(region.lines[axis])
        best = first = (side * lines[axis][np.nonzero(inside)[axis]]).max()
        for _ in range(_MOST_ROUNDS):
            places = np.array(np.nonzero(inside))[: len(self._sought)]
            if not places.size:
                break
            last = places[axis].max() if side > 0 else places[axis].min()
            best = max(best, side * lines[axis][last])
            if best - first > _ENDLESS * size:
                return side * math.inf
            tip = places[:, places[axis] == last]
            steps = np.array([[x[1] - x[0]] for x in lines[: len(tip)]])
            if steps[axis, 0] < _DIGITS * size:
                break
            box = np.array([x[[own.min(), own.max()]] for x, own in zip(lines, tip)])
            margins = 1.5 * steps * [-1, 1]
            if last == (len(lines[axis]) - 1 if side > 0 else 0):  # It goes on beyond this raster.
                margins[axis, int(side > 0)] = 4 * side * np.ptp(lines[axis])
            box = (box + margins).clip(self._walls[:, :1], self._walls[:, 1:])
            if best == side * self._walls[axis, int(side > 0)]:
                break
            lines = self._raster(box, _SMALL_RASTER_POINTS)
            inside = _sampled(lambda x: self._is_allowed(x) & region.owns(x), lines)
        return float(side * best)

    def regions(self) -> Iterator[Region]:
        """Yield distinct regions. Those that cross the axes through the centre come first, and
        others are sought only if none of those is bounded."""
        found: list[Region] = []
        for starts in (self._starts, self._starts_off_the_axes):
            if any(x.is_bounded for x in found) or (found and len(self._dimensions) == 1):
                return
            before = len(found)
            for point in starts():
                if len(found) - before < _MOST_SEEDS and not any(x.holds(point) for x in found):
                    seed = self._seed_at(point)
                    if not any(x.holds(seed.point) for x in found):
                        found.append(self._grown(seed))
                        yield found[-1]
