"""The space in which the ends of orbits are compared."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpumap.running.attractors.symmetry import Symmetries


class Space(NamedTuple):
    """That of one set of parameters. Each component counts in the range that the orbits cover."""

    parameters: np.ndarray
    sizes: np.ndarray
    angles: list[int]
    """The size of an angle is its period."""
    symmetries: Symmetries = Symmetries()
    """States that differ only by these have one place."""

    def zoomed(self, factor: float) -> "Space":
        """Return the space with sizes that are smaller by this factor. Angles keep theirs."""
        sizes = factor * self.sizes
        sizes[self.angles] = self.sizes[self.angles]
        return self._replace(sizes=sizes)

    def place(self, states: np.ndarray) -> np.ndarray:
        """Return the coordinates of states. An angle becomes a point on a circle."""
        scaled = self.symmetries.reduced(states) / self.sizes
        if not self.angles:
            return np.asarray(scaled)
        turns = 2 * np.pi * scaled[..., self.angles]
        plain = np.delete(scaled, self.angles, axis=-1)
        return np.concatenate(
            [plain, np.cos(turns) / (2 * np.pi), np.sin(turns) / (2 * np.pi)], axis=-1
        )

    def tree(self, states: np.ndarray) -> KDTree:
        return KDTree(self.place(states))

    def nearest(
        self, tree: KDTree, states: np.ndarray, bound: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each state is from the tree's nearest point, and that point's number.
        NaN is infinitely far, and so is all beyond the bound."""
        distances = np.full(states.shape[:-1], np.inf)
        numbers = np.zeros(states.shape[:-1], int)
        places = self.place(states)
        known = np.isfinite(places).all(axis=-1)
        distances[known], numbers[known] = tree.query(places[known], distance_upper_bound=bound)
        return distances, numbers.clip(max=tree.n - 1)

    def distances(self, tree: KDTree, states: np.ndarray, bound: float = np.inf) -> np.ndarray:
        return self.nearest(tree, states, bound)[0]
