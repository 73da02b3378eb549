"""Missing data: how far each point is from it, and what the spline passes through there."""

from collections.abc import Sequence

import numpy as np

_FARTHEST = 8
"""The clearance is counted up to so many cells, which is farther than a step goes near a gap."""
_LINEAR_LAYERS = 3


def varying_axes(is_missing: np.ndarray) -> list[int]:
    """The axes along which the gaps change. A coast does not change with time."""
    axes = range(is_missing.ndim)
    return [i for i in axes if (is_missing.any(axis=i) != is_missing.all(axis=i)).any()]


def _reduced(is_missing: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    return is_missing[tuple(slice(None) if i in axes else 0 for i in range(is_missing.ndim))]


def clearance(is_missing: np.ndarray, axes: Sequence[int], periodic: Sequence[bool]) -> np.ndarray:
    """The distance to the nearest missing point in cells, with a diagonal counted as one."""
    from scipy.ndimage import distance_transform_cdt

    if not is_missing.any():
        return np.full(_reduced(is_missing, axes).shape, float(_FARTHEST))
    widths = [(_FARTHEST * periodic[i],) * 2 for i in axes]
    found = distance_transform_cdt(~np.pad(_reduced(is_missing, axes), widths, "wrap"))
    inner = tuple(slice(width, length - width) for (width, _), length in zip(widths, found.shape))
    return np.asarray(found[inner].clip(max=_FARTHEST), float)


def _fill_layer(values: np.ndarray, is_known: np.ndarray) -> None:
    """Give the missing points next to two known ones the value on the straight line through
    those."""
    places = np.argwhere(~is_known)
    guesses = []
    for step in (*np.eye(is_known.ndim, dtype=int), *-np.eye(is_known.ndim, dtype=int)):
        inside = np.flatnonzero(
            ((places + 2 * step >= 0) & (places + 2 * step < is_known.shape)).all(1)
        )
        near, far = (tuple((places[inside] + n * step).T) for n in (1, 2))
        usable = inside[is_known[near] & is_known[far]]
        near, far = (tuple((places[usable] + n * step).T) for n in (1, 2))
        guesses.append((tuple(places[usable].T), 2 * values[near] - values[far]))
    counts = np.zeros(is_known.shape)
    for place, guess in guesses:  # A running mean over the directions.
        counts[place] += 1
        share = (1 / counts[place]).reshape(-1, *[1] * (values.ndim - is_known.ndim))
        values[place] += share * (guess - values[place])
    is_known |= counts > 0


def filled(values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Continue the data smoothly into its gaps, so that the spline does not ring beside them."""
    from scipy.ndimage import distance_transform_cdt

    is_known, result = ~_reduced(np.isnan(values), axes), np.nan_to_num(values.astype(float))
    view = np.moveaxis(result, axes, range(len(axes)))
    for _ in range(_LINEAR_LAYERS):
        _fill_layer(view, is_known)
    nearest = distance_transform_cdt(~is_known, return_distances=False, return_indices=True)
    view[~is_known] = view[tuple(index[~is_known] for index in nearest)]
    return result
