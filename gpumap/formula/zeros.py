"""Rewrites a formula of which only the sign matters, so that it passes zero with a slope.

A surface such as y^3 = 0 is that of y = 0. But its formula is flat there, so it would take many
steps to find, and would be found to a third of the digits.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

from gpumap.formula import graph
from gpumap.formula.functions import call, sign
from gpumap.formula.graph import ONE, ZERO, Node, product
from gpumap.formula.simplify import factors

_KEEP_THE_SIGN = ("sinh", "tanh", "atan", "asinh", "erf", "expm1", "cbrt")
_MOST_DEPTH = 8
"""Deeper within a formula nothing is rewritten, which bounds the work on a very long one."""


def _as_power(node: Node) -> tuple[Node, Fraction]:
    return (node.args[0], node.value) if node.op == "power" else (node, Fraction(1))


def _is_odd(exponent: Fraction) -> bool:
    return exponent > 0 and exponent.denominator == 1 and exponent % 2 == 1


def _of_product(node: Node, depth: int) -> Node:
    """A power of abs(u) adds nothing to a factor that has the sign of u."""
    parts = factors(node)
    simple = [with_simple_zeros(x, depth) for x in parts]
    signed = {graph.split_scale(x)[1] for x in simple}

    def is_idle(part: Node) -> bool:
        base, exponent = _as_power(part)
        is_even = exponent % 2 == 0
        inner = base.args[0] if base.op == "abs" else base
        is_size = exponent > 0 and (base.op == "abs" or is_even)
        return is_size and graph.split_scale(inner)[1] in signed

    kept = [new for old, new in zip(parts, simple) if not is_idle(old)]
    return node if kept == parts else reduce(product, kept)


def _whole_powers(term: Node) -> dict[Node, Fraction]:
    found: dict[Node, Fraction] = {}
    for part in factors(term):
        base, exponent = _as_power(part)
        if exponent.denominator != 1:
            base, exponent = part, Fraction(1)
        found[base] = found.get(base, Fraction(0)) + exponent
    return found


def _of_shared_factor(node: Node, depth: int) -> Node:
    """y^3 + y^5 has the sign of y (1 + y^2)."""
    terms = [_whole_powers(x) for x in node.args]
    for base in (x for x in terms[0] if x.varies):
        least = min(term.get(base, Fraction(0)) for term in terms)
        if least > 1 and _is_odd(least):
            lowered = (term | {base: term[base] - least} for term in terms)
            powers = ((graph.power(x, graph.const(n)) for x, n in y.items()) for y in lowered)
            rest = graph.combine(zip(node.value[1], (reduce(product, x, ONE) for x in powers)))
            return product(with_simple_zeros(base, depth), rest)
    return node


def _of_equal_powers(node: Node) -> Node:
    """u^3 - v^3 has the sign of u - v, and u^3 - c that of u - cbrt(c). Both are flat where a
    parameter makes the second term 0."""
    (first, exponent), (second, other) = map(_as_power, node.args)
    weight, other_weight = node.value[1]
    if exponent < other:
        first, second = second, first
        exponent, other = other, exponent
        weight, other_weight = other_weight, weight
    if weight != -other_weight or exponent == 1 or not _is_odd(exponent):
        return node
    if exponent == other:
        return graph.scaled(weight, graph.difference(first, second))
    if exponent == 3 and not second.varies:
        root = call("cbrt", graph.power(second, graph.const(other)))
        return graph.scaled(weight, graph.difference(first, root))
    return node


def with_simple_zeros(node: Node, depth: int = _MOST_DEPTH) -> Node:
    """Return a formula with the same sign. One that shows no multiple zero stays as it is."""
    if not node.varies or not depth:
        return node
    depth -= 1
    scale, bare = graph.split_scale(node)
    simple = bare
    if bare.op == "power" and _is_odd(bare.value):
        simple = with_simple_zeros(bare.args[0], depth)
    elif bare.op in _KEEP_THE_SIGN:
        inner = with_simple_zeros(bare.args[0], depth)
        simple = inner if inner != bare.args[0] or bare.op == "cbrt" else bare
    elif bare.op == "sum" and bare.args[0].op == "less" and bare == sign(bare.args[0].args[1]):
        simple = with_simple_zeros(bare.args[0].args[1], depth)
    elif bare.op == "mul":
        simple = _of_product(bare, depth)
    elif bare.op == "sum" and not bare.value[0]:
        simple = _of_shared_factor(bare, depth)
        if simple == bare and len(bare.args) == 2:
            simple = _of_equal_powers(bare)
    return node if simple == bare else graph.scaled(scale, simple)


def with_simple_comparisons(roots: Sequence[Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    for node in graph.ordered(roots):
        new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
        if node.op == "less":
            margin = graph.difference(*reversed(new[node].args))
            if (simple := with_simple_zeros(margin)) != margin:
                new[node] = graph.less(ZERO, simple)
    return [new[root] for root in roots]
