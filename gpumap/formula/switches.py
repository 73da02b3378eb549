"""Makes formulas smooth between their jumps.

Each comparison or floor becomes a symbol of the role "side", which stays fixed through a step. The
kernel ends the step where the switch's argument passes a border, and changes the side there.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.graph import ONE, ZERO, Node, difference, product
from gpumap.formula.zeros import with_simple_comparisons

_LIMITED_DOMAIN = ("pow", "log", "log1p", "asin", "acos", "acosh", "atanh", "gammainc")


class Switch(NamedTuple):
    argument: Node
    counts: bool
    """Whether the side is floor(argument); otherwise it is 1 for an argument above 0, else 0."""


def _under_roots(roots: Sequence[Node]) -> set[Node]:
    """Find the corners that stand under a root or a logarithm. Past the corner, their smooth
    form could leave that function's domain."""
    limited = (
        node
        for node in graph.ordered(roots)
        if node.op in _LIMITED_DOMAIN or (node.op == "power" and node.value.denominator != 1)
    )
    return set(graph.ordered(arg for node in limited for arg in node.args))


def cuts_that_matter(roots: Sequence[Node]) -> set[Node]:
    """The nodes whose jumps by 2 pi would show in some root."""
    shown = set(roots)
    for node in reversed(graph.ordered(roots)):
        if node.op == "sum":
            pairs = zip(node.args, node.value[1])
            shown.update(arg for arg, weight in pairs if node in shown or weight.denominator != 1)
        elif node.op not in ("sin", "cos", "tan"):
            shown.update(node.args)
    return shown


class Switchboard:
    def __init__(self, simplifies_zeros: bool) -> None:
        self._simplifies_zeros = simplifies_zeros
        self._sides: dict[Switch, Node] = {}

    @property
    def switches(self) -> list[Switch]:
        """Each comes after those whose sides its argument uses."""
        return list(self._sides)

    def _side(self, argument: Node, counts: bool = False) -> Node:
        return self._sides.setdefault(
            Switch(argument, counts), graph.symbol("side", len(self._sides))
        )

    def number_of(self, argument: Node, counts: bool) -> int:
        """Add a switch that no formula need use, so that steps end on its border."""
        return int(self._side(argument, counts).value[1])

    def behind(self, frozen: Node) -> tuple[int, ...]:
        """Return the switches whose sides a formula uses, itself or through other switches."""
        found = {number for role, number in frozen.symbols if role == "side"}
        for number, switch in reversed(list(enumerate(self._sides))):
            if number in found:
                found |= {other for role, other in switch.argument.symbols if role == "side"}
        return tuple(sorted(found))

    def _less(self, left: Node, right: Node) -> Node:
        scale, bare = graph.split_scale(difference(right, left))
        return self._side(graph.scaled(1 if scale > 0 else -1, bare)) if scale else ZERO

    def _corner(self, op: str, args: list[Node]) -> Node:
        if op == "abs":
            return product(args[0], graph.combine([(1, ONE), (-2, self._less(args[0], ZERO))]))
        second = self._less(*args) if op == "max" else self._less(*reversed(args))
        return graph.total([product(difference(ONE, second), args[0]), product(second, args[1])])

    def _angle(self, y: Node, x: Node) -> Node:
        """Return atan2, with its cut turned into the half plane that the orbit is not in."""
        sign = graph.combine([(1, ONE), (-2, self._less(y, ZERO))])
        quarter = graph.scaled(Fraction(1, 2), graph.PI)
        return product(sign, difference(quarter, call("atan2", x, product(sign, y))))

    def freeze(self, roots: Sequence[Node], corners: bool = True) -> list[Node]:
        """Replace each jump in the formulas by a side. Without `corners`, abs, min and max stay
        as they are."""
        if self._simplifies_zeros:
            roots = with_simple_comparisons(roots)
        kept, cuts = _under_roots(roots), cuts_that_matter(roots)
        new: dict[Node, Node] = {}
        for node in graph.ordered(roots, graph.is_continuous):
            op = node.op
            args = [] if graph.is_continuous(node) else [new[arg] for arg in node.args]
            if not (node.varies and args):
                new[node] = node
            elif op == "less":
                new[node] = self._less(*args)
            elif op == "floor":
                new[node] = self._side(args[0], counts=True)
            elif op == "mod":
                turns = self._side(product(args[0], graph.reciprocal(args[1])), counts=True)
                new[node] = difference(args[0], product(args[1], turns))
            elif op in ("abs", "min", "max") and corners and node not in kept:
                new[node] = self._corner(op, args)
            elif op == "atan2" and node in cuts:
                new[node] = self._angle(*args)
            else:
                new[node] = graph.rebuild(node, args)
        return [new[root] for root in roots]
