"""Extremes and means of an angle that swings about zero.

Wrapped into [0, period), such an angle is torn in two: its `max` would be a whole period, and its
`mean` half of one. So each such output has a twin that reads its angles from -period/2 to period/2,
and two more outputs tell how far each angle has gone. A cell whose angles swing takes the twin.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.angles import implied_wrappings
from gpumap.formula.functions import call
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.observers.outputs.recipes import EXTREMES, SUMS, Over, Ways

_PLAIN_SWING, _POSSIBLE_SWING = 0.25, 0.45
"""A map shows no path between its iterates. They count as a swing if they stay within the first
share of a period from zero, and leave a doubt within the second."""


class Twin(NamedTuple):
    """The numbers are places among all outputs."""

    output: int
    place: int
    ranges: list[int]
    """For each of its angles the least value, in periods. The greatest follows it."""


def _centred(wrapping: Node) -> Node:
    angle, period = wrapping.args
    half = graph.scaled(Fraction(1, 2), period)
    return graph.difference(call("mod", graph.total([angle, half]), period), half)


class Swings:
    """The user's outputs, followed by those that they need."""

    def __init__(self, ways: Ways, system: System, nodes: list[Node]) -> None:
        self.ways = list(ways)
        self.nodes = nodes[: len(ways)]
        self.twins: list[Twin] = []
        self._is_map = system.is_map
        self._ranges: dict[tuple[Node, Over], int] = {}
        for output, ((kind, over), node) in enumerate(zip(ways, nodes)):
            wrappings = implied_wrappings(node)
            if wrappings and kind in (*EXTREMES, *SUMS) and system.counts_all_turns:
                ranges = [self._range(x, over) for x in wrappings]
                (twin,) = graph.substitute([node], {x: _centred(x) for x in wrappings})
                self.twins.append(Twin(output, self._add(kind, over, twin), ranges))

    def _add(self, kind: str, over: Over, node: Node) -> int:
        self.ways.append((kind, over))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def _range(self, wrapping: Node, over: Over) -> int:
        over = Over.ORBIT if over is Over.CHECKED_SAMPLES else over
        if (wrapping, over) not in self._ranges:
            angle, period = wrapping.args
            value = _centred(wrapping) if self._is_map else call("unwrapped", angle)
            turns = graph.product(value, graph.reciprocal(period))
            self._ranges[wrapping, over] = self._add("min", over, turns)
            self._add("max", over, turns)
        return self._ranges[wrapping, over]

    def choice(self, twin: Twin, rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return where the twin holds, and where an angle is torn although it does not."""
        least, greatest = (np.array([rows[x + i] for x in twin.ranges]) for i in range(2))
        has_passed_zero = np.floor(least) < np.floor(greatest)
        reach = np.maximum(*(abs(x - np.round((least + greatest) / 2)) for x in (least, greatest)))
        if self._is_map:
            is_torn = has_passed_zero & (reach < _POSSIBLE_SWING)
        else:
            is_torn = has_passed_zero & (greatest - least < 1)
        fits = (reach < (_PLAIN_SWING if self._is_map else 0.5)).all(axis=0)
        return is_torn.any(axis=0) & fits, is_torn.any(axis=0) & ~fits

    def merged(self, rows: list[np.ndarray], values: list[np.ndarray]) -> list[np.ndarray]:
        """Return `values` with those of the twins where they hold. `rows` are all outputs."""
        merged = list(values)
        for twin in self.twins:
            holds, _ = self.choice(twin, rows)
            merged[twin.output] = np.where(holds, values[twin.place], values[twin.output])
        return merged
