"""How large the terms are that a formula's value comes from.

Rounding errs by about epsilon times this size, however small the value itself is. It is a running
error bound: see Higham, Accuracy and Stability of Numerical Algorithms (2002), section 3.3.
"""

from functools import lru_cache

from gpumap.formula import graph, spline_calls
from gpumap.formula.calculus import partials
from gpumap.formula.graph import Node
from gpumap.formula.lowering import expand_powers


def _size(node: Node) -> Node:
    scale, bare = graph.split_scale(node)
    return graph.scaled(abs(scale), bare if bare == graph.ONE else Node("abs", (bare,)))


def _own_terms(node: Node) -> Node:
    """The size of what the operation itself rounds, beside what its operands bring."""
    if node.op == "sum":
        return graph.const(abs(node.value[0]))
    if node.op == "spline":
        return graph.total([_size(node), graph.const(spline_calls.size_of_terms(node))])
    return _size(node)


@lru_cache(maxsize=16)
def sizes_of_terms(formulas: tuple[Node, ...], roles: tuple[str, ...]) -> list[Node]:
    """Return a formula for each. Only the symbols with these roles count as rounded."""
    sizes: dict[Node, Node] = {}
    # Nothing cancels in a product of symbols, so its terms are as large as its value.
    products: set[Node] = set()
    for node in graph.ordered(formulas, lambda x: not x.uses(*roles)):
        is_product = node.op in ("mul", "recip", "sqrt") and products.issuperset(node.args)
        if is_product or not node.args or not node.uses(*roles):
            products.add(node)
            sizes[node] = _size(node)
            continue
        inherited = [
            graph.product(_size(slope), sizes[operand])
            for operand, slope in zip(node.args, partials(node), strict=True)
            if operand.uses(*roles) or node.op == "sum"
        ]
        sizes[node] = graph.total([_own_terms(node), *inherited])
    return expand_powers([sizes[formula] for formula in formulas])
