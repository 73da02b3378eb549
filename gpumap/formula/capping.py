"""Formulas whose every term is capped, so that an overflow leaves a huge number and not a NaN.

A value that is still not finite has then met a pole, or has left a function's domain.
"""

from collections.abc import Sequence

from gpumap.formula import graph
from gpumap.formula.graph import Node

_MAY_OVERFLOW = ("sum", "mul", "pow", "exp", "expm1", "exprel", "sinh", "cosh")
_HAVE_POLES = ("recip", "log", "log1p", "atanh")


def capped(roots: Sequence[Node], cap: float, spread: float = 0.0) -> list[Node]:
    """The roots must be lowered already.

    Each term's own cap is up to the share `spread` higher, so that two capped terms do not cancel.
    """
    new: dict[Node, Node] = {}
    for node in graph.ordered(roots):
        own = Node(node.op, [new[arg] for arg in node.args], node.value)
        if node.op in _MAY_OVERFLOW:
            limit = cap * (1 + spread * (node.key % 2**20) / 2**20)
            own = Node("min", [Node("max", [own, graph.const(-limit)]), graph.const(limit)])
        elif node.op in _HAVE_POLES:
            # 2x - x keeps a finite x, and turns an infinity into a NaN, which no later cap hides.
            own = Node("sum", [own, own], (0, (2, -1)))
        new[node] = own
    return [new[root] for root in roots]
