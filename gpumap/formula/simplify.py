"""Rewrites forms that people type, but that floating point or derivatives would get wrong."""

from collections.abc import Sequence
from fractions import Fraction

from gpumap.formula import graph
from gpumap.formula.functions import call, sign
from gpumap.formula.graph import ONE, ZERO, Node, const, product

_SAFE_OPERANDS = {"acosh": const(2)}
_TOTAL_OPERATIONS = ("sum", "mul", "sin", "cos", "atan", "tanh", "sech", "abs", "min", "max")


def factors(node: Node) -> list[Node]:
    """The factors of a product, with a rational one as a constant."""
    found: list[Node] = []
    pending = [node]
    while pending and len(found) < 64:
        scale, bare = graph.split_scale(pending.pop())
        if scale != 1:
            found.append(const(scale))
        (pending if bare.op == "mul" else found).extend(bare.args if bare.op == "mul" else [bare])
    return found + pending


def _sign_quotient(node: Node) -> Node:
    """u/abs(u) is a jump, with no pole."""
    parts = factors(node)
    for part in parts:
        inverse = part.op == "power" and part.value == -1
        corner = part.args[0] if inverse else part
        if corner.op != "abs":
            continue
        scale, operand = graph.split_scale(corner.args[0])
        partner = operand if inverse else graph.reciprocal(operand)
        if operand != ONE and partner in parts:
            parts.remove(part)
            parts.remove(partner)
            result = graph.scaled(abs(scale) ** (-1 if inverse else 1), sign(operand))
            for other in parts:
                result = product(result, other)
            return _sign_quotient(result)
    return node


def _power(node: Node) -> Node:
    """1/cosh(u) and 1/(1 + exp(u)) are small, not undefined, where the divisor overflows."""
    (base,), exponent = node.args, node.value
    if base.op == "power" and base.value % 2 == 0 and exponent.denominator != 1:
        return graph.power(call("abs", *base.args), const(base.value * exponent))
    if exponent < 0 and base.op == "cosh":
        return graph.power(call("sech", *base.args), const(-exponent))
    if exponent < 0 and base.op == "sum" and [arg.op for arg in base.args] == ["exp"]:
        offset, (weight,) = base.value
        if offset > 0 and weight > 0:
            shift = ZERO if weight == offset else call("log", const(offset / weight))
            step = call("logistic", graph.difference(shift, base.args[0].args[0]))
            return graph.power(graph.scaled(1 / offset, step), const(-exponent))
    return node


def _blend(chosen: Node, first: Node, second: Node) -> Node:
    return graph.total([product(chosen, first), product(graph.difference(ONE, chosen), second)])


def _guarded(branch: Node, chosen: Node) -> Node:
    """Return the branch in a form that is finite where it is not chosen, and a little beyond its
    border."""
    borders = {
        graph.split_scale(graph.difference(*ends))[1]
        for node in graph.ordered([chosen])
        if node.op == "less"
        for ends in (node.args, node.args[::-1])
    }
    new: dict[Node, Node] = {}
    for node in graph.ordered([branch]):
        args = [new[arg] for arg in node.args]
        is_whole = node.op == "power" and node.value.denominator == 1
        is_total = node.op in (*_TOTAL_OPERATIONS, *graph.LOGIC, "floor", "unwrapped")
        if node.op == "spline":  # Where it is not chosen, its orbit has not left the data.
            middles = (const((axis.first + axis.last) / 2) for axis in node.value.spline.axes)
            args = [_blend(chosen, x, middle) for x, middle in zip(args, middles)]
        elif args and node.symbols and not is_total and not (is_whole and node.value > 0):
            place = int(node.op in ("gammainc", "mod"))
            is_root = node.op in ("power", "pow") and not is_whole
            if is_root and graph.split_scale(args[0])[1] in borders:
                args[0] = call("abs", args[0])
            args[place] = _blend(
                chosen, args[place], _SAFE_OPERANDS.get(node.op, const(Fraction(1, 2)))
            )
        new[node] = graph.rebuild(node, args)
    return new[branch]


def simplify(roots: Sequence[Node]) -> list[Node]:
    new: dict[Node, Node] = {}
    has_corner: set[Node] = set()
    for node in graph.ordered(roots):
        rebuilt = graph.rebuild(node, [new[arg] for arg in node.args])
        if rebuilt.op == "where":
            chosen, first, second = rebuilt.args
            other = graph.difference(ONE, chosen)
            rebuilt = _blend(chosen, _guarded(first, chosen), _guarded(second, other))
        scale, bare = graph.split_scale(rebuilt)
        if bare.op == "power" and (changed := _power(bare)) != bare:
            rebuilt = graph.scaled(scale, changed)
        elif bare.op == "mul" and has_corner.intersection(node.args):
            rebuilt = _sign_quotient(rebuilt)
        if any(x.op == "abs" for x in (rebuilt, *rebuilt.args)) or has_corner.intersection(
            node.args
        ):
            has_corner.add(node)
        new[node] = rebuilt
    return [new[root] for root in roots]
