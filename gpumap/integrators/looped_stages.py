"""A Runge-Kutta step in loops over the stages and the components. Written out, the sums of a large
state would take minutes to compile."""

from collections.abc import Callable, Sequence
from itertools import accumulate

from gpumap.trace.control import Whole, loop
from gpumap.trace.lanes import Lanes, plus_scaled
from gpumap.trace.memory import ConstantArray, Indices, Slots, shared, variables

_BLOCK = 8
"""A loop carries the sums of so many components at once."""
Weights = Sequence[tuple[int, float]]
"""Stages with their weights, in the order in which they are added."""
Slope = Callable[[Whole, Slots, Slots], None]
"""Takes a stage's number and its point, and writes the slope there."""


class LoopedStages:
    def __init__(self, stages: Sequence[Weights], mean: Weights, error: Weights) -> None:
        rows = [[x for x in row if x[1]] for row in (*stages, mean, error)]
        self.count = len(stages)
        self._starts = Indices(accumulate(map(len, rows), initial=0))
        self._stages = Indices(stage for row in rows for stage, _ in row)
        self._weights = ConstantArray(weight for row in rows for _, weight in row)

    def _combine(
        self, row: Whole, slopes: Slots, into: Slots, step: Lanes, start: Slots | None = None
    ) -> None:
        """Write the weighted sum of the slopes, or with a `start` the point to which it leads."""
        size = into.size

        def combine_block(first: Whole, width: int) -> None:
            total = variables([0.0] * width)
            for term in loop(self._starts[row], self._starts[row + 1]):
                own = slopes.row(self._stages[term], size).part(first, width)
                total.write(plus_scaled(total.read(), self._weights[term], own.read()))
            sums = total.read()
            if start:
                sums = plus_scaled(start.part(first, width).read(), step, sums)
            into.part(first, width).write(sums)

        for block in loop(0, size // _BLOCK):
            combine_block(block * _BLOCK, _BLOCK)
        if rest := size % _BLOCK:
            combine_block(size - rest, rest)

    def take(self, start: Slots, step: Lanes, slope: Slope) -> tuple[Slots, Slots, Slots]:
        """Return the mean slope over the step, its error, and the slopes of all stages."""
        size = start.size
        slopes, point, sums = shared(self.count * size), shared(size), shared(2 * size)
        for stage in loop(0, self.count):
            self._combine(stage, slopes, point, step, start)
            slope(stage, point, slopes.row(stage, size))
        for row in loop(0, 2):
            self._combine(row + self.count, slopes, sums.row(row, size), step)
        return sums.row(0, size), sums.row(1, size), slopes
