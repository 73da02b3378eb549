"""The expression graph. Constructors fold constants exactly and merge equal terms."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any

from gpumap.errors import InputError

SMOOTH_FUNCTIONS = (
    "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh",
    "asinh", "acosh", "atanh", "erf", "erfc", "expm1", "log1p", "cbrt", "sech", "logistic",
    "exprel",  # of x and n: the nth derivative of (exp(x) - 1)/x
    "gammainc",  # of a, x and lgamma(a)
)  # fmt: skip
LOGIC = ("less", "both", "either")
"""The values of these operations are 0 and 1."""
CORNER_FUNCTIONS = ("abs", "min", "max", "mod", "floor", "less")
_MAX_EXACT_BITS = 4096
_SURELY_SAFE_BITS = 1000
"""A fraction with fewer bits in all neither overflows nor underflows as a float."""
_MAX_EXPANDED_POWER = 64
_MOST_SCALE_BITS = 500
"""Products and powers take out no factor beyond 2^500 or 2^-500. In a long chain of them the
factor would leave the range of floating point, although the values do not."""

Rational = Fraction | int


class Node:
    """An immutable operation. Nodes of equal structure are equal, in every process.

    `value` is the Fraction of a "const", the (role, index) of a "symbol", the exponent of a
    "power", the (offset, coefficients) of a "sum", and the `Derivative` of a "spline". Symbols
    carry no user's text.
    """

    __slots__ = ("args", "key", "op", "symbols", "value")

    def __init__(self, op: str, args: Sequence[Node] = (), value: Any = None) -> None:
        self.op = op
        self.args = tuple(args)
        self.value = value
        text = repr((op, value, [arg.key for arg in args]))
        self.key: int = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=16).digest())
        symbols = frozenset([value] if op == "symbol" else ())
        for arg in args:  # Most nodes can share the set of an operand.
            symbols = arg.symbols if symbols <= arg.symbols else symbols | arg.symbols
        self.symbols: frozenset[tuple[str, int]] = symbols

    def __hash__(self) -> int:
        return self.key

    def __repr__(self) -> str:
        """The same in every process, so that it can be part of a kernel's key in the cache."""
        return f"Node({self.key:x})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def uses(self, *roles: str) -> bool:
        return any(role in roles for role, _ in self.symbols)

    @property
    def varies(self) -> bool:
        """Whether the value changes within a step."""
        return self.uses("state", "time")


_NOUGHT = Fraction(0)
_UNIT = Fraction(1)


def _times(left: Rational, right: Fraction) -> Rational:
    """Most factors are 1, and arithmetic on fractions is the slow part of reading a formula."""
    if right is _UNIT:
        return left
    return right if left is _UNIT else left * right


def _bounded(value: Rational) -> Fraction:
    value = value if type(value) is Fraction else Fraction(value)
    numerator, denominator = value.as_integer_ratio()
    if numerator.bit_length() + denominator.bit_length() < _SURELY_SAFE_BITS:
        return _UNIT if numerator == denominator else value
    try:
        rounded = float(value)
    except OverflowError:
        raise InputError("a constant is too large: the limit is 1e308") from None
    if value and not rounded:
        raise InputError("a constant is too small: the limit is 1e-308")
    return Fraction(rounded) if value.denominator.bit_length() > _MAX_EXACT_BITS else value


def const(value: Rational | float) -> Node:
    return Node("const", value=_bounded(value if isinstance(value, Fraction) else Fraction(value)))


@lru_cache(maxsize=4096)
def symbol(role: str, index: int = 0) -> Node:
    return Node("symbol", value=(role, index))


ZERO, ONE, PI, TIME = const(0), const(1), Node("pi"), symbol("time")


def split_scale(node: Node) -> tuple[Fraction, Node]:
    """The rational factor of a node, and what remains."""
    if node.op == "const":
        return node.value, ONE
    if node.op == "sum" and len(node.args) == 1 and not node.value[0]:
        return node.value[1][0], node.args[0]
    return _UNIT, node


def combine(terms: Iterable[tuple[Rational, Node]]) -> Node:
    """The sum of coefficient times node."""
    weights: dict[Node, Fraction] = {}
    for coefficient, node in terms:
        scale, bare = split_scale(node)
        weight = _times(coefficient, scale)
        weights[bare] = _bounded(weights[bare] + weight if bare in weights else weight)
    offset = weights.pop(ONE, _NOUGHT)
    weights = {node: weight for node, weight in weights.items() if weight}
    if not weights:
        return const(offset) if offset else ZERO
    if not offset and list(weights.values()) == [1]:
        return next(iter(weights))
    return Node("sum", list(weights), (offset, tuple(weights.values())))


def total(nodes: Iterable[Node]) -> Node:
    return combine((_UNIT, node) for node in nodes)


