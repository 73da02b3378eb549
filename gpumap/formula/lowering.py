"""Rewrites a graph into the cheap operations that kernels execute."""

import math
from collections.abc import Sequence
from fractions import Fraction

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node, plain_product


def _repeated_product(base: Node, count: int) -> Node:
    if count == 1:
        return base
    if count % 2:
        return plain_product(_repeated_product(base, count - 1), base)
    half = _repeated_product(base, count // 2)
    return plain_product(half, half)


def _expanded_power(base: Node, exponent: Fraction) -> Node:
    """x^c as x^frac(c) * x^floor(c): a power and all its derivatives share one call of pow."""
    whole = math.floor(exponent)
    rest = exponent - whole
    factor = base if whole > 0 else Node("recip", (base,))
    if not rest:
        return _repeated_product(factor, abs(whole))
    is_sqrt = rest == Fraction(1, 2)
    result = Node("sqrt", (base,)) if is_sqrt else Node("pow", (base, graph.const(rest)))
    # The power is built one factor at a time, because the steps on the way are the powers that its
    # derivatives need.
    for _ in range(abs(whole)):
        result = plain_product(result, factor)
    return result


def _is_modest(exponent: Fraction) -> bool:
    return exponent.denominator == 1 and 0 < abs(exponent) <= 2**12


def expand_powers(roots: Sequence[Node]) -> list[Node]:
    """Rewrite the formulas so that no "power" node is left."""
    new: dict[Node, Node] = {}
    for node in graph.ordered(roots):
        args = [new[arg] for arg in node.args]
        if node.op == "power":
            new[node] = _expanded_power(args[0], node.value)
        elif node.op == "pow" and args[1].op == "const" and _is_modest(args[1].value):
            new[node] = _expanded_power(args[0], args[1].value)  # A series of pow fails at zero.
        elif node.op == "pow":
            new[node] = Node("pow", args)
        elif node.op == "mul":
            new[node] = plain_product(*args)
        else:
            new[node] = graph.rebuild(node, args)
    return [new[root] for root in roots]


def _is_constant(node: Node) -> bool:
    return all(role in ("parameter", "initial") for role, _ in node.symbols)


def hoist_constants(roots: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """Take out all that stays the same along an orbit.

    Numbers are folded. Each expression of parameters and of the initial state becomes a symbol of
    the role "constant", and the second list holds these expressions.
    """
    constants: list[Node] = []
    replacements = {}
    for node in graph.ordered(roots, _is_constant):
        if not _is_constant(node) or node.op == "const":
            continue
        if node.symbols:
            replacements[node] = graph.symbol("constant", len(constants))
            constants.append(node)
        elif math.isfinite(value := evaluate_constant(node)):
            replacements[node] = graph.const(value)
        else:
            raise InputError("a constant in the formula or its derivatives is not finite")
    return graph.substitute(roots, replacements), constants
