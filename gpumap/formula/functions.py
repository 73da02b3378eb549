"""The functions that formulas may call, each as the graph that it stands for."""

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.graph import ONE, ZERO, Node, const, less, product, reciprocal

RESERVED = (
    "sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh",
    "tanh", "abs", "min", "max", "mod",
)  # fmt: skip
"""The first release's functions. Users' names may hide any other, so these never grow."""
_HALF = const(Fraction(1, 2))


class Function(NamedTuple):
    build: Callable[..., Node]
    arities: range = range(1, 2)
    brackets: str = "()"
    """An array takes its indices in square ones."""


def call(name: str, *arguments: Node) -> Node:
    return Node(name, arguments)


def _plain(name: str, arity: int = 1) -> Function:
    return Function(lambda *arguments: Node(name, arguments), range(arity, arity + 1))


def _folded(name: str) -> Function:
    return Function(lambda *arguments: graph.fold(name, arguments), range(2, 1000))


def _one_over(name: str) -> Function:
    return Function(lambda x: reciprocal(call(name, x)))


def _logarithm(base: int) -> Function:
    return Function(lambda x: product(call("log", x), reciprocal(call("log", const(base)))))


def sign(x: Node) -> Node:
    return graph.difference(less(ZERO, x), less(x, ZERO))


def _heaviside(x: Node, at_zero: Node = _HALF) -> Node:
    rest = graph.combine([(1, ONE), (-1, less(ZERO, x)), (-1, less(x, ZERO))])
    return graph.total([less(ZERO, x), product(at_zero, rest)])


def _hypot(*sides: Node) -> Node:
    return graph.power(
        reduce(lambda a, b: graph.total([a, b]), (product(x, x) for x in sides)), _HALF
    )


def _gammainc(a: Node, x: Node) -> Node:
    if a.varies:
        raise InputError("gammainc(a, x) needs an a that is constant along the orbit")
    if a.op == "const" and a.value <= 0:
        raise InputError("gammainc(a, x) needs an a above zero")
    return call("gammainc", a, x, call("lgamma", a))


_OWN_NAMES = (
    "exp log sin cos tan asin acos atan sinh cosh tanh abs floor log1p expm1 cbrt sech asinh "
    "acosh atanh erf erfc"
)
FUNCTIONS: dict[str, Function] = {
    **{name: _plain(name) for name in _OWN_NAMES.split()},
    "sqrt": Function(lambda x: graph.power(x, _HALF)),
    "atan2": _plain("atan2", 2),
    "mod": _plain("mod", 2),
    "min": _folded("min"),
    "max": _folded("max"),
    "pow": Function(graph.power, range(2, 3)),
    "hypot": Function(_hypot, range(2, 1000)),
    "log10": _logarithm(10),
    "log2": _logarithm(2),
    "exprel": Function(lambda x: call("exprel", x, ZERO)),
    "gammainc": Function(_gammainc, range(2, 3)),
    "sign": Function(sign),
    "heaviside": Function(_heaviside, range(1, 3)),
    "ceil": Function(lambda x: graph.scaled(-1, call("floor", graph.scaled(-1, x)))),
    "where": _plain("where", 3),
    "cot": Function(lambda x: product(call("cos", x), reciprocal(call("sin", x)))),
    "sec": _one_over("cos"),
    "csc": _one_over("sin"),
    "unwrapped": _plain("unwrapped"),
}
_SPELLINGS = {
    **{f"arc{x[1:]}": x for x in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    **{"ln": "log", "sgn": "sign", "heav": "heaviside", "ceiling": "ceil", "power": "pow"},
    **{"fabs": "abs", "absolute": "abs", "minimum": "min", "maximum": "max"},
}


def usual_name(spelling: str) -> str | None:
    """The function that a spelling in any letter case stands for."""
    name = _SPELLINGS.get(spelling.lower(), spelling.lower())
    return name if name in FUNCTIONS else None
