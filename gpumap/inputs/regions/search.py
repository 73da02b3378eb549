"""Finds the connected regions in which a test holds, and how far each reaches along some axes.

Nothing is known of their size or place. So scans over many decades give seeds, a raster around
each seed grows until it holds the whole region, and smaller ones then follow its farthest points.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpumap.inputs.regions.ends import Ends
from gpumap.inputs.regions.rasters import (
    DECADES,
    ENDLESS,
    MOST_ROUNDS,
    Dimension,
    IsAllowed,
    Space,
    nearest_places,
    sampled,
)

_RASTER_POINTS, _SCAN_POINTS_IN_DECADE = 40_000, 150
_OFF_AXIS = 0.0137
"""Rasters are shifted by this share, so that they do not lie on a line of symmetry."""
_OFF_MIDDLE = 0.43
"""A seed lies this far along its stretch. In the very middle a symmetric one may be pinched."""
_GENTLE_ROUNDS = 10
"""A raster grows slowly at first, as a coarse one would break a thin ring."""
_MOST_SEEDS, _SAMPLES, _LINKS = 8, 300, 64


class Region(NamedTuple):
    spans: np.ndarray
    """The least and the greatest value in each sought dimension. An open side is infinite."""
    lines: list[np.ndarray]
    territory: np.ndarray
    """Whether each point of the raster over `lines` is nearer to it than to any other region."""
    samples: np.ndarray
    """Some of its points, with one row a sought dimension. The first lies well inside."""
    barriers: np.ndarray
    """It lies between these values in each sought dimension."""

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.spans).all())

    def owns(self, points: np.ndarray) -> np.ndarray:
        """Whether these points, if they are allowed, belong to it."""
        own = points[: len(self.barriers)]
        is_between = ((self.barriers[:, :1] <= own) & (own <= self.barriers[:, 1:])).all(axis=0)
        return np.asarray(
            is_between & self.territory[tuple(map(nearest_places, self.lines, points))]
        )

    def holds(self, point: np.ndarray) -> bool:
        own = point[: len(self.spans)]
        is_within = ((self.spans[:, 0] <= own) & (own <= self.spans[:, 1])).all()
        return bool(is_within and self.owns(point[:, None])[0])


class _Seed(NamedTuple):
    point: np.ndarray
    box: np.ndarray
    """A first guess of the region's spans."""
    links: np.ndarray
    """Points that the scans have shown to be connected with it, with one row a dimension."""
    gaps: list[np.ndarray]
    """For each sought axis, the middles of the forbidden gaps beside its stretch."""


def _sizes(seed: _Seed) -> np.ndarray:
    own = seed.point[: len(seed.box), None]
    finite = np.where(np.isfinite(seed.box), abs(seed.box - own), 0).max(axis=1, keepdims=True)
    return np.where(finite > 0, finite, np.maximum(abs(own), 1))


