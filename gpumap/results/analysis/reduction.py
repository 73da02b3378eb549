"""A quantity without some of its axes: its least value along them, its mean, a percentile."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula.tokens import normal_name
from gpumap.results.analysis import codes
from gpumap.results.analysis.quantity import Box, Quantity, blocks_of, part_of, shape_of
from gpumap.settings import values as checks

WAYS = ("min", "max", "mean", "median", "std")
_SORTED_NUMBERS = 2**24
"""A percentile sorts so many numbers at once. A larger result takes several passes."""


class Step(NamedTuple):
    over: tuple[str, ...]
    how: str | float
    """One of `WAYS`, or a percentile."""

    @property
    def words(self) -> str:
        return self.how if isinstance(self.how, str) else f"percentile {self.how:g}"


def read_how(how: Any) -> str | float:
    word = how.strip().lower() if isinstance(how, str) else how
    if isinstance(word, str) and word in WAYS:
        return word
    try:
        percentile = checks.number(word.strip("p%") if isinstance(word, str) else word)
    except InputError:
        hint = suggestion(how, WAYS)
        raise InputError(f"{quoted(how)} is no percentile, and no known way; {hint}") from None
    if not 0 <= percentile <= 100:
        raise InputError(f"a percentile is from 0 to 100, not {percentile:g}")
    return percentile


def read_axes(over: Any) -> tuple[str, ...]:
    names = over.split(",") if isinstance(over, str) else checks.listed(over)
    if not names:
        raise InputError("name an axis")
    return tuple(normal_name(checks.text(x).strip()) for x in names)


def read_steps(over: Any) -> list[Step]:
    """Read axes, which get their mean, or a table of axes and ways. Neighbours with the same way
    are taken together, and the others in turn."""
    if over is None:
        return []
    with located("over"):
        pairs = over.items() if isinstance(over, Mapping) else [(over, "mean")]
        steps = [Step(read_axes(axes), read_how(how)) for axes, how in pairs]
    return [
        Step(tuple(axis for step in alike for axis in step.over), how)
        for how, alike in groupby(steps, lambda step: step.how)
    ]


def reduced(quantity: Quantity, steps: Sequence[Step]) -> Quantity:
    for step in steps:
        quantity = Reduction(quantity, step)
    return quantity


def _percentiles(groups: np.ndarray, percentile: float) -> np.ndarray:
    """This is numpy.nanpercentile of each row, which would loop over the rows in Python."""
    groups.sort(axis=1)  # NaN comes last.
    last = (groups.shape[1] - 1 - np.isnan(groups).sum(axis=1)).clip(0)
    place = last * (percentile / 100)
    rows, below = np.arange(len(groups)), place.astype(int)
    low, high, share = groups[rows, below], groups[rows, np.ceil(place).astype(int)], place - below
    return np.where(low == high, low, low * (1 - share) + high * share)


def _refuse_codes(source: Quantity, step: Step) -> None:
    """No codes have an average, and those that only number things have no least and greatest."""
    store, name = source.store, source.dataset
    if not name:
        if source.words:
            raise InputError(f"{source.text} cannot be reduced")
        return
    if not (source.words or codes.has_categories(store, name)):
        return
    are_labels = name in store.datasets and bool(store.datasets[name].marks)
    if are_labels or codes.kind_of(store, name) == "event" or step.how not in ("min", "max"):
        hint = codes.way_to_shares(store, name)
        raise InputError(f"{name} holds codes, whose {step.words} means nothing; {hint}")


class Reduction(Quantity):
    def __init__(self, source: Quantity, step: Step) -> None:
        with located("over"):
            for axis in step.over:
                if axis not in source.axes:
                    raise InputError(f"no axis {quoted(axis)}; {suggestion(axis, source.axes)}")
                if step.over.count(axis) > 1:
                    raise InputError(f"the axis {quoted(axis)} is there twice")
            _refuse_codes(source, step)
        self.source = source
        self.step = step
        self.store = source.store
        self.dataset = source.dataset
        self.sources = source.sources
        self.words = source.words
        self.text = f"{step.words} of {source.text}"
        self.axes = tuple(x for x in source.axes if x not in step.over)
        self._along = tuple(i for i, x in enumerate(source.axes) if x in step.over)

    def warnings(self) -> list[str]:
        return self.source.warnings()

    def _blocks(self, box: Box) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
        """Yield the source's values, each block with its place in the reduced array."""
        for block, own in self.source.blocks(box):
            kept = (x for i, x in enumerate(block) if i not in self._along)
            yield (*kept, ...), self.source.counted(own)

    def _extreme(self, box: Box, better: np.ufunc) -> np.ndarray:
        found = np.full(shape_of(self.store, box, self.axes), np.nan)
        is_verdict = codes.kind_of(self.store, self.dataset) == "verdict"
        ranked = codes.in_order_of_chaos if is_verdict else np.asarray
        for place, block in self._blocks(box):
            found[place] = better(found[place], better.reduce(ranked(block), axis=self._along))
        return ranked(found)

    def _mean(self, box: Box, around: np.ndarray | None = None) -> np.ndarray:
        """With `around`, it is the mean of the squared deviations from that."""
        sums, counts = (np.zeros(shape_of(self.store, box, self.axes)) for _ in range(2))
        for place, block in self._blocks(box):
            has_value = ~np.isnan(block)
            if around is not None:
                block = (block - np.expand_dims(around[place], self._along)) ** 2
            sums[place] += np.where(has_value, block, 0).sum(axis=self._along)
            counts[place] += has_value.sum(axis=self._along)
        return np.asarray(sums / counts)

    def _percentile(self, box: Box, percentile: float) -> np.ndarray:
        store = self.store
        found = np.empty(shape_of(store, box, self.axes))
        over = [self.source.axes[i] for i in self._along]
        group = shape_of(store, {}, over)
        for place in blocks_of(found.shape, max(_SORTED_NUMBERS // math.prod(group), 1)):
            part = part_of(store, box, self.axes, place)
            shape = shape_of(store, part, self.axes)
            groups = np.empty((*shape, *group))
            as_source = np.moveaxis(groups, range(-len(over), 0), self._along)
            for block, own in self.source.blocks(part):
                as_source[block] = self.source.counted(own)
            rows = groups.reshape(-1, math.prod(group))
            found[place] = _percentiles(rows, percentile).reshape(shape)
        return found

    @np.errstate(all="ignore")
    def values(self, box: Box) -> np.ndarray:
        box = {axis: part for axis, part in box.items() if axis in self.axes}
        how = self.step.how
        if how in ("min", "max"):
            return self._extreme(box, np.fmin if how == "min" else np.fmax)
        if how == "mean":
            return self._mean(box)
        if how == "std":
            return np.asarray(np.sqrt(self._mean(box, self._mean(box))))
        return self._percentile(box, 50.0 if isinstance(how, str) else how)

    def whole(self) -> np.ndarray:
        return self.values({})
