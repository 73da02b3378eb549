"""Numbers over some axes of a result, which are worked out for one box of cells at a time."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from gpumap.results.reader import Selection, Store
from gpumap.settings import values as checks
from gpumap.status import Status

Box = Mapping[str, slice]
"""A part of each axis. An axis that is not named is taken whole."""
Picks = Mapping[str, int | slice]
_BLOCK_NUMBERS = 2**20


def selection_of(box: Picks, axes: Sequence[str]) -> Selection:
    return tuple(box.get(axis, slice(None)) for axis in axes)


def as_box(picks: Picks) -> dict[str, slice]:
    return {x: slice(y, y + 1) if isinstance(y, int) else y for x, y in picks.items()}


def blocks_of(shape: Sequence[int], room: int | None = None) -> Iterator[tuple[slice, ...]]:
    """Cover an array, in its own order, with blocks of at most `room` numbers."""
    if not shape:
        yield ()
        return
    room = room or _BLOCK_NUMBERS
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= room)
    step = room // math.prod(shape[axis + 1 :])
    rest = [slice(None)] * (len(shape) - axis - 1)
    for outer in np.ndindex(*shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*(slice(i, i + 1) for i in outer), slice(start, start + step), *rest)


def spread(values: np.ndarray, own: Sequence[str], axes: Sequence[str]) -> np.ndarray:
    """Arrange an array over its `own` axes so that it broadcasts over all of these."""
    ordered = values.transpose([own.index(axis) for axis in axes if axis in own])
    return np.expand_dims(ordered, [i for i, axis in enumerate(axes) if axis not in own])


def part_of(store: Store, box: Box, axes: Sequence[str], block: Sequence[slice]) -> Box:
    """Return the box for a block of the array that `box` cuts from these axes."""
    found = dict(box)
    for axis, part in zip(axes, block):
        own = range(len(store.scales[axis]))[box.get(axis, slice(None))][part]
        found[axis] = slice(own.start, own.stop, own.step)
    return found


def shape_of(store: Store, box: Box, axes: Sequence[str]) -> tuple[int, ...]:
    return tuple(len(store.scales[axis][box.get(axis, slice(None))]) for axis in axes)


def nearest_place(store: Store, axis: str, value: Any) -> tuple[int, list[str]]:
    """Return the nearest point of an axis, with a warning if that is not the value asked for."""
    place = store.nearest_index(axis, value)
    if axis == "component":
        return place, []
    scale, asked = store.scales[axis], checks.number(value)
    if math.isclose(scale[place], asked, rel_tol=1e-5, abs_tol=1e-12 * np.ptp(scale)):
        return place, []
    return place, [f"{axis} = {asked:g} is not on its axis; taking the nearest, {scale[place]:g}"]


class Quantity(ABC):
    store: Store
    text: str
    """What the user calls it."""
    axes: tuple[str, ...]
    dataset: str | None = None
    """The dataset whose unit and style it has, if there is one."""
    sources: frozenset[str] = frozenset()
    """All the datasets that it is made of."""
    words: Mapping[int, str] = {}
    """What its numbers stand for, if they are codes."""
    _left_out: frozenset[Status] = frozenset()

    @abstractmethod
    def values(self, box: Box) -> np.ndarray:
        """Return an array with one dimension for each of the `axes`."""

    def counted(self, box: Box) -> np.ndarray:
        """Return the values as floats, with NaN in each cell that has none."""
        return self.values(box)

    def warnings(self) -> list[str]:
        """About the cells that have been `counted` so far."""
        if not self._left_out:
            return []
        kinds = " or ".join(x.name.lower() for x in sorted(self._left_out))
        return [f"some {kinds} cells have no value of {self.text}, and are left out"]

    def _status(self, box: Box) -> np.ndarray:
        grid_axes = self.store.run.grid.axis_names
        return spread(self.store.read("status", selection_of(box, grid_axes)), grid_axes, self.axes)

    def _note_gaps(self, values: np.ndarray, status: np.ndarray) -> None:
        is_lost = np.isnan(values) & (status != Status.FORBIDDEN)
        lost = np.unique(np.broadcast_to(status, values.shape)[is_lost])
        self._left_out |= set(map(Status, lost))

    def picked(self, picks: Picks) -> np.ndarray:
        """Return the values without the axes of which one point is picked."""
        places = tuple(0 if isinstance(picks.get(x), int) else slice(None) for x in self.axes)
        return np.asarray(self.values(as_box(picks))[places])

    def blocks(self, box: Box) -> Iterator[tuple[tuple[slice, ...], Box]]:
        """Yield each block of the box's array, with its own box."""
        for block in blocks_of(shape_of(self.store, box, self.axes)):
            yield block, part_of(self.store, box, self.axes, block)

    def whole(self) -> np.ndarray:
        found = np.empty(shape_of(self.store, {}, self.axes))
        for block, box in self.blocks({}):
            found[block] = self.values(box)
        return found


class OfCells(Quantity):
    """One number for each cell of the grid, from a function of some cells."""

    def __init__(self, store: Store, text: str, compute: Callable[[Selection], np.ndarray]) -> None:
        self.store = store
        self.text = text
        self.axes = store.run.grid.axis_names
        self._compute = compute

    def values(self, box: Box) -> np.ndarray:
        return np.asarray(self._compute(selection_of(box, self.axes)), float)
