"""Whether a formula can be followed by its Taylor series."""

from collections.abc import Sequence

from gpumap.formula import graph
from gpumap.formula.graph import Node

_UNKNOWN, _NOT_NEGATIVE, _POSITIVE = range(3)
_IN_WORDS = {"less": "a comparison", "spline": "a field"}


def corners(roots: Sequence[Node]) -> list[str]:
    """The functions with a corner or a jump that act on the state or on time."""
    used = {node.op for node in graph.ordered(roots) if node.varies}
    return [_IN_WORDS.get(x, x) for x in (*graph.CORNER_FUNCTIONS, "spline") if x in used]


def _sign(node: Node, operands: list[int]) -> int:
    if node.op == "const":
        return _POSITIVE if node.value > 0 else _UNKNOWN
    if node.op in ("pi", "exp", "cosh", "sech", "logistic", "exprel"):
        return _POSITIVE
    if node.op == "mul":
        return min(operands)
    if node.op == "power":
        odd = node.value.denominator == 1 and node.value % 2
        return operands[0] if odd else max(operands[0], _NOT_NEGATIVE)
    if node.op == "sum":
        offset, coefficients = node.value
        if offset >= 0 and min(coefficients) > 0 and min(operands) > _UNKNOWN:
            return _POSITIVE if offset else max(operands)
    return _UNKNOWN


def may_branch(roots: Sequence[Node]) -> bool:
    """Whether a series could run past a branch point unnoticed, as that of sqrt(x^2) does."""
    signs: dict[Node, int] = {}
    for node in graph.ordered(roots):
        operands = [signs[arg] for arg in node.args]
        signs[node] = _sign(node, operands)
        is_root = node.op == "power" and node.value.denominator != 1 and node.value > 0
        if node.varies and (is_root or node.op == "pow") and operands[0] != _POSITIVE:
            return True
        if node.varies and node.op in ("atan2", "asin", "acos", "acosh", "cbrt"):
            return True
    return False
