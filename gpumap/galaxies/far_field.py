"""How a tabulated potential goes on beyond its table.

There it is shift(r) + fade(r) * T, with T the table's value on its outer sphere in the same
direction. The two functions make the mean over directions the library's, and the size of what
depends on direction too. Both are tables in s = 2 ln(r / outer radius).
"""

import numpy as np

from gpumap.galaxies.sampling import Component, directions

_STEP, _INSIDE, _ASKED, _POINTS = 0.4, 5, 40, 200
"""The library is asked from 5 steps within the outer radius to 1,000 times beyond it. Farther out
many lose their digits, so the last trend goes on, to 1e17 times that radius."""


def _continued(values: np.ndarray, highest_ratio: float) -> np.ndarray:
    """Go on as a power law does, whose values form a geometric series."""
    ratio = values[-1] / values[-2] if values[-2] else 0.0
    ratio = min(max(ratio, 0.0), highest_ratio)
    return np.append(values, values[-1] * ratio ** np.arange(1, _POINTS - len(values) + 1))


def far_field(component: Component, radius: float, is_round: bool) -> dict[str, np.ndarray]:
    s = _STEP * (np.arange(_POINTS) - _INSIDE)
    rays = directions(1 if is_round else 24).T
    found = np.array(
        [component.potential(x[:, None] * radius * np.exp(s[:_ASKED] / 2)) for x in rays]
    )
    usable = int(np.cumprod(np.isfinite(found).all(axis=0)).sum())
    if usable < _INSIDE + 3:  # A library's own table may end here, so Kepler's law goes on.
        fade = np.exp(-s / 2)
        return {"s": s, "shift": 0 * fade, "fade": fade}
    mean, spread = found[:, :usable].mean(axis=0), found[:, :usable].std(axis=0)
    mean = np.cumsum(np.append(mean[0], _continued(np.diff(mean), np.exp(_STEP))))[:_POINTS]
    fade = np.exp(-1.5 * s)  # That of a quadrupole, where there is nothing to measure.
    if spread[_INSIDE] > 1e-7 * abs(mean[_INSIDE + 1] - mean[_INSIDE]):
        fade = _continued(spread / spread[_INSIDE], np.exp(_STEP))
    return {"s": s, "shift": mean - fade * mean[_INSIDE], "fade": fade}
