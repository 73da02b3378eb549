"""What the calls of splines in a graph mean for the orbits: where they end, and how to step."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.graph import Node
from gpumap.formula.spline import SHORE, TURN, Axis, Derivative, Spline, Stride, Table, tables_of

TIGHTEST_TOLERANCE = 1e-12
_SHARE_OF_ROUGHNESS = 0.1
"""A step's error estimate holds about this share of the wiggles between the knots, however long the
step is. A tighter tolerance would make the steps chase the knots, for digits that the data does not
have."""
_LOOSEST = {False: (1e-7, 1e-5), True: (1e-10, 1e-7)}
"""The loosest tolerances of the state and of the vectors, by whether the model is mechanical. There
the energy must hold, and noise in the vectors would in time look like chaos."""
_LOOSEST_AT_CORNERS = 1e-9
"""That of the vectors in a cubic potential, whose second derivatives have corners that the error
estimate underrates. With 1e-7, a pendulum on 300 cells reached a MEGNO of 3 in 800 periods."""


def spline_node(spline: Spline, arguments: Sequence[Node], is_guarded: bool = False) -> Node:
    return Node("spline", arguments, Derivative(spline, (0,) * len(arguments), is_guarded))


def calls_in(roots: Sequence[Node]) -> list[Node]:
    return [node for node in graph.ordered(roots) if node.op == "spline"]


def unguarded(roots: Sequence[Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    for node in graph.ordered(roots):
        args = [new[arg] for arg in node.args]
        new[node] = (
            Node("spline", args, replace(node.value, is_guarded=False))
            if node.op == "spline"
            else graph.rebuild(node, args)
        )
    return [new[root] for root in roots]


def _any_of(conditions: list[Node]) -> Node | None:
    return graph.fold("either", list(dict.fromkeys(conditions))) if conditions else None


def _in_own_turn(axis: Axis, x: Node) -> Node:
    """A longitude in the turn of its region. This is a straight spline, whose jump on the far side
    of the globe no step has to find: the stride ends each orbit well before it."""
    ends, width = (axis.first, axis.last), axis.last - axis.first
    line = Axis(*ends, 1, 1, False, width, turns=True)
    stride = Stride(0, (TURN - width) / 4 / width, None)
    table = Table(repr(ends), cache(partial(np.array, ends)))
    return spline_node(Spline((line,), table, strides=(stride,), largest=TURN), [x])


def is_outside(roots: Sequence[Node]) -> Node | None:
    """The condition that some call has left its data, if one can."""
    conditions = []
    for node in calls_in(roots):
        for axis, x in zip(node.value.spline.axes, node.args):
            if not (axis.is_periodic or node.value.spline.is_boundless):
                low, high = map(graph.const, axis.limits)
                x = _in_own_turn(axis, x) if axis.turns else x
                conditions += [graph.less(x, low), graph.less(high, x)]
    return _any_of(conditions)


def is_in_gap(roots: Sequence[Node], counts_stand_ins: bool) -> Node | None:
    """The condition that some call has reached missing data, if one can."""
    conditions = []
    for node in calls_in(roots):
        if (gaps := node.value.spline.gaps) and (counts_stand_ins or not gaps.has_stand_in):
            cells = spline_node(gaps.clearance, [node.args[i] for i in gaps.axes])
            conditions.append(graph.less(cells, graph.const(SHORE)))
    return _any_of(conditions)


def progress_along(call: Node, stride: Stride) -> Node:
    """A quantity that grows by 1 over the longest step along one axis."""
    axis, x = call.value.spline.axes[stride.axis], call.args[stride.axis]
    if stride.cell_number:
        return graph.product(graph.const(1 / stride.cells), spline_node(stride.cell_number, [x]))
    return graph.product(graph.const(1 / (stride.cells * axis.narrowest)), x)


def partials_of(call: Node) -> list[Node]:
    """The derivative of a call by each of its arguments."""
    found = map(call.value.along, range(len(call.args)))
    return [Node("spline", call.args, x) if x else graph.ZERO for x in found]


def size_of_terms(call: Node) -> float:
    """A call sums the data around its point, however small its own value is, as beside a wall."""
    spline = call.value.spline
    widths = (axis.narrowest**order for axis, order in zip(spline.axes, call.value.orders))
    return float(spline.largest / math.prod(widths))


def tables_in(roots: Sequence[Node]) -> list[Table]:
    return tables_of([node.value for node in calls_in(roots)])


def cell_sizes(roots: Sequence[Node]) -> dict[int, float]:
    """For each component of the state that is itself an argument: the width of a cell."""
    sizes: dict[int, float] = {}
    for node in calls_in(roots):
        for axis, x in zip(node.value.spline.axes, node.args):
            moving = [(1, x)] if x.op != "sum" else list(zip(x.value[1], x.args))
            moving = [(factor, term) for factor, term in moving if term.varies]
            if len(moving) == 1 and moving[0][1].op == "symbol" and moving[0][1].uses("state"):
                index, size = moving[0][1].value[1], axis.narrowest / abs(float(moving[0][0]))
                sizes[index] = min(size, sizes.get(index, size))
    return sizes


class Tolerances(NamedTuple):
    state: float
    vector_slack: float
    """How many times the tolerance the vectors may err, as they depend on rougher derivatives."""


def has_cubic_forces(right_sides: Sequence[Node]) -> bool:
    """Whether the motion takes derivatives of a cubic spline."""
    calls = (x.value for x in calls_in(right_sides))
    return any(sum(x.orders) and x.spline.axes[0].order == 3 for x in calls)


def tolerances_for(right_sides: Sequence[Node], is_mechanical: bool) -> Tolerances:
    calls = [x.value for x in calls_in(right_sides) if x.varies]

    def tolerance(further: int) -> float:
        noise = [x.spline.roughness[min(sum(x.orders) + further, 3)] for x in calls]
        wanted = _SHARE_OF_ROUGHNESS * max(noise, default=0.0)
        loosest = _LOOSEST[is_mechanical][further]
        if further and is_mechanical and has_cubic_forces(right_sides):
            loosest = _LOOSEST_AT_CORNERS
        return float(f"{min(max(wanted, TIGHTEST_TOLERANCE), loosest):.0e}")

    return Tolerances(tolerance(0), max(tolerance(1) / tolerance(0), 1.0))