class Search:
    def __init__(self, is_allowed: IsAllowed, dimensions: Sequence[Dimension]) -> None:
        """The sought dimensions come first."""
        self._is_allowed = is_allowed
        self._dimensions = dimensions
        self._space = Space(dimensions)
        self._sought, self._walls = self._space.sought, self._space.walls

    def _stretches(self, point: np.ndarray, axis: int) -> np.ndarray:
        """Scan the line through the point. Returns a row for each allowed stretch: a forbidden
        value before it, an allowed one, a forbidden one after it, and its first and last values."""
        line = self._sought[axis].ladder(2 * _SCAN_POINTS_IN_DECADE * (DECADES[1] - DECADES[0]))
        line = np.union1d(line, point[axis])
        points = point[:, None].repeat(len(line), axis=1)
        points[axis] = line
        changes = np.flatnonzero(np.diff(self._is_allowed(points), prepend=False, append=False))
        if not len(changes):
            return np.empty((0, 5))
        first, after = changes[::2], changes[1::2]
        beyond = (-np.inf, np.inf) if np.isinf(self._walls[axis, 0]) else self._walls[axis]
        padded = np.concatenate([beyond[:1], line, beyond[1:]])
        ends = np.array([padded[first], padded[after + 1]]) - point[axis]
        # An open stretch is entered about as far as its one end is away.
        reach = 2 * np.where(np.isfinite(ends), ends, 0).sum(axis=0) * np.isinf(ends).any(axis=0)
        middles = point[axis] + np.where(
            np.isfinite(ends).all(axis=0),
            _OFF_MIDDLE * ends[0] + (1 - _OFF_MIDDLE) * ends[1],
            reach,
        )
        inside = nearest_places(line, middles).clip(first, after - 1)
        # A single forbidden point, such as a pole, parts nothing.
        is_joined = first[1:] - after[:-1] == 1
        is_joined &= np.isin(line[after[:-1]], [0, self._sought[axis].centre])
        starts, stops = np.append(True, ~is_joined), np.append(~is_joined, True)
        return np.column_stack(
            [
                padded[first][starts],
                line[inside][starts],
                padded[after + 1][stops],
                line[first][starts],
                line[after - 1][stops],
            ]
        )

    def _seed_at(self, point: np.ndarray) -> _Seed:
        """Move the point to the middle of its stretch along each axis in turn."""
        point, box = point.copy(), np.empty((len(self._sought), 2))
        links, gaps = [], []
        for axis in range(len(self._sought)):
            stretches = self._stretches(point, axis)
            own = np.searchsorted(stretches[:, 0], point[axis], "right") - 1
            box[axis] = stretches[own, [0, 2]]
            between = np.column_stack([stretches[:-1, 2], stretches[1:, 0]])
            gaps.append(between[max(own - 1, 0) : own + 1].mean(axis=1))
            if np.isfinite(box[axis]).all():
                links.append(point[:, None].repeat(_LINKS, axis=1))
                links[-1][axis] = np.linspace(stretches[own, 3], stretches[own, 4], _LINKS)
                point[axis] = stretches[own, 1]
        return _Seed(point, box, np.hstack([point[:, None], *links]), gaps)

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
        lines = [x.ladder(self._space.count(25 * _RASTER_POINTS)) for x in self._dimensions]
        places = np.nonzero(sampled(self._is_allowed, lines))
        points = np.array([line[own] for line, own in zip(lines, places)]).T
        offsets = abs(points[:, : len(self._sought)] - [x.centre for x in self._sought])
        yield from points[np.argsort(offsets.max(axis=1, initial=0))[:: len(points) // 64 + 1]]

    def _starts_around(self, region: Region) -> Iterator[np.ndarray]:
        """Yield a point of each patch near a bounded region, as symmetry often makes several."""
        from scipy import ndimage

        reach = 2.1 * (abs(region.spans).max(axis=1, keepdims=True) + np.diff(region.spans))
        box = (reach * [-1 - _OFF_AXIS, 1]).clip(self._walls[:, :1], self._walls[:, 1:])
        lines = self._space.raster(box, _RASTER_POINTS)
        labels, count = ndimage.label(sampled(self._is_allowed, lines), np.ones([3] * len(lines)))
        for label in 1 + np.argsort(-np.bincount(labels.ravel())[1:])[: min(count, _MOST_SEEDS)]:
            places = np.array(np.nonzero(labels == label))
            own = places[: len(box)]
            if ((own > 0) & (own < len(lines[0]) - 1)).all():
                yield np.array([x[i] for x, i in zip(lines, places[:, places.shape[1] // 2])])

    def _territory(
        self, allowed: np.ndarray, members: tuple[np.ndarray, ...], closes_necks: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the points that are connected with the members, and those nearest to them."""
        from scipy import ndimage  # It is slow to import.

        all_around = np.ones([3] * allowed.ndim)
        along_sought = np.ones([3 if x.points is None else 1 for x in self._dimensions])
        cores = ndimage.binary_erosion(allowed, along_sought, border_value=1)
        has_necks = closes_necks and cores[members].any()
        labels, _ = ndimage.label(cores if has_necks else allowed, all_around)
        connected = np.isin(labels, labels[members]) & (labels > 0)
        # A raster breaks a pointed tip into crumbs without a core. Those go to the nearest region.
        solid = connected | np.isin(labels, labels[cores])
        nearest = tuple(ndimage.distance_transform_edt(~solid, None, False, True))
        return connected, connected[nearest]

    def _short_of_barriers(self, box: np.ndarray, seed: _Seed) -> np.ndarray:
        """A raster would step over a thin barrier, so it ends within one that crosses it all."""
        box = box.clip(self._walls[:, :1], self._walls[:, 1:])
        for axis, gaps in enumerate(seed.gaps):
            for gap in gaps[(box[axis, 0] < gaps) & (gaps < box[axis, 1])]:
                lines = self._space.raster(box, _RASTER_POINTS)
                lines[axis] = np.array([gap])
                if not sampled(self._is_allowed, lines).any():
                    box[axis, int(gap > seed.point[axis])] = gap
        return box

    def _region_of(self, seed: _Seed) -> Region:
        """A region that is open only through a neck narrower than the raster's mesh counts as
        closed there. So it stays bounded up to the very energy of escape."""
        region = self._grown(seed, closes_necks=False)
        if region.is_bounded or len(self._sought) == 1:
            return region
        closed = self._grown(seed._replace(links=seed.point[:, None]), closes_necks=True)
        return closed if closed.is_bounded else region

    def _grown(self, seed: _Seed, closes_necks: bool) -> Region:
        """A tip may leave the raster unseen, and lead to more. Then a wider one is taken."""
        own = seed.point[: len(self._sought), None]
        box = np.where(np.isfinite(seed.box), seed.box, own + _sizes(seed) * [-1, 1])
        region = self._within(seed, closes_necks, box + np.diff(box) * [-0.1 - _OFF_AXIS, 0.1])
        box = np.array([x[[0, -1]] for x in region.lines[: len(self._sought)]])
        leaves = (region.spans - box) * [-1, 1] > 0
        if not leaves.any() or (np.diff(box) > ENDLESS * _sizes(seed)).any():
            return region
        return self._within(seed, closes_necks, box + 0.5 * leaves * np.diff(box) * [-1, 1])

    def _within(self, seed: _Seed, closes_necks: bool, box: np.ndarray) -> Region:
        """Widen the box until the region no longer touches it."""
        own, sizes = seed.point[: len(self._sought), None], _sizes(seed)
        # What a finer raster has shown to be connected stays so on a coarser one.
        members = seed.links
        for rounds in range(MOST_ROUNDS):
            box = self._short_of_barriers(box, seed)
            lines = self._space.raster(box, _RASTER_POINTS)
            allowed = sampled(self._is_allowed, lines)
            known = tuple(map(nearest_places, lines, members))
            if not allowed[known].any():
                allowed[known] = True
            known = tuple(x[allowed[known]] for x in known)
            connected, territory = self._territory(allowed, known, closes_necks)
            places = np.array(np.nonzero(allowed & territory))
            at_ends = places[: len(box), None] == np.array([[0], [len(lines[0]) - 1]])
            touches = at_ends.any(axis=2)
            at_rim = places[:, at_ends.any(axis=(0, 1)) & connected[tuple(places)]]
            members = np.hstack([seed.links, [x[own] for x, own in zip(lines, at_rim)]])
            touches &= box != self._walls
            if not touches.any() or (np.diff(box) > ENDLESS * sizes).any():
                break
            box = box + touches * np.diff(box) * [-0.7, 0.7] * (1 if rounds < _GENTLE_ROUNDS else 4)
        is_barrier = [np.isin(ends, gaps) for ends, gaps in zip(box, seed.gaps)]
        barriers = np.where(is_barrier, box, [-np.inf, np.inf])
        some = places[:, :: places.shape[1] // _SAMPLES + 1]
        samples = np.hstack([own, [x[i] for x, i in zip(lines[: len(box)], some)]])
        region = Region(
            np.where(touches, [-np.inf, np.inf], box), lines, territory, samples, barriers
        )
        if not region.is_bounded:
            return region
        ends = Ends(self._space, lambda x: self._is_allowed(x) & region.owns(x), lines)
        spans = ends.spans(allowed & territory)
        return region._replace(spans=spans)

    def regions(self) -> list[Region]:
        """Return distinct regions. Those that cross the axes through the centre come first."""
        found: list[Region] = []

        def add(starts: Iterator[np.ndarray]) -> None:
            before = len(found)
            for point in starts:
                if len(found) - before < _MOST_SEEDS and not any(x.holds(point) for x in found):
                    seed = self._seed_at(point)
                    if not any(x.holds(seed.point) for x in found):
                        found.append(self._region_of(seed))

        add(self._starts())
        if len(self._dimensions) > 1:
            if not any(x.is_bounded for x in found):
                add(self._starts_off_the_axes())
            if first := next((x for x in found if x.is_bounded), None):
                add(self._starts_around(first))
        return found
