"""Tabulates a component that has no formula, and measures the table's force against the library's.

The table starts coarse. Cells whose sixth differences show too large an error are halved, round
after round, until the force is good enough or the table has grown to its limit.
"""

import hashlib
import math
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError
from gpumap.fields import fitting
from gpumap.fields.survey import differences
from gpumap.files import cache_folder, read_arrays, write_arrays, write_atomically
from gpumap.galaxies import sampling
from gpumap.galaxies.far_field import far_field
from gpumap.galaxies.sampling import Component, Coordinate

ORDER = 5
"""The tangent equations take second derivatives, which a cubic spline has with corners."""
_METHOD = 2
"""It is part of a table's name in the cache, so raise it with any change of the method."""
_AIM = 2e-6
_FIRST_SPACING = {1: 0.15, 2: 0.35, 3: 0.6}
_USUAL_RADII = {1: (1e-5, 100.0), 2: (1e-3, 100.0), 3: (1e-2, 50.0)}
"""These two are by the number of axes. The radii are in the component's size and its length."""
_MOST_POINTS = {False: 100_000, True: 1_200_000}
"""The larger limit is for a quick component in three dimensions."""
_ERRORS_AT_END = (300, 40, 8)
"""A spline's slope is so many times less accurate in its first cells than in the others."""
_MOST_ROUNDS, _PROBES, _CHUNK = 8, 600, 400
WORST_SILENT_ERROR = 1e-3
"""A larger error of the force is warned of."""


class Tabulated(NamedTuple):
    coordinates: list[Coordinate]
    arrays: dict[str, np.ndarray]
    """The axes by their numbers, the "values", the far field's, "errors" at the probes, and the
    radius within which a cusp is "softened"."""
    radii: tuple[float, float]

    @property
    def axes(self) -> list[np.ndarray]:
        return [self.arrays[str(i)] for i in range(len(self.coordinates))]


class Probes(NamedTuple):
    points: np.ndarray
    gradients: np.ndarray
    """The library's."""


