"""Takes the 0/0 out of rates such as Hodgkin and Huxley's (v + 40)/(1 - exp(-(v + 40)/10)).

As typed, such a rate has no value at one point, and its derivative has no digits near it. Step
control then creeps up to that point and never passes it. u/(exp(u) - 1) is 1/exprel(u), which is
smooth.
"""

from collections import Counter
from fractions import Fraction
from functools import reduce
from itertools import product

from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.graph import Node

Factors = Counter[Node]
"""Each has its whole exponent."""
_MOST_PARTS = 32
"""Definitions may nest products so deeply that writing all their factors out would never end."""


def _factored(node: Node) -> tuple[Fraction, Factors]:
    scale = Fraction(1)
    factors: Factors = Counter()
    waiting = [(node, 1)]
    for number, (part, exponent) in enumerate(waiting):
        own, bare = graph.split_scale(part)
        scale *= own**exponent
        may_split = number < _MOST_PARTS and abs(exponent) < _MOST_PARTS
        if may_split and bare.op == "mul":
            waiting += [(operand, exponent) for operand in bare.args]
        elif may_split and bare.op == "power" and bare.value.denominator == 1:
            waiting.append((bare.args[0], exponent * int(bare.value)))
        else:
            factors[bare] += exponent
    return scale, factors


def _multiplied(scale: Fraction, factors: Factors) -> Node:
    powers = (graph.power(node, graph.const(exponent)) for node, exponent in factors.items())
    return graph.scaled(scale, reduce(graph.product, powers, graph.ONE))


def _terms(node: Node, depth: int = 3) -> dict[Node, Fraction]:
    if node.op != "sum" or not depth:
        return {node: Fraction(1)}
    offset, coefficients = node.value
    found = {graph.ONE: offset}
    for coefficient, operand in zip(coefficients, node.args):
        for term, weight in _terms(operand, depth - 1).items():
            found[term] = found.get(term, 0) + coefficient * weight
    return {term: weight for term, weight in found.items() if weight}


def _ratio(upper: Node, lower: Node) -> Fraction | None:
    """Return upper/lower, if that is a number."""
    above, below = _terms(upper), _terms(lower)
    ratios = {above[term] / below[term] for term in above} if above.keys() == below.keys() else ()
    return next(iter(ratios)) if len(ratios) == 1 else None


def _as_expm1(node: Node) -> tuple[Fraction, Node] | None:
    """Return c and u, if the node is c*(exp(u) - 1)."""
    if node.op == "expm1":
        return Fraction(1), node.args[0]
    if node.op == "sum" and len(node.args) == 1 and node.args[0].op == "exp":
        offset, (coefficient,) = node.value
        if offset == -coefficient:
            return coefficient, node.args[0].args[0]
    return None


def without_zero_over_zero(term: Node, divisors: list[Node]) -> Node:
    """Return the same product with its quotients of that kind made smooth. It has been divided by
    the `divisors`."""
    for divisor in [factor for whole in divisors for factor in _factored(whole)[1]]:
        if not (found := _as_expm1(divisor)):
            continue
        coefficient, exponent = found
        scale, factors = _factored(term)
        inner_scale, inner = _factored(exponent)
        for upper, lower in product(+factors, +inner):
            count = min(-factors[divisor], factors[upper])
            if count > 0 and lower.varies and (ratio := _ratio(upper, lower)):
                # upper/divisor is ratio*lower/(coefficient*exponent*exprel(exponent)).
                factors.update({divisor: count, lower: count})
                factors.subtract({upper: count, call("exprel", exponent, graph.ZERO): count})
                factors.subtract({factor: count * power for factor, power in inner.items()})
                scale *= (ratio / (coefficient * inner_scale)) ** count
                term = _multiplied(scale, factors)
    return term
