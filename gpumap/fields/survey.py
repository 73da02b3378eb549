"""How smooth a field's data is, from its finite differences."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_WIGGLES = {3: (1 / 384, 1 / 125, 1 / 12, 1 / 2), 5: (1 / 15360, 1 / 5040, 1 / 720, 1 / 125)}
"""The error of a spline and of its first three derivatives on cells of unit width, for each unit of
the data's difference of one order more than the spline's."""
_STRIDE_PER_WIDTH, SHORTEST_STRIDE = 6.0, 5.0
"""DOPRI8's stages leave gaps of up to 0.28 of a step. Within these strides one of them falls on the
narrowest feature, which a spline makes at least two cells wide."""
_SLAB_POINTS = 2**20


class Survey(NamedTuple):
    roughness: list[float]
    """See `Spline.roughness`."""
    strides: list[float]
    """For each axis, the most cells that one step may cross."""
    largest: float


def differences(values: np.ndarray, points: np.ndarray, highest: int) -> Iterator[np.ndarray]:
    """Yield the differences of each order along the first axis. On an uneven axis they are the
    divided differences, scaled to the local cell."""
    shape = (-1, *[1] * (values.ndim - 1))
    for order in range(1, min(highest, len(points) - 1) + 1):
        width = ((points[order:] - points[:-order]) / order).reshape(shape)
        values = np.diff(values, axis=0) / width
        yield values * width**order


def _even_differences(values: np.ndarray, points: np.ndarray, highest: int) -> Iterator[np.ndarray]:
    for _ in range(min(highest, len(points) - 1)):
        yield (values := np.diff(values, axis=0))


def _sizes(values: np.ndarray, points: np.ndarray, highest: int) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square and the largest of each order of difference, from order 1 on."""
    squares, peaks = np.zeros(highest), np.zeros(highest)
    values = values.reshape(len(values), -1) if values.ndim == 1 else values
    slabs = np.array_split(values, min(values.size // _SLAB_POINTS + 1, values.shape[1]), axis=1)
    is_even = np.array_equal(points, np.linspace(points[0], points[-1], len(points)))
    each_order = _even_differences if is_even else differences
    for slab in slabs:
        for i, found in enumerate(each_order(slab, points / np.ptp(points), highest)):
            found = found.ravel("K")
            squares[i] += np.einsum("i,i", found, found) / found.size / len(slabs)
            peaks[i] = max(peaks[i], found.max(), -found.min())
    return np.sqrt(squares), peaks


def survey(values: np.ndarray, points: Sequence[np.ndarray], order: int) -> Survey:
    largest = float(abs(values).max())
    values = values / (largest or 1.0)
    found = [_sizes(np.moveaxis(values, i, 0), own, order + 1) for i, own in enumerate(points)]
    typical = [float(np.sqrt(np.mean(values**2))), *np.max([x for x, _ in found], axis=0)]
    # The floors keep rounding from looking rough where the data is a low polynomial.
    roughness = [
        float(share * typical[-1] / max(typical[n], 1e-3**n * typical[0], 1e-300))
        for n, share in enumerate(_WIGGLES[order])
    ]
    # High differences bring out the narrowest feature, and their ratio is its width in cells.
    widths = [peaks[-2] / peaks[-1] if peaks[-1] > 1e-11 else np.inf for _, peaks in found]
    strides = [max(_STRIDE_PER_WIDTH * float(x), SHORTEST_STRIDE) for x in widths]
    return Survey(roughness, [min(x, 1e9) for x in strides], largest)
