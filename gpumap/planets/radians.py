"""Finds angles that a formula of the bodies takes in the wrong unit, where they are degrees."""

from collections.abc import Iterable

from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node

_INVERSES = ("asin", "acos", "atan", "atan2")
_BETWEEN = 8
"""A factor between a radian and a degree is 57. One on an angle as such is a few at most."""


def _terms(node: Node, factor: float = 1.0) -> Iterable[tuple[Node, float]]:
    """Yield what the formula adds up, each with its constant factor."""
    constants = [x for x in node.args if not (x.symbols or x.op in _INVERSES or has_arcs(x))]
    if node.op == "sum":
        for coefficient, term in zip(node.value[1], node.args):
            yield from _terms(term, factor * float(coefficient))
    elif node.op == "mul" and len(constants) == 1:
        (other,) = (x for x in node.args if x not in constants)
        yield from _terms(other, factor * evaluate_constant(constants[0]))
    elif node.op in ("mod", "abs", "where"):
        for branch in node.args[1:] if node.op == "where" else node.args[:1]:
            yield from _terms(branch, factor)
    else:
        yield node, abs(factor)


def has_arcs(node: Node) -> bool:
    return any(x.op in _INVERSES for x in graph.ordered([node]))


def gives_radians(node: Node) -> bool:
    """Whether it holds an inverse function such as atan2, without the factor to degrees."""
    return any(x.op in _INVERSES and factor < _BETWEEN for x, factor in _terms(node))


def added_symbols(nodes: Iterable[Node]) -> set[Node]:
    """Return the symbols that these angles add up, and so take in their own unit."""
    terms = (term for node in nodes for term in _terms(node))
    return {x for x, factor in terms if x.op == "symbol" and factor in range(1, _BETWEEN)}


def taken_as_radians(nodes: Iterable[Node]) -> set[Node]:
    """Return the symbols that go into a sine or the like without the factor to radians."""
    waves = (x for x in graph.ordered(nodes) if x.op in ("sin", "cos", "tan"))
    terms = (term for wave in waves for term in _terms(wave.args[0]))
    return {x for x, factor in terms if x.op == "symbol" and factor > 1 / _BETWEEN}