def scaled(coefficient: Rational, node: Node) -> Node:
    is_same = coefficient == 1 and node.op != "sum"
    return node if is_same else combine([(coefficient, node)])


def difference(left: Node, right: Node) -> Node:
    return combine([(_UNIT, left), (-1, right)])


def _base_and_exponent(node: Node) -> tuple[Node, Fraction]:
    return (node.args[0], node.value) if node.op == "power" else (node, _UNIT)


def plain_product(left: Node, right: Node) -> Node:
    """Make a "mul" node without simplifying it. Its operands get one fixed order."""
    return Node("mul", sorted((left, right), key=lambda node: node.key))


def _bits(scale: Rational) -> float:
    """Return by how many factors of 2 it differs from 1 in size."""
    return abs(math.log2(abs(scale.numerator)) - math.log2(scale.denominator))


def product(left: Node, right: Node) -> Node:
    given = left, right
    (left_scale, left), (right_scale, right) = split_scale(left), split_scale(right)
    (base, first), (other_base, second) = _base_and_exponent(left), _base_and_exponent(right)
    if not (scale := _times(left_scale, right_scale)):
        return ZERO
    if ONE in (left, right):
        bare = right if left == ONE else left
    elif scale is not _UNIT and _bits(scale) > _MOST_SCALE_BITS:
        return plain_product(*given)
    elif base == other_base and first.denominator == 1 and first * second > 0:
        bare = power(base, const(first + second))
    else:
        bare = plain_product(left, right)
    return scaled(scale, bare)


def _rational_power(base: Fraction, exponent: int) -> Fraction:
    if not base and exponent < 0:
        raise InputError("division by zero")
    return _bounded(base**exponent)


def power(base: Node, exponent: Node) -> Node:
    """A "power" has a modest rational exponent; any other exponent makes a "pow"."""
    if exponent.op != "const" or abs(exponent.value) > _MAX_EXPANDED_POWER:
        return Node("pow", (base, exponent))
    value: Fraction = exponent.value
    if value in (0, 1):
        return base if value else ONE
    if value.denominator != 1:
        return Node("power", (base,), value)
    scale, bare = split_scale(base)
    if bare != ONE and _bits(scale) * abs(value) > _MOST_SCALE_BITS:
        return Node("power", (base,), value)
    factor = _rational_power(scale, value.numerator)
    if bare == ONE:
        return const(factor)
    inner, inner_exponent = _base_and_exponent(bare)
    merged = inner_exponent * value
    # sqrt(x)^2 must stay undefined for negative x.
    keeps_domain = (merged.denominator == 1) == (inner_exponent.denominator == 1)
    if inner != bare and keeps_domain and math.fabs(merged) <= _MAX_EXPANDED_POWER:
        return scaled(factor, power(inner, const(merged)))
    return scaled(factor, Node("power", (bare,), value))


def reciprocal(node: Node) -> Node:
    return power(node, const(-1))


def less(left: Node, right: Node) -> Node:
    return Node("less", (left, right))


def fold(op: str, operands: Sequence[Node]) -> Node:
    return reduce(lambda left, right: Node(op, (left, right)), operands)


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    """The node's operation on other operands."""
    if tuple(args) == node.args:
        return node
    if node.op == "sum":
        offset, coefficients = node.value
        return combine([*zip(coefficients, args, strict=True), (offset, ONE)])
    if node.op == "mul":
        return product(*args)
    if node.op == "power":
        return power(args[0], const(node.value))
    if node.op == "pow":
        return power(*args)
    return Node(node.op, args, node.value)


def is_continuous(node: Node) -> bool:
    """This operation changes no value. It says that the jumps within its operand cancel."""
    return node.op == "continuous"


def ordered(roots: Iterable[Node], stop: Callable[[Node], bool] | None = None) -> list[Node]:
    """Every node below the roots, operands first. Nodes that satisfy `stop` count as leaves."""
    done: dict[int, Node] = {}  # By key, as hashing a node itself costs a call.
    stack: list[tuple[Node | None, Iterator[Node]]] = [(None, iter(list(roots)))]
    while stack:
        parent, operands = stack[-1]
        for node in operands:
            if node.key in done:
                continue
            if (stop is not None and stop(node)) or not node.args:
                done[node.key] = node
            else:
                stack.append((node, iter(node.args)))
                break
        else:
            stack.pop()
            if parent is not None:
                done[parent.key] = parent
    return list(done.values())


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    return substitute_remembering(roots, dict(replacements))


def substitute_remembering(roots: Sequence[Node], new: dict[Node, Node]) -> list[Node]:
    """Every node that is rebuilt is added to `new`, so that a later call can reuse it."""
    for node in ordered(roots, new.__contains__):
        if node not in new:
            new[node] = rebuild(node, [new[arg] for arg in node.args])
    return [new[root] for root in roots]
