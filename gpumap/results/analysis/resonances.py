"""The resonance of lowest order that each orbit's frequencies obey."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from gpumap.errors import InputError, located
from gpumap.observers.indicators.frequency import FEWEST_CYCLES, window_length
from gpumap.results.analysis.quantity import OfCells
from gpumap.results.reader import Selection, Store
from gpumap.settings import values as checks
from gpumap.status import Cause, Status, Verdict
from gpumap.wording import subscripted

USUAL_ORDER, MAX_ORDER = 6, 30
UNKNOWN = -1
"""The number of a cell that has no frequency to go by."""
_MOST_VECTORS = 100_000
_NUMBERS_AT_ONCE = 2**22
_USUAL_ERROR = 0.005
"""The error of a frequency, in cycles a window. An orbit that librates about a resonance has weak
lines close beside its main one, which shift that by up to so much."""
_DRIFTS_IN_ERROR, _LEAST_ERROR, _MOST_ERROR = 100, 1e-4, 0.01
"""Where `diffusion` tells how far an orbit's frequencies move from window to window, their error is
this many times that, within these bounds. Two windows may agree by chance, hence the factor."""
_SINGLE_ERROR = 1e-6
"""The relative error of a frequency in single precision."""


def read_order(order: Any, least: int = 1) -> int:
    with located("order"):
        return 0 if not least and order in (0, "0") else checks.count(order, MAX_ORDER)


def _of_order(size: int, order: int) -> Iterator[tuple[int, ...]]:
    """Yield the integer vectors whose entries' sizes add up to this order."""
    if not order:
        yield (0,) * size
        return
    for first in range(order, -order - 1, -1) if size else ():
        yield from ((first, *rest) for rest in _of_order(size - 1, order - abs(first)))


@cache
def vectors_up_to(size: int, order: int) -> np.ndarray:
    """Return zeros, and then each k whose first entry that is not zero is positive, by order."""
    found = [(0,) * size]
    for own in range(1, order + 1):
        for k in _of_order(size, own):
            if k < found[0]:
                break
            found.append(k)
            if len(found) > _MOST_VECTORS:
                raise InputError(f"order: with {size} signals, it can be {own - 1} at most")
    return np.array(found)


class Resonances:
    """A flow's k has k . frequency = 0. In a map that sum may be any whole number."""

    def __init__(self, store: Store, order: int) -> None:
        if "frequency" not in store.settings.names or "frequency" not in store.dimensions:
            raise InputError("resonances need the indicator frequency; add it to run.indicators")
        self.store = store
        self.vectors = vectors_up_to(len(store.scales["signal"]), order)

    def _cycles_and_errors(self, cells: Selection) -> tuple[np.ndarray, np.ndarray]:
        """Return each signal's cycles in a window, or NaN if they mean nothing, and their error."""
        store, settings = self.store, self.store.settings
        window = window_length(settings) * settings.dt
        cycles = store.read("frequency", cells) * window
        has_torus = np.isin(store.read("status", cells), (Status.COMPLETED, Status.SATURATED))
        if verdict := store.own("verdict"):
            has_torus &= store.read(verdict, cells) != Verdict.CHAOTIC
        if cause := store.own("cause"):
            has_torus &= store.read(cause, cells) != Cause.ALIASED
        is_at_rest = has_torus & np.isnan(cycles).all(axis=-1)
        cycles[~has_torus[..., None] | (abs(cycles) < FEWEST_CYCLES)] = np.nan
        if store.system.is_map:  # At a fixed point, each step makes a whole number of turns.
            cycles[is_at_rest] = 0
        errors = np.full(has_torus.shape, _USUAL_ERROR)
        if "diffusion" in settings.names:
            drift = 10 ** store.read("diffusion", cells) * window
            errors = (_DRIFTS_IN_ERROR * drift).clip(_LEAST_ERROR, _MOST_ERROR)
            errors[is_at_rest] = _LEAST_ERROR
        if settings.precision == "single":
            errors = np.fmax(errors, _SINGLE_ERROR * np.fmax.reduce(abs(cycles), axis=-1))
        return cycles, errors

    def numbers(self, cells: Selection) -> np.ndarray:
        """Return each cell's row of `vectors`, or UNKNOWN. Within an order, the first wins."""
        cycles, errors = self._cycles_and_errors(cells)
        cycles = cycles.reshape(errors.size, -1)
        found = np.full(errors.size, UNKNOWN)
        lengths = np.linalg.norm(self.vectors, axis=1)
        whole = window_length(self.store.settings)
        open_cells = np.flatnonzero(np.isfinite(cycles).any(axis=1))
        found[open_cells] = 0
        start = 1
        while start < len(self.vectors) and len(open_cells):
            rows = slice(start, start + max(_NUMBERS_AT_ONCE // len(open_cells), 1))
            own, k = cycles[open_cells], self.vectors[rows].T.astype(float)
            sums = np.nan_to_num(own) @ k
            if self.store.system.is_map:
                sums -= whole * np.round(sums / whole)
            holds = abs(sums) <= errors.ravel()[open_cells, None] * lengths[rows]
            holds &= np.isnan(own) @ abs(k) == 0  # A signal without a frequency has no part in it.
            is_found = holds.any(axis=1)
            found[open_cells[is_found]] = start + holds[is_found].argmax(axis=1)
            open_cells, start = open_cells[~is_found], rows.stop
        return found.reshape(errors.shape)

    def whole(self) -> np.ndarray:
        size = self.vectors.shape[1]
        found = np.zeros((*self.store.shape, size), int)
        for cells in self.store.blocks(size):
            found[cells] = self.vectors[self.numbers(cells).clip(0)]
        return found

    def name(self, number: int) -> str:
        """The vector, and for two frequencies of a flow their ratio too."""
        if number == UNKNOWN:
            return "unknown"
        k = self.vectors[number]
        text = f"({', '.join(map(str, k))})".replace("-", "−")
        if len(used := np.flatnonzero(k)) != 2 or self.store.system.is_map:
            return text
        first, second = abs(k[used]) // math.gcd(*k[used])
        names = ":".join(subscripted("ν", i + 1) for i in used.tolist())
        return f"{text}  {names} = {second}:{first}"


class Families(OfCells):
    """Each cell's resonance, as a code."""

    def __init__(self, resonances: Resonances, text: str) -> None:
        super().__init__(resonances.store, text, resonances.numbers)
        self.resonances = resonances
        names = (f"({', '.join(map(str, k))})" for k in resonances.vectors.tolist())
        self.words = dict(enumerate(names)) | {UNKNOWN: "", 0: "none"}
