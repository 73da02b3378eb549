"""The period of an orbit, from its latest crossings.

An orbit has the period p if each of its last points lies on the one p crossings before. Either the
gaps are as small as the integrator's error, or they are small and shrink so fast that the sum of
all later ones is small too. Each component counts in its own size, so units do not matter.
"""

import numpy as np

from gpumap.numerics.angle_gaps import shortest_gaps

FEWEST_POINTS = 64
"""At least this many crossings are kept in the ring, however few the result stores."""
_LONGEST = 1024
_FEWEST_GAPS = 8
"""So many gaps in a row must be small, so that one close return of a chaotic orbit does not
count."""
_WIDEST_GAP, _LONGEST_WAY = 1e-4, 1e-3
"""A converging orbit may have gaps of the first share, and the second share still to go. With
these, no logistic map of the tests gets a period other than that of its attractor."""
_CLEARANCE = 30
"""The points of a cycle must lie this many times further apart than they are uncertain. Just before
a period doubles, the orbit alternates for a long time about a cycle of half the period."""


def noise_of(tolerance: float, is_single: bool, is_map: bool) -> float:
    """The share of its size by which a point may differ from turn to turn of an exact cycle."""
    if is_map:
        return 1e-5 if is_single else 1e-12
    return min(max(300 * tolerance, 1e-4 if is_single else 1e-9), 1e-3)


def _gaps(points: np.ndarray, lag: int, wraps: np.ndarray) -> np.ndarray:
    differences = points[:, lag:] - points[:, :-lag]
    return np.asarray(shortest_gaps(differences, wraps[:, None]).max(axis=2))


def _holds(points: np.ndarray, period: int, wraps: np.ndarray, noise: float) -> np.ndarray:
    """All these orbits have equally many points."""
    count = period * -(-_FEWEST_GAPS // period)
    gaps = _gaps(points[:, -5 * count - period :], period, wraps)
    count = min(count, gaps.shape[1])
    late = gaps[:, -count:].max(axis=1)
    uncertainty = np.where(late <= noise, noise, np.inf)
    if turns := min(gaps.shape[1] - count, 4 * max(count, _FEWEST_GAPS)) // period:
        early = gaps[:, -count - turns * period : -turns * period].max(axis=1)
        way = late / (1 - (late / early) ** (1 / turns))
        # A chaotic orbit may land close to an unstable cycle, but then its gaps grow.
        before = gaps[:, -count - period : -period].max(axis=1)
        converges = (late <= before) & (before < 10 * _WIDEST_GAP)
        converges &= (late < 0.5 * early) & (late < _WIDEST_GAP) & (way < _LONGEST_WAY)
        uncertainty = np.where(
            converges, np.minimum(np.maximum(way, noise), uncertainty), uncertainty
        )
    holds = np.isfinite(uncertainty)
    divisors = (x for x in range(1, period // 2 + 1) if period % x == 0)
    for divisor in divisors if holds.any() else ():
        apart = _gaps(points[:, -period - divisor :], divisor, wraps).max(axis=1)
        holds &= apart > np.maximum(_CLEARANCE * uncertainty, 1e-6)
    return np.asarray(holds)


@np.errstate(all="ignore")
def periods_of(
    points: np.ndarray, counts: np.ndarray, wraps: np.ndarray, noise: float, longest: int = _LONGEST
) -> np.ndarray:
    """Return the least period of each orbit, or 0.

    `points` has the axes (orbit, crossing, component), in units of each component's size. The last
    `counts` of them are real. `wraps` holds each angle's period in those units, and otherwise inf.
    """
    points = points[:, -3 * longest :]
    counts = counts.clip(max=points.shape[1])
    found = np.zeros(len(points), np.int32)
    differences = points[:, -2 : -longest - 2 : -1] - points[:, -1:]
    returns = shortest_gaps(differences, wraps[:, None]).max(axis=2)
    is_near = returns <= max(_WIDEST_GAP, noise)
    for period in 1 + np.flatnonzero(is_near.any(axis=0)):
        if 2 * period > points.shape[1] or found.all():
            break
        is_open = is_near[:, period - 1] & (found == 0) & (counts >= max(2 * period, 3))
        for count in np.unique(counts[is_open]):
            chosen = np.flatnonzero(is_open & (counts == count))
            holds = _holds(points[chosen, -count:], int(period), wraps[chosen], noise)
            found[chosen[holds]] = period
    return found
