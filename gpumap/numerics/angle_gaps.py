"""How far apart two angles are, the short way round."""

import numpy as np


def shortest_gaps(differences: np.ndarray, period: np.ndarray) -> np.ndarray:
    """For angles that are wrapped into one period. What is no angle has an infinite period."""
    gaps = abs(differences)
    return np.asarray(np.minimum(gaps, abs(period - gaps)))


def signed_gaps(differences: np.ndarray, period: np.ndarray) -> np.ndarray:
    """For angles that may be any number of turns apart. It is within half a period of zero."""
    return np.asarray(differences - np.round(differences / period) * period)
