"""The stable and unstable manifolds of saddles, on a two-dimensional section.

A short piece along an eigenvector, from a point to its own image, generates one branch: its images,
one after another, are the whole curve. Where an image is stretched too far to be drawn, points are
added to the piece before it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpumap.periodic import stability
from gpumap.periodic.newton import Cycles, legs_of
from gpumap.periodic.return_map import ReturnMap

_START = 1e-6
"""The first piece ends this share of the components' sizes from the saddle."""
_SPACING = 4e-3
"""Neighbouring points are at most this share of the picture apart."""
_MOST_POINTS, _MOST_TURNS, _MOST_HALVINGS = 20_000, 400, 14
Step = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Branch(NamedTuple):
    is_stable: bool
    points: np.ndarray
    """Rows of NaN stand between its pieces."""


class View(NamedTuple):
    """The part of the section that a picture shows."""

    components: list[int]
    middle: np.ndarray
    widths: np.ndarray
    length: float
    """How long each branch may be, in widths of the picture."""


class _Grower:
    def __init__(
        self, return_map: ReturnMap, step: Step, parameters: np.ndarray, view: View
    ) -> None:
        self.map = return_map
        self.step = step
        self.parameters = parameters
        self.view = view

    def _for(self, states: np.ndarray) -> np.ndarray:
        return np.repeat(self.parameters[None], len(states), axis=0)

    def _seen(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return how far apart two lots of states are in the picture."""
        gaps = self.map.gaps(first, second, self._for(first)) * self.map.sizes
        return np.asarray(np.linalg.norm(gaps[:, self.view.components] / self.view.widths, axis=1))

    def _remoteness(self, states: np.ndarray) -> np.ndarray:
        middle = states.copy()
        middle[:, self.view.components] = self.view.middle
        return self._seen(states, middle)

    def image_of(self, piece: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the next piece, and the length that it has within the picture."""
        image = self.step(piece, self._for(piece))
        for halving in range(_MOST_HALVINGS + 1):
            lengths = self._seen(image[1:], image[:-1])
            remoteness = self._remoteness(image)
            # Outside the picture the curve need only be known well enough to find its way back.
            nearest = np.minimum(remoteness[1:], remoteness[:-1])
            wide = np.flatnonzero(
                (lengths > _SPACING * np.maximum(nearest, 1) ** 2) & (nearest < 20)
            )
            if not len(wide) or len(piece) > _MOST_POINTS or halving == _MOST_HALVINGS:
                break
            halves = (
                self.map.gaps(piece[wide + 1], piece[wide], self._for(wide)) * self.map.sizes / 2
            )
            between = self.map.onto_surface(piece[wide] + halves, self._for(wide))
            piece = np.insert(piece, wide + 1, between, axis=0)
            image = np.insert(image, wide + 1, self.step(between, self._for(wide)), axis=0)
        image[~(remoteness < 1e3)] = np.nan
        is_jump = lengths > 10 * _SPACING * np.maximum(nearest, 1) ** 2
        length = float(lengths[~is_jump & (nearest < 0.75)].sum())
        return np.insert(image, np.flatnonzero(is_jump) + 1, np.nan, axis=0), length

    def grow(
        self, saddle: np.ndarray, direction: np.ndarray, growth: float, period: int
    ) -> np.ndarray:
        shares = _START * np.geomspace(1 / growth, 1, 9)[:, None]
        piece = self.map.onto_surface(
            saddle + shares * direction * self.map.sizes, self._for(shares)
        )
        pieces = []
        total = 0.0
        for _ in range(_MOST_TURNS * period):
            piece, length = self.image_of(piece)
            pieces += [piece, np.full((1, len(saddle)), np.nan)]
            total += length
            if total > self.view.length or not 1 < np.isfinite(piece[:, 0]).sum() < _MOST_POINTS:
                break
        return np.concatenate(pieces)


def branches_of(return_map: ReturnMap, cycle: Cycles, view: View) -> Iterator[Branch]:
    """Yield the four branches of one orbit, or none if it is no saddle."""
    legs, _ = legs_of(return_map, cycle)
    reduced, bases = stability.reduced_derivatives(return_map, cycle, legs.derivatives)
    multipliers = stability.own_multipliers(reduced)[0]
    small, large = np.sort(abs(multipliers))
    if not small < 1 - 1e-6 < 1 + 1e-6 < large:
        return
    values, vectors = np.linalg.eig(stability.product_of(reduced[0]))
    steps: list[Step] = [return_map.preimages, lambda *leg: return_map.legs(*leg).images]
    for step, vector, growth in zip(
        steps, vectors.T[np.argsort(abs(values))].real, (1 / small, large)
    ):
        grower = _Grower(return_map, step, cycle.parameters[0], view)
        direction = bases[0, 0] @ vector
        for sign in (1, -1) if np.isfinite(growth) else ():
            points = grower.grow(
                cycle.points[0, 0], sign * direction, growth, cycle.points.shape[1]
            )
            yield Branch(step is steps[0], points)