class _Tabulator:
    def __init__(
        self, component: Component, coordinates: list[Coordinate], radii: tuple[float, float]
    ) -> None:
        from tqdm import tqdm

        self.component, self.coordinates, self.radii = component, coordinates, radii
        self.bar = tqdm(
            desc=f"gpumap: tabulating {component.name}",
            total=0,
            delay=1,
            mininterval=0.2 if sys.stderr.isatty() else 10,
            bar_format="{l_bar}{bar}| {n:,} of {total:,} points",
        )

    def _asked(self, function: sampling.AtPoints, points: np.ndarray) -> np.ndarray:
        self.bar.total += points.shape[1]
        parts = []
        for chunk in np.array_split(points, points.shape[1] // _CHUNK + 1, axis=1):
            parts.append(function(chunk))
            self.bar.update(chunk.shape[1])
        return np.concatenate(parts, axis=-1)

    def first_axes(self) -> list[np.ndarray]:
        spacing, axes = _FIRST_SPACING[len(self.coordinates)], []
        spacing *= 1.2 ** sum(x.is_signed for x in self.coordinates)
        for coordinate in self.coordinates:
            # Two more cells keep the outer radius away from the spline's less accurate end.
            end = float(coordinate.of_distance(np.array(self.radii[1]))) + 2 * spacing
            half = np.linspace(0, end, max(math.ceil(end / spacing), 8) + 1)
            axes.append(np.append(-half[:0:-1], half) if coordinate.is_signed else half)
        return axes

    def _distances(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        lines = (x.distance(own) for x, own in zip(self.coordinates, axes))
        return list(np.meshgrid(*lines, indexing="ij"))

    def filled(self, axes: Sequence[np.ndarray], values: np.ndarray) -> np.ndarray:
        """Ask the library for the values that are NaN."""
        wanted = np.isnan(values)
        points = np.zeros((3, wanted.sum()))
        for coordinate, distances in zip(self.coordinates, self._distances(axes)):
            points[coordinate.variables[0]] = distances[wanted]
        found = self._asked(self.component.potential, points)
        # A library may give no number on the axis or at the centre, but does right beside it.
        for nudge in (1e-5, 0.3):
            if (bad := ~np.isfinite(found)).any():
                beside = nudge * min(x.core for x in self.coordinates) * (points[:, bad] == 0)
                found[bad] = self.component.potential(points[:, bad] + beside)
        if not np.isfinite(found).all():
            radius = np.linalg.norm(points[:, ~np.isfinite(found)], axis=0).min()
            raise InputError(
                f"{self.component.name} has no value at a radius of {radius:.3g} in the library's "
                "units; choose other radii"
            )
        values[wanted] = found
        return values

    def probes(self, radii: tuple[float, float], count: int) -> Probes:
        """A third of the points lie near the plane."""
        random = np.random.default_rng(0)
        points = random.normal(size=(3, count))
        points[2, ::3] *= 10 ** random.uniform(-3, 0, count // 3)
        points *= np.geomspace(*radii, count) / np.linalg.norm(points, axis=0)
        return Probes(points, self._asked(self.component.gradient, points))

    def errors(
        self, axes: Sequence[np.ndarray], values: np.ndarray, probes: Probes, largest: float
    ) -> np.ndarray:
        """The force's relative error at each probe. Within a shell the force vanishes, so there it
        is measured against the `largest` one."""
        sizes = np.linalg.norm(probes.gradients, axis=0)
        sizes = np.fmax(sizes, 1e-3 * largest * (sizes < 1e-9 * largest))
        ours = self.gradient(axes, values, probes.points)
        return np.asarray(np.linalg.norm(ours - probes.gradients, axis=0) / sizes)

    def softened(self, axes: Sequence[np.ndarray], values: np.ndarray, largest: float) -> float:
        """The radius within which the table is too smooth for the component, or 0."""
        probes = self.probes((1e-3 * self.radii[0], self.radii[0]), _PROBES // 4)
        is_wrong = self.errors(axes, values, probes, largest) > WORST_SILENT_ERROR
        radius = np.linalg.norm(probes.points[:, is_wrong], axis=0).max(initial=0)
        return float(f"{min(1.5 * radius, self.radii[0]):.1e}")

    def gradient(self, axes: Sequence[np.ndarray], values: np.ndarray, points: np.ndarray) -> Any:
        found, distances = np.zeros_like(points), [x.distance_of(points) for x in self.coordinates]
        own = [x.of_distance(distance) for x, distance in zip(self.coordinates, distances)]
        for coordinate, distance, slope in zip(
            self.coordinates, distances, fitting.slopes_at(values, axes, ORDER, own)
        ):
            rows = list(coordinate.variables)
            found[rows] = slope * coordinate.slope(distance) * points[rows] / distance
        return found

    def cell_errors(self, axes: Sequence[np.ndarray], values: np.ndarray) -> list[np.ndarray]:
        """Estimate for each cell of each axis the worst relative error of the force within it."""
        distances = self._distances(axes)
        stretches = [abs(x.slope(own)) for x, own in zip(self.coordinates, distances)]
        slopes = (np.gradient(values, own, axis=i) * stretches[i] for i, own in enumerate(axes))
        force, radius = (np.sqrt(sum(x**2 for x in own)) for own in (slopes, distances))
        counts = (radius >= self.radii[0]) & (radius <= 1.3 * self.radii[1]) & (force > 0)
        found = []
        for i, own in enumerate(axes):
            weights = np.moveaxis(np.where(counts, stretches[i] / force, 0), i, 0)
            *_, sixth = differences(np.moveaxis(values, i, 0), own, ORDER + 1)
            windows = np.clip(np.arange(len(own) - 1) - 2, 0, len(sixth) - 1)
            widths, mean_widths = np.diff(own), (own[6:] - own[:-6])[windows] / 6
            worst = (abs(sixth[windows]) * weights[1:]).reshape(len(widths), -1).max(axis=1)
            if not self.coordinates[i].is_signed:
                worst[:3] *= _ERRORS_AT_END
            found.append(worst * (widths / mean_widths) ** 5 / mean_widths / 5040)
        return found


def _halved(axis: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Halve the chosen cells, and any that would then be over twice as wide as a neighbour."""
    widths = np.diff(axis)
    while True:
        new = np.pad(widths / (1 + chosen), 1, "edge")
        if not (more := ~chosen & (widths > 2.5 * np.minimum(new[:-2], new[2:]))).any():
            return np.sort(np.append(axis, (axis[:-1] + widths / 2)[chosen]))
        chosen = chosen | more


def _finer_axes(
    axes: list[np.ndarray], errors: list[np.ndarray], most: int
) -> list[np.ndarray] | None:
    """The worst cells come first, as many as the limit on the table's size allows."""
    worst = max(x.max() for x in errors)
    for share in (0.03, 0.1, 0.3, 0.6):
        finer = [_halved(x, own > max(share * worst, _AIM / 10)) for x, own in zip(axes, errors)]
        if math.prod(map(len, axes)) < math.prod(map(len, finer)) <= most:
            return finer
    return None


def _made(tabulator: _Tabulator) -> dict[str, np.ndarray]:
    axes, probes = tabulator.first_axes(), tabulator.probes(tabulator.radii, _PROBES)
    values, best = np.full(list(map(len, axes)), np.nan), dict[str, np.ndarray]()
    most = _MOST_POINTS[tabulator.component.is_quick and len(axes) == 3]
    largest = float(np.nanmax(np.linalg.norm(probes.gradients, axis=0)))
    for _ in range(_MOST_ROUNDS):
        values = tabulator.filled(axes, values)
        errors = tabulator.errors(axes, values, probes, largest)
        errors = errors[np.isfinite(errors)]
        # Where the library's own noise is the limit, a finer table only follows that noise.
        if not best or np.mean(errors**2) < 0.8 * np.mean(best["errors"] ** 2):
            best = {"values": values, "errors": errors, **{str(i): x for i, x in enumerate(axes)}}
        finer = _finer_axes(axes, tabulator.cell_errors(axes, values), most)
        if errors.max() <= _AIM or finer is None:
            break
        known, values = values, np.full(list(map(len, finer)), np.nan)
        values[np.ix_(*map(np.searchsorted, finer, axes))], axes = known, finer
    axes = [best[str(i)] for i in range(len(axes))]
    best["softened"] = np.array(tabulator.softened(axes, best["values"], largest))
    return best | far_field(tabulator.component, tabulator.radii[1], len(axes) == 1)


@np.errstate(all="ignore")
def tabulate(component: Component, radii: tuple[float, float] | None) -> Tabulated:
    sampling.refuse_if_unsteady(component)
    coordinates = sampling.coordinates_of(component)
    if radii is None:
        inner, outer = _USUAL_RADII[len(coordinates)]
        radii = float(f"{inner * sampling.size_of(component):.0e}"), outer * component.length
    # A disc's density has corners on its axis and in its plane. Only few axes have room for them.
    margin = 1 if len(coordinates) == 3 else 8
    coordinates = [
        x._replace(core=sampling.core_along(component, x.variables[0], radii[0] / 4) / margin)
        for x in coordinates
    ]
    # Gravity reaches everywhere, so a few values tell one component from any other.
    marks = [f"{x:.11e}" for x in component.potential(sampling.few_points(component.length))]
    key = hashlib.sha256(repr((_METHOD, component.name, marks, coordinates, radii)).encode())
    path = cache_folder() / f"{key.hexdigest()[:40]}.table"
    with suppress(Exception):  # It is absent, or damaged in any way.
        return Tabulated(coordinates, read_arrays(path), radii)
    tabulator = _Tabulator(component, coordinates, radii)
    with tabulator.bar:
        arrays = _made(tabulator)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path) as stream:
            write_arrays(stream, arrays)
    return Tabulated(coordinates, arrays, radii)
