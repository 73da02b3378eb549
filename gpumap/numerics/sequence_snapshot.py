"""A map with a sequence, in NumPy. Its right sides and its Jacobian are those of all rows."""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from gpumap.formula.evaluate import NUMPY, evaluator
from gpumap.formula.graph import Node
from gpumap.formula.system import SequenceSystem
from gpumap.numerics.snapshot import Snapshot, snapshot

_ROWS_FOR_SIZES = 200


class SequenceSnapshot(Snapshot):
    knows_scales = True
    """Those of `Snapshot` need the Jacobian, which would take a pass over all rows."""

    def _after_each_row(self, state: np.ndarray, others: list[Node]) -> Iterator[list[Any]]:
        """Yield the new state, and then the values of these other formulas."""
        table = self.system.sequence
        assert table
        size = self.system.size
        evaluate = evaluator([*self.equations.right_sides, *others], NUMPY)
        periods = dict(
            zip(self.equations.periods, self.evaluate([*self.equations.periods.values()]))
        )
        inputs = self._inputs(0.0, (), state)
        for inputs["row"] in table.columns.T:
            found = evaluate(inputs)
            yield found
            inputs["state"] = [
                x % periods[i] if i in periods else x for i, x in enumerate(found[:size])
            ]

    @np.errstate(all="ignore")
    def evaluate(
        self,
        nodes: list[Node],
        delay: float | np.ndarray = 0.0,
        rate: Any = (),
        state: np.ndarray | None = None,
    ) -> np.ndarray:
        if nodes is self.equations.right_sides:
            (last,) = deque(self._after_each_row(self.state if state is None else state, []), 1)
            return np.array([np.broadcast_to(x, self.count) for x in last])
        found = super().evaluate(nodes, delay, rate, state)
        if nodes is self.equations.events:  # The start lies in no row.
            found[[node.uses("row") for node in nodes]] = 0
        return found

    @property
    def has_finite_rates(self) -> np.ndarray:
        """The kernel tells in which row an orbit fails."""
        return np.ones(self.count, bool)

    @cached_property
    def jacobian(self) -> dict[tuple[int, int], np.ndarray | float]:
        size = self.system.size
        unit = np.eye(size)[:, :, None]
        matrix = list(unit + np.zeros(self.count))
        for found in self._after_each_row(self.state, self.equations.entries):
            matrix = [self.equations.tangent(row, found[size:], matrix) for row in range(size)]
        change = np.nan_to_num([np.broadcast_to(x, (size, self.count)) for x in matrix] - unit)
        return {(i, j): change[i, j] for i in range(size) for j in range(size)}

    @cached_property
    def rate(self) -> np.ndarray:
        return np.ones(self.count)

    @property
    def wave_rate(self) -> np.ndarray:
        return np.zeros(self.count)

    def _sizes_within(self, span: float) -> np.ndarray:
        sizes = abs(self.state)
        for found in islice(self._after_each_row(self.state, []), _ROWS_FOR_SIZES):
            there = abs(np.array([np.broadcast_to(x, self.count) for x in found]))
            # An orbit that is about to be lost says nothing of its sizes.
            is_near = there.max(axis=0) < 1e3 * abs(self.state).max(axis=0).clip(1)
            sizes = np.where(is_near, np.maximum(sizes, there), sizes)
        for index, period in self.equations.periods.items():
            sizes[index] = self.evaluate([period])[0] / (2 * np.pi)
        largest = np.where(sizes.max(axis=0) > 0, sizes.max(axis=0), 1.0)
        return np.asarray(np.where(sizes > 1e-8 * largest, sizes, largest))


snapshot.register(SequenceSystem, SequenceSnapshot)
