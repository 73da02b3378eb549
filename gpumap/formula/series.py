"""Taylor recurrences on the expression graph, for SIMD lanes and for big floats alike.

    (a b)_k = sum over j of a_j b_(k-j),    k u_k = sum over j of j a_j F'(a)_(k-j)

The first is Leibniz's rule for a product. The second is u' = F'(a) a' for any function u = F(a),
where F'(a) is one more node of the graph. See Jorba and Zou, Exp. Math. 14, 99 (2005).
"""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from gpumap.formula import graph
from gpumap.formula.calculus import partials
from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.lowering import expand_powers


class Convolution(NamedTuple):
    """The sum over 0 < j < k of left[j] * right[k - j], each term times j if weighted.

    It needs lower orders only, so all convolutions of an order can share one loop.
    """

    left: Node
    right: Node
    weighted: bool


def _slopes(node: Node) -> list[Node]:
    if node.op not in ("pow", "sqrt"):
        return expand_powers(partials(node))
    # In terms of the node itself, or each derivative would bring one more power.
    base = node.args[0]
    exponent = node.args[1] if node.op == "pow" else graph.const(Fraction(1, 2))
    ratio = graph.plain_product(node, Node("recip", (base,)))
    return [graph.product(exponent, ratio), graph.plain_product(node, Node("log", (base,)))]


class Series:
    """The recurrences for some nodes, which have been through `expand_powers`."""

    def __init__(self, roots: Sequence[Node], order: int = 20) -> None:
        self.order = order
        self.nodes: list[Node] = []
        """The nodes that vary, operands first."""
        self.convolutions: dict[Node, list[Convolution]] = {}
        self._factors: dict[Node, list[Fraction]] = {}
        pending = list(roots)
        known = self.convolutions
        while pending:
            fresh = graph.ordered(pending, lambda node: not node.varies or node in known)
            fresh = [node for node in fresh if node.varies and node not in known]
            for node in fresh:
                self._add(node)
            pending = [term.right for node in fresh for term in known[node]]

    def _add(self, node: Node) -> None:
        terms = []
        if node.op == "mul" and all(arg.varies for arg in node.args):
            terms = [Convolution(node.args[0], node.args[1], weighted=False)]
        elif node.op == "recip":
            terms = [Convolution(node.args[0], node, weighted=False)]
        elif node.op == "exprel" and node.args[1].value > self.order + 2:
            # Each derivative would bring in the next one, but no order of the series reaches this
            # one.
            self._factors[node] = []
        elif node.op not in ("symbol", "sum", "mul"):
            chain = zip(node.args, _slopes(node), strict=False)
            parts = [(arg, *graph.split_scale(slope)) for arg, slope in chain if arg.varies]
            terms = [Convolution(arg, slope, weighted=True) for arg, _, slope in parts]
            self._factors[node] = [factor for _, factor, _ in parts]
        self.nodes.append(node)
        self.convolutions[node] = terms

    @cached_property
    def all_convolutions(self) -> list[Convolution]:
        return list(dict.fromkeys(term for terms in self.convolutions.values() for term in terms))

    @cached_property
    def steady_operands(self) -> list[Node]:
        """The factors that do not vary, and so have an order 0 only."""
        products = (node for node in self.nodes if node.op == "mul")
        return list(dict.fromkeys(x for node in products for x in node.args if not x.varies))

    def complete_order(
        self,
        current: dict[Node, Any],
        first: Callable[[Node], Any],
        sums: Mapping[Convolution, Any],
        inverse_order: Any,
        number: Callable[[Fraction], Any],
    ) -> None:
        """Add every node's coefficient of an order k > 0 to `current`, which has the symbols'.

        `first` gives coefficients of order 0, and `sums` this order's convolutions.
        """
        for node in self.nodes:
            args, terms = node.args, self.convolutions[node]
            if node.op == "symbol":
                continue
            if node.op == "sum":
                pairs = zip(node.value[1], args, strict=True)
                value = weighted_sum([(c, current[x]) for c, x in pairs if x.varies], number)
            elif node.op == "mul" and not terms:
                steady, varying = sorted(args, key=lambda arg: arg.varies)
                value = first(steady) * current[varying]
            elif node.op == "mul":
                value = sums[terms[0]] + first(args[0]) * current[args[1]]
                value = value + current[args[0]] * first(args[1])
            elif node.op == "recip":
                value = -first(node) * (sums[terms[0]] + current[args[0]] * first(node))
            else:
                parts = [sums[x] * inverse_order + current[x.left] * first(x.right) for x in terms]
                value = weighted_sum(list(zip(self._factors[node], parts, strict=True)), number)
            current[node] = value
