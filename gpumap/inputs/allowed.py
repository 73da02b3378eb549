"""A lattice with axes that span what the energy allows.

A slice of it has one energy and one set of parameters, and so one region. The sought axes run over
the box around that region, and the cells outside the region are forbidden.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.system import Cells
from gpumap.inputs.axes import Axis
from gpumap.inputs.cells import Lattice
from gpumap.inputs.regions.rasters import Dimension
from gpumap.inputs.regions.search import Region, Search

MOST_SLICES = 5000
_MOST_DIMENSIONS = 4
_TIE = 1.5
"""A region that is less than this many times as far as another is not plainly farther."""
_RANGE = "give its range, as in {} = [-1, 1, {}]"


@lru_cache(maxsize=4)
def _known_regions(description: str) -> dict[tuple[float, ...], Region | None]:
    """A run reads its grid several times. This keeps the regions of its slices meanwhile."""
    return {}


def _is_point(region: Region) -> bool:
    widths, places = np.diff(region.spans)[:, 0], abs(region.spans).max(axis=1)
    return region.is_bounded and bool((widths <= np.maximum(1e-7 * places, 1e-23)).all())


def _distinct(regions: list[Region], periods: np.ndarray) -> list[Region]:
    """Leave out the regions that repeat an earlier one, some periods away."""

    def repeats(region: Region, other: Region) -> bool:
        shift = region.spans.mean(axis=1) - other.spans.mean(axis=1)
        turns = np.round(shift / periods)
        rest = shift - np.where(turns == 0, 0, turns * periods)
        return bool(turns.any() and (abs(rest) < 1e-2 * np.diff(region.spans)[:, 0]).all())

    return [x for i, x in enumerate(regions) if not any(repeats(x, y) for y in regions[:i])]


@dataclass(frozen=True, kw_only=True)
class AllowedLattice(Lattice):
    @cached_property
    def _sought(self) -> list[str]:
        return [name for name, axis in self.ranges.items() if axis.is_allowed]

    @cached_property
    def _slicing(self) -> list[str]:
        """The axes that change the energy or a parameter."""
        sources = self.derivation.sources(["energy", *self.system.parameters])
        if own := [name for name in self._sought if name in sources]:
            raise InputError(
                f"grid.axes.{own[0]}: it sets the energy or a parameter, so no energy bounds it; "
                + _RANGE.format(own[0], self.ranges[own[0]].count)
            )
        if not sources.isdisjoint(self.derivation.draws.symbols):
            raise InputError(
                f"grid.axes.{self._sought[0]}: the energy or a parameter is random, so no one "
                f"region is allowed; "
                + _RANGE.format(self._sought[0], self.ranges[self._sought[0]].count)
            )
        return [name for name in self.ranges if name in sources]

    @cached_property
    def _searched(self) -> list[str]:
        """A region is connected along the other axes of a slice too."""
        others = [x for x in self.ranges if x not in (*self._sought, *self._slicing)]
        moving = self.derivation.sources(self.system.variables)
        names = [*self._sought, *(x for x in others if self.ranges[x].count > 1 and x in moving)]
        if len(names) > _MOST_DIMENSIONS:
            raise InputError(
                f"grid.axes: with allowed, at most {_MOST_DIMENSIONS} axes may move the start; "
                "give their ranges"
            )
        return names

    @property
    def share_axes(self) -> list[str]:
        return self._sought if any(self.ranges[x].count > 1 for x in self._slicing) else []

    @property
    def slice_axes(self) -> list[str]:
        return self._slicing

    @cached_property
    def _regions(self) -> dict[tuple[float, ...], Region | None]:
        axes = {x: self.ranges[x] for x in self.ranges if x not in self._slicing}
        axes |= {x: Axis(0, 1, 1, near=axes[x].near) for x in self._sought}
        model = [x.key for x in self.system.formulas], self.system.document
        keys = self.shared_keys, self._slicing, self.time, self.tests_roots
        return _known_regions(repr((model, axes, keys)))

    def _dimension(self, name: str, held: dict[str, float]) -> Dimension:
        axis = self.ranges[name]
        if not axis.is_allowed:
            return Dimension(points=axis.points())
        periods = {self.system.variables[index]: node for index, node in self.system.periods}
        if name not in periods:
            return Dimension(axis.near)
        known = self.derivation.values({x: np.array([y]) for x, y in held.items()}, 1, self.time)
        parameters = [np.float64(np.ravel(known[x])[0]) for x in self.system.parameters]
        return Dimension(
            axis.near, evaluate_arrays([periods[name]], {"parameter": parameters}, 1)[0, 0]
        )

    def _search(self, values: tuple[float, ...]) -> Region | None:
        held = {x: axis.first for x, axis in self.ranges.items()} | dict(zip(self._slicing, values))

        def is_allowed(points: np.ndarray) -> np.ndarray:
            given = {x: np.full(points.shape[1], value) for x, value in held.items()}
            cells = self.cells_of(given | dict(zip(self._searched, points)), points.shape[1])
            return np.asarray(np.isfinite(cells.states).all(axis=0))

        walled = [self._dimension(x, held) for x in self._searched]
        periods = np.array([x.period for x in walled[: len(self._sought)]])
        # A well may lie across the end of a period, so an angle gets walls only if it turns.
        regions = Search(is_allowed, [x._replace(period=math.inf) for x in walled]).regions()
        if regions and (np.diff(regions[0].spans)[:, 0] > periods).any():
            regions = Search(is_allowed, walled).regions()
        if regions and _is_point(regions[0]):  # The energy is that of the bottom of a well.
            return None
        where = "".join(f" at {x} = {value:g}" for x, value in zip(self._slicing, values))
        return self._picked(_distinct([x for x in regions if not _is_point(x)], periods), where)

    def _picked(self, regions: list[Region], where: str) -> Region | None:
        nears = [self.ranges[x].near for x in self._sought]

        def distance(region: Region) -> float:
            gaps = [
                max(low - near, near - high, 0)
                for near, (low, high) in zip(nears, region.spans)
                if near is not None
            ]
            return math.hypot(*gaps)

        if not regions:
            return None
        # The box around an open region says little, so a bounded one goes first.
        bounded = [x for x in regions if x.is_bounded]
        least = min(map(distance, bounded), default=0)
        nearest = [x for x in bounded if distance(x) == least]
        is_in_open = least > 0 and distance(regions[0]) == 0 and not regions[0].is_bounded
        if not bounded or is_in_open:
            name = self._sought[int(np.argmax(np.isinf(regions[0].spans).any(axis=1)))]
            raise InputError(
                f"grid.axes.{name}: the allowed region is unbounded{where}; change the energy, or "
                + _RANGE.format(name, self.ranges[name].count)
            )
        if len(nearest) > 1 and any(x is not None for x in nears):
            # One may surround another. The axes without `near` then count from zero.
            point = np.array([[x or 0.0] for x in nears])
            gaps = [np.linalg.norm(x.samples - point, axis=0).min() for x in nearest]
            nearest = [x for x, gap in zip(nearest, gaps) if gap <= _TIE * min(gaps)]
        if len(nearest) > 1:
            centres = np.array([x.samples[:, 0] for x in nearest])
            axis = int(np.argmax(np.ptp(centres, axis=0) / np.diff(nearest[0].spans)[:, 0]))
            name = self._sought[axis]
            hint = max(centres[:2, axis])
            spans = ", ".join("{:.4g} to {:.4g}".format(*x.spans[axis]) for x in nearest[:4])
            raise InputError(
                f"grid.axes.{name}: there are several allowed regions{where}, with {name} from "
                f"{spans}{', ...' * (len(nearest) > 4)}; pick one, as in {name} = {{ allowed = "
                f"{self.ranges[name].count}, near = {hint:.4g} }}"
            )
        return nearest[0]

    def _region(self, values: tuple[float, ...]) -> Region | None:
        if values not in self._regions:
            with np.errstate(all="ignore"):
                self._regions[values] = self._search(values)
        return self._regions[values]

    def _emptiness(self, where: str = "") -> str:
        name = self._sought[0]
        return (
            f"grid.axes.{name}: the allowed region is empty{where}; raise the energy, or if the "
            f"region is narrow say where it is, as in {name} = {{ allowed = "
            f"{self.ranges[name].count}, near = 1.5 }}"
        )

    def examined(self) -> list[str]:
        shape = [self.ranges[x].count for x in self._slicing]
        if math.prod(shape) > MOST_SLICES:
            raise InputError(
                f"grid.axes: allowed seeks a region for each energy and parameter, up to "
                f"{MOST_SLICES:,} times; take fewer values, or give the ranges"
            )
        points = [self.ranges[x].points().tolist() for x in self._slicing]
        slices = [tuple(x[i] for x, i in zip(points, place)) for place in np.ndindex(*shape)]
        empty = [values for values in slices if self._region(values) is None]
        if len(empty) == len(slices):
            raise InputError(self._emptiness())
        if not empty:
            return []
        first = ", ".join(f"{x} = {value:g}" for x, value in zip(self._slicing, empty[0]))
        more = f" and in {len(empty) - 1:,} more slices" if len(empty) > 1 else ""
        return [self._emptiness(f" at {first}{more}, whose cells are forbidden")]

    def _true_axis(self, name: str, region: Region) -> Axis:
        axis = self.ranges[name]
        low, high = region.spans[self._sought.index(name)]
        ends = (float((1 - share) * low + share * high) for share in (axis.first, axis.last))
        return Axis(next(ends), next(ends), axis.count)

    @cached_property
    def continuous_axes(self) -> dict[str, Axis]:
        if self.share_axes:
            return self.ranges
        region = self._region(tuple(self.ranges[x].first for x in self._slicing))
        if region is None:
            raise InputError(self._emptiness())
        return self.ranges | {name: self._true_axis(name, region) for name in self._sought}

    @property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: axis.points() for name, axis in self.continuous_axes.items()}

    def over(self, ranges: dict[str, Axis]) -> Any:
        if any(axis.is_allowed for axis in ranges.values()):
            return replace(self, ranges=ranges)
        keys = ("system", "fixed", "energy", "solve", "direction", "seed", "time", "tests_roots")
        return Lattice(ranges=ranges, **{key: getattr(self, key) for key in keys})

    def sliced(self, values: dict[str, float]) -> Self:
        own = {x: self.ranges[x].held_at(y) for x, y in values.items() if x in self._slicing}
        return replace(self, ranges=self.ranges | own)

    def cells(self, indices: np.ndarray) -> Cells:
        given = self.given_values(indices)
        places = dict(zip(self.ranges, np.unravel_index(indices, self.shape)))
        slices = np.zeros(len(indices), int)
        for name in self._slicing:
            slices = slices * self.ranges[name].count + places[name]
        is_foreign = np.zeros(len(indices), bool)
        order = np.argsort(slices, kind="stable")
        for own in filter(len, np.split(order, np.flatnonzero(np.diff(slices[order])) + 1)):
            region = self._region(tuple(float(given[x][own[0]]) for x in self._slicing))
            if region is None:
                is_foreign[own] = True
                continue
            for name in self._sought:
                given[name][own] = self._true_axis(name, region).points(places[name][own])
            is_foreign[own] = ~region.owns(np.array([given[x][own] for x in self._searched]))
        cells = self.cells_of(given | self.drawn_values(indices), len(indices))
        cells.states[:, is_foreign] = np.nan
        return cells
