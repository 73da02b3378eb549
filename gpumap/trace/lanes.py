"""`Lanes`: one float for each orbit in a SIMD register, or a thread's own, with operators.

Products are fused here, and by no compiler. So every copy of an expression rounds alike on every
target, and an orbit's bits never depend on the path that its neighbours force.

An operation has the precision of its widest operand. A constant takes that of the others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce, wraps
from typing import Any

import numpy as np

from gpumap.trace.control import Flag, Index
from gpumap.trace.operations import FLAG, REAL, SINGLE, Operation
from gpumap.trace.tracer import current


class Lanes:
    __slots__ = ("factors", "traced")

    def __init__(self, traced: Operation, factors: tuple[Lanes, Lanes] | None = None) -> None:
        self.traced = traced
        self.factors = factors
        """Set on a product, so that a sum can fuse it."""

    @property
    def known(self) -> float | None:
        """The value, if it is known while tracing."""
        return self.traced.detail if self.traced.name == "constant" else None

    def __add__(self, other: Real) -> Lanes:
        other = lanes(other)
        for term, rest in ((other, self), (self, other)):
            if term.factors and current().target.fused:
                return operation("fma", *term.factors, rest)
        return operation("add", self, other)

    def __mul__(self, other: Real) -> Lanes:
        other = lanes(other)
        if self.known == 1.0:
            return other
        if other.known == 1.0:
            return self
        return Lanes(operation("mul", self, other).traced, (self.rounded, other.rounded))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Lanes:
        if self.known is not None:
            return lanes(-self.known)
        factors = (-self.factors[0], self.factors[1]) if self.factors else None
        is_negation = self.traced.name == "neg"
        return Lanes(self.traced.args[0] if is_negation else operation("neg", self).traced, factors)

    def __sub__(self, other: Real) -> Lanes:
        return self + -other

    def __rsub__(self, other: float) -> Lanes:
        return -self + other

    def __truediv__(self, other: Real) -> Lanes:
        return operation("div", self, other)

    def __rtruediv__(self, other: float) -> Lanes:
        return operation("div", other, self)

    def __abs__(self) -> Lanes:
        return operation("abs", self)

    def __lt__(self, other: Real) -> Flag:
        return _comparison("less", self, other)

    def __le__(self, other: Real) -> Flag:
        return _comparison("less_equal", self, other)

    def __gt__(self, other: Real) -> Flag:
        return _comparison("less", other, self)

    def __ge__(self, other: Real) -> Flag:
        return _comparison("less_equal", other, self)

    def equals(self, other: Real) -> Flag:
        return _comparison("equal", self, other)

    @property
    def rounded(self) -> Lanes:
        """The same value, but rounded here, so that a later sum cannot fuse its product."""
        return Lanes(self.traced)

    @property
    def is_nan(self) -> Flag:
        return ~self.equals(self)

    @property
    def is_finite(self) -> Flag:
        return abs(self) < float("inf")


Real = Lanes | float


def lanes(value: Real | Index) -> Lanes:
    if isinstance(value, Lanes):
        return value
    if isinstance(value, Index):
        return Lanes(current().pure("to_real", REAL, value.traced))
    return Lanes(current().constant(REAL, float(value)))


def widest(values: Iterable[Real]) -> str:
    trace = current()
    if trace.target.precision == REAL:
        return REAL
    kinds = set()
    for value in map(lanes, values):
        if value.known is None:
            kinds.add(value.traced.kind)
        elif 0 < abs(value.known) < 1e-37 or 1e38 < abs(value.known) < float("inf"):
            kinds.add(REAL)
    return REAL if REAL in kinds else SINGLE if kinds else trace.precision


def converted(value: Real, kind: str) -> Operation:
    traced = lanes(value).traced
    if traced.kind == kind:
        return traced
    if traced.name == "constant":
        with np.errstate(over="ignore"):
            return current().constant(kind, float(np.float32(traced.detail)))
    if traced.name == "convert" and kind == SINGLE:
        return traced.args[0]
    return current().pure("convert", kind, traced)


def narrow(value: Lanes) -> Lanes:
    """Return the value in the precision of the state."""
    usual = current().precision
    return value if value.traced.kind == usual else Lanes(converted(value, usual))


def _alike(*values: Real) -> list[Operation]:
    kind = widest(values)
    # Tracing spends much of its time here, and nearly all values have the right kind already.
    return [
        x.traced if type(x) is Lanes and x.traced.kind == kind else converted(x, kind)
        for x in values
    ]


def operation(name: str, *arguments: Real, detail: Any = None) -> Lanes:
    operands = _alike(*arguments)
    kind = operands[0].kind if operands else widest(())
    return Lanes(current().pure(name, kind, *operands, detail=detail))


def _comparison(name: str, left: Real, right: Real) -> Flag:
    return Flag(current().pure(name, FLAG, *_alike(left, right)))


def function(body: Callable[..., Any]) -> Callable[..., Any]:
    """Trace a function of Lanes once for each precision and set of keywords."""

    @wraps(body)
    def call(*arguments: Real, **keywords: Any) -> Any:
        trace, kind = current(), widest(arguments)
        key = (body, kind, *keywords.items())
        if key not in trace.functions:
            with trace.function(key, body.__name__.strip("_"), len(arguments), kind) as traced:
                found = body(
                    *(operation("argument", detail=i) for i in range(len(arguments))), **keywords
                )
                traced.results = tuple(
                    converted(x, kind) for x in (found if type(found) is tuple else [found])
                )
        called = trace.functions[key]
        made = operation("call", *arguments, detail=called)
        if len(called.results) == 1:
            return made
        return tuple(operation("result", made, detail=i) for i in range(len(called.results)))

    return call


def on_bits(value: Lanes, *steps: tuple[str, int]) -> Lanes:
    """Apply "add", "and", "or", "shl" or "lshr", each with a whole number, to the bit patterns."""
    return operation("bits", value, detail=steps)


def bit_is_set(value: Lanes, bit: int) -> Flag:
    return Flag(current().pure("bit_is_set", FLAG, value.traced, detail=bit))


def where(condition: Flag, if_set: Real, otherwise: Real) -> Lanes:
    if condition.known is not None:
        return lanes(if_set if condition.known else otherwise).rounded
    choices = _alike(if_set, otherwise)
    return Lanes(current().pure("select", choices[0].kind, condition.traced, *choices))


def maximum(first: Real, second: Real) -> Lanes:
    """Return the larger value, or `second` if either is NaN."""
    return where(lanes(first) > second, first, second)


def minimum(first: Real, second: Real) -> Lanes:
    """Return the smaller value, or `second` if either is NaN."""
    return where(lanes(first) < second, first, second)


def worst(first: Lanes, second: Lanes) -> Lanes:
    """Return the larger value, or NaN if either is NaN."""
    return where(first.is_nan, first, maximum(first, second))


def sqrt(value: Real) -> Lanes:
    return operation("sqrt", value)


def floor(value: Real) -> Lanes:
    return operation("floor", value)


def ceil(value: Real) -> Lanes:
    return operation("ceil", value)


def dot(left: Iterable[Real], right: Iterable[Real]) -> Lanes:
    return reduce(Lanes.__add__, (lanes(a) * b for a, b in zip(left, right, strict=True)))


def plus_scaled(start: Iterable[Lanes], factor: Lanes, change: Iterable[Lanes]) -> list[Lanes]:
    """Return start + factor * change. Terms that are known to be zero leave no operation."""
    if factor.known == 0:
        return list(start)
    pairs = zip(start, change)
    return [(factor * dx).rounded if x.known == 0 else x + factor * dx for x, dx in pairs]


def all_finite(values: Iterable[Lanes]) -> Flag:
    return reduce(Lanes.__add__, (value * 0.0 for value in values)).equals(0.0)
