"""A component as its library evaluates it, and what a few of its values tell about its shape."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpumap.errors import InputError

AtPoints = Callable[[np.ndarray], np.ndarray]
"""It takes points as columns."""
_SAME = 1e-9
"""A symmetry holds if the potential changes by less than this share of its change with radius."""
_HARMONIC = 0.004
"""Within the core, doubling the distance makes the potential rise fourfold to within this share."""


class Component(NamedTuple):
    """It is given in its own axes and in the library's units."""

    name: str
    potential: AtPoints
    gradient: AtPoints
    at_time: Callable[[np.ndarray, float], float]
    """The potential at one point and any time."""
    length: float
    is_quick: bool
    """Whether a point takes microseconds rather than milliseconds, so that a table may be large."""


def directions(count: int) -> np.ndarray:
    """Unit vectors, spread evenly over the sphere on a spiral."""
    z, turn = 1 - (2 * np.arange(count) + 1) / count, 2.399963229728653 * np.arange(count) + 0.5
    return np.array([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def few_points(length: float) -> np.ndarray:
    return directions(12) * length * np.resize([0.03, 0.2, 0.7, 3.0, 11.0], 12)


def one_by_one(at_point: AtPoints) -> AtPoints:
    return lambda points: np.array(list(map(at_point, points.T)), float).T


def fastest(plain: AtPoints, quicker: Sequence[AtPoints], length: float) -> AtPoints:
    """The first of the quicker ways that the library has for this component, and that agrees."""
    points = few_points(length)[:, :5]
    expected = plain(points)
    for way in quicker:
        try:
            if np.allclose(way(points), expected, 1e-9, 1e-12 * abs(expected).max()):
                return way
        except Exception:  # A library refuses arrays in many ways.
            continue
    return plain


def _is_unchanged(component: Component, moved: Callable[[np.ndarray], np.ndarray]) -> bool:
    points = few_points(component.length)
    own, farther, others = map(component.potential, (points, 1.5 * points, moved(points)))
    return bool((abs(others - own) <= _SAME * abs(farther - own) + 1e-14 * abs(own)).all())


def refuse_if_unsteady(component: Component) -> None:
    for point in few_points(component.length).T[1:4]:
        found = [component.at_time(point, time) for time in (0.0, 0.7, -13.0, 41.0, 977.0, -3011.0)]
        if not np.ptp(found) <= 1e-8 * abs(found[0]):
            raise InputError(f"{component.name} changes with time, so it cannot be tabulated")


class Coordinate(NamedTuple):
    """One axis of a table, which is stretched so that each factor in distance gets equal room."""

    variables: tuple[int, ...]
    """It measures the distance in these of x, y and z."""
    is_signed: bool = False
    """Set for one variable in which the potential is not even."""
    core: float = 1.0
    """Within this distance the stretching ends."""

    def of_distance(self, distance: np.ndarray) -> np.ndarray:
        scaled = distance / self.core
        return np.asarray(2 * np.arcsinh(scaled) if self.is_signed else np.log1p(scaled**2))

    def distance(self, own: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.core * (np.sinh(own / 2) if self.is_signed else np.sqrt(np.expm1(own)))
        )

    def slope(self, distance: np.ndarray) -> np.ndarray:
        square = self.core**2 + distance**2
        return np.asarray(2 / np.sqrt(square) if self.is_signed else 2 * distance / square)

    def distance_of(self, points: np.ndarray) -> np.ndarray:
        own = points[list(self.variables)]
        return np.asarray(own[0] if self.is_signed else np.linalg.norm(own, axis=0))


def coordinates_of(component: Component) -> list[Coordinate]:
    """As few axes as its symmetries allow: r; R and z; or x, y and z."""

    def mirrored(axis: int) -> Coordinate:
        signs = np.where(np.arange(3) == axis, -1, 1)[:, None]
        return Coordinate((axis,), not _is_unchanged(component, lambda x: signs * x))

    if _is_unchanged(component, lambda x: np.linalg.norm(x, axis=0) * np.eye(3, 1)):
        return [Coordinate((0, 1, 2))]
    if _is_unchanged(component, lambda x: np.array([np.hypot(x[0], x[1]), 0 * x[0], x[2]])):
        return [Coordinate((0, 1)), mirrored(2)]
    return list(map(mirrored, range(3)))


def core_along(component: Component, axis: int, least: float) -> float:
    """The distance up to which the potential is harmonic along an axis. A cusp gets `least`."""
    distances = least * 2.0 ** np.arange(np.ceil(np.log2(component.length / least)))
    line = np.eye(3)[:, axis, None] * np.append(0.0, distances)
    found = component.potential(line) + component.potential(-line)
    rises = found[1:] - found[0]
    is_noise = abs(rises[1:]) < 1e-9 * abs(found[0])
    is_harmonic = is_noise | (abs(rises[1:] / rises[:-1] / 4 - 1) < _HARMONIC)
    return float(distances[int(np.cumprod(is_harmonic).sum())])


def size_of(component: Component) -> float:
    """The radius at which the circular speed peaks, if that is within its `length`."""
    radii = component.length * np.geomspace(1e-5, 1, 16)
    rays = (component.potential(ray[:, None] * radii) for ray in directions(2).T)
    rises = np.nan_to_num(np.diff(sum(rays)))
    peak = int(np.argmax(rises >= 0.9 * rises.max()))
    return float(radii[peak + 1]) if peak else component.length
