"""Finds the quantities that tell whether a step has passed over something narrow.

An error estimate sees only where the model is evaluated. A pulse is invisible from far away, but
the argument of its exponential is a plain parabola, so steps keep an eye on such arguments.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.graph import ONE, Node, product
from gpumap.formula.spline_calls import progress_along

TAIL, TURN, DIP, POLE, PEAK, STRIDE = "tail", "turn", "dip", "pole", "peak", "stride"
_E_FOLDS = {"tanh": 2, "erf": 4, "erfc": 4} | dict.fromkeys(
    ("exp", "expm1", "exprel", "sinh", "cosh", "sech", "logistic"), 1
)
"""For functions with a flat tail: how many factors of e a unit of the argument is worth."""
TAILED = tuple(_E_FOLDS)
_HIGH_POWER = 8
"""From this power on, a factor such as cos(t)^n is a narrow pulse."""


class NarrowFeature(NamedTuple):
    kind: str
    """TAIL: an exponent. TURN: a phase. DIP: what must not come near zero unseen; a POLE must not
    pass it either. PEAK: the base of a high power. STRIDE: what a step through a field's cells may
    change by 1."""
    node: Node
    power: float = 0.0


def _square(node: Node) -> Node:
    return product(node, node)


def _of_power(base: Node, exponent: Fraction) -> Iterator[NarrowFeature]:
    if exponent <= -2 and exponent.denominator == 1:
        yield NarrowFeature(POLE, base)
    elif exponent < 0 or exponent.denominator != 1:
        yield NarrowFeature(DIP, base)
    if exponent >= _HIGH_POWER:
        yield NarrowFeature(PEAK, base, float(exponent))


def _of_node(node: Node) -> Iterator[NarrowFeature]:
    op, first = node.op, node.args[0]
    if op in _E_FOLDS:
        yield NarrowFeature(TAIL, graph.scaled(_E_FOLDS[op], first))
    elif op == "power" or (op == "pow" and node.args[1].op == "const"):
        yield from _of_power(first, node.value if op == "power" else node.args[1].value)
    elif op == "pow":
        yield NarrowFeature(POLE, first)
        if node.args[1].varies:
            yield NarrowFeature(TAIL, product(node.args[1], call("log", first)))
        else:
            yield NarrowFeature(PEAK, first, 2.0 * _HIGH_POWER)
    elif op in ("log", "cbrt"):
        yield NarrowFeature(DIP, first)
    elif op == "log1p":
        yield NarrowFeature(DIP, graph.total([ONE, first]))
    elif op in ("atan", "asinh"):
        yield NarrowFeature(DIP, graph.total([ONE, _square(first)]))
    elif op in ("asin", "acos", "atanh", "acosh"):
        yield NarrowFeature(DIP, graph.difference(ONE, _square(first)))
    elif op == "atan2":
        yield NarrowFeature(DIP, graph.total(map(_square, node.args)))
    elif op == "gammainc":
        yield from (NarrowFeature(TAIL, node.args[1]), NarrowFeature(DIP, node.args[1]))
    elif op == "spline":
        for stride in node.value.spline.strides:
            yield NarrowFeature(STRIDE, progress_along(node, stride))


def _is_boundless(node: Node) -> bool:
    """Such a table is smooth in the variables, however its own arguments are stretched."""
    return node.op == "spline" and node.value.spline.is_boundless


def _follows_a_dip(node: Node, dips: set[Node]) -> bool:
    """Whether the node is a gentle function of one quantity that is watched already."""
    while node.op in ("sum", "mul", "power", "pow", "log"):
        varying = [arg for arg in node.args if arg.varies]
        exponent = node.value if node.op == "power" else 1
        shifted_down = node.op == "sum" and min(node.value[0], *node.value[1]) < 0
        if len(varying) != 1 or abs(exponent) > 2 or shifted_down:
            return False
        node = varying[0]
        if node in dips:
            return True
    return False


def features(formulas: Sequence[Node], borders: Sequence[Node]) -> list[NarrowFeature]:
    """Find the narrow features of the formulas and of the borders.

    A border is watched for its sign, so what it is made of must be resolved too.
    """
    found: dict[NarrowFeature, None] = {}
    dips: set[Node] = set()
    for node in graph.ordered([*formulas, *borders], _is_boundless):
        for feature in _of_node(node) if node.args else ():
            is_dip = feature.kind in (DIP, POLE)
            if is_dip:
                feature = feature._replace(node=graph.split_scale(feature.node)[1])
            if feature.node.varies and not (is_dip and _follows_a_dip(feature.node, dips)):
                found[feature] = None
            if is_dip:
                dips.add(feature.node)
    # A fast wave alone cannot hide from an error estimate, but it could hide a feature.
    for node in graph.ordered([*borders, *(feature.node for feature in found)]):
        if node.op in ("sin", "cos", "tan") and node.varies:
            found[NarrowFeature(TURN, node.args[0])] = None
    return [x for x in found if x.kind != DIP or NarrowFeature(POLE, x.node) not in found]


def margins(condition: Node) -> list[Node]:
    """Continuous quantities, some of which is negative exactly where the condition holds."""
    if condition.op == "either":
        return [margin for arg in condition.args for margin in margins(arg)]
    if condition.op == "both":
        return [graph.fold("max", [graph.fold("min", margins(arg)) for arg in condition.args])]
    if condition.op == "less":
        return [graph.difference(*condition.args)]
    (opposite,) = condition.args  # 1 - less(a, b)
    return [graph.difference(*reversed(opposite.args))]


def kinks(margin: Node) -> list[Node]:
    """The quantities at whose zeros the margin has a corner."""
    nodes = [node for node in graph.ordered([margin]) if node.varies]
    return [
        node.args[0] if node.op == "abs" else graph.difference(*node.args)
        for node in nodes
        if node.op in ("abs", "min", "max")
    ]


def gate(margin: Node) -> Node | None:
    """Return a smooth quantity that must be negative for the margin to be, or None.

    The first of several conditions joined by `and` is one. While it stays positive, the others and
    the corners between them need no look.
    """
    first = margin
    while first.op == "max":
        first = first.args[0]
    return first if first != margin and first.varies and not kinks(first) else None


def degree(root: Node) -> float:
    """How many times as fast as the state a polynomial of it can oscillate."""
    degrees: dict[Node, float] = {}
    for node in graph.ordered([root]):
        below = [degrees[arg] for arg in node.args]
        if not below:
            degrees[node] = float(node.uses("state"))
        elif node.op == "power" and node.value > 0:
            degrees[node] = below[0] * float(node.value)
        else:
            degrees[node] = sum(below) if node.op == "mul" else max(below)
    return degrees[root]
