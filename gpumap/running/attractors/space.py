"""The space in which the ends of orbits are compared."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree


class Space(NamedTuple):
    """That of one set of parameters. Each component counts in the range that the orbits cover."""

    parameters: np.ndarray
    sizes: np.ndarray
    angles: list[int]
    """The size of an angle is its period."""

    def place(self, states: np.ndarray) -> np.ndarray:
        """Return the coordinates of states. An angle becomes a point on a circle."""
        scaled = states / self.sizes
        turns = 2 * np.pi * scaled[..., self.angles]
        plain = np.delete(scaled, self.angles, axis=-1)
        return np.concatenate(
            [plain, np.cos(turns) / (2 * np.pi), np.sin(turns) / (2 * np.pi)], axis=-1
        )

    def tree(self, states: np.ndarray) -> KDTree:
        return KDTree(self.place(states))

    def distances(self, tree: KDTree, states: np.ndarray) -> np.ndarray:
        """Return how far each state is from the tree's nearest point. NaN is infinitely far."""
        found = np.full(states.shape[:-1], np.inf)
        places = self.place(states)
        known = np.isfinite(places).all(axis=-1)
        found[known] = tree.query(places[known])[0]
        return found
