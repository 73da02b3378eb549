"""`Lanes`: one float64 for each orbit in a SIMD register, with Python's operators.

No fast-math flag is ever set, and products are fused here, not by LLVM. So every copy of an
expression rounds alike, and an orbit's bits never depend on the path that its neighbours force.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

from llvmlite import ir

from gpumap.cpu.trace import BIT, DOUBLE, INT32, INT64, Flag, Index, Whole, current, whole


class Lanes:
    def __init__(self, value: Any, factors: tuple[Lanes, Lanes] | None = None) -> None:
        self.value = value
        self.factors = factors
        """Set on a product, so that a sum can fuse it."""

    def __add__(self, other: Real) -> Lanes:
        other = lanes(other)
        for term, rest in ((other, self), (self, other)):
            if term.factors and current().target.fused:
                return intrinsic("fma", *term.factors, rest)
        return Lanes(current().builder.fadd(self.value, other.value))

    def __mul__(self, other: Real) -> Lanes:
        other = lanes(other)
        return Lanes(current().builder.fmul(self.value, other.value), (self.rounded, other.rounded))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Lanes:
        factors = (-self.factors[0], self.factors[1]) if self.factors else None
        return Lanes(current().builder.fneg(self.value), factors)

    def __sub__(self, other: Real) -> Lanes:
        return self + -other

    def __rsub__(self, other: float) -> Lanes:
        return -self + other

    def __truediv__(self, other: Real) -> Lanes:
        return Lanes(current().builder.fdiv(self.value, lanes(other).value))

    def __rtruediv__(self, other: float) -> Lanes:
        return lanes(other) / self

    def __abs__(self) -> Lanes:
        return intrinsic("fabs", self)

    def _compare(self, operator: str, other: Real) -> Flag:
        return Flag(current().builder.fcmp_ordered(operator, self.value, lanes(other).value))

    def __lt__(self, other: Real) -> Flag:
        return self._compare("<", other)

    def __le__(self, other: Real) -> Flag:
        return self._compare("<=", other)

    def __gt__(self, other: Real) -> Flag:
        return self._compare(">", other)

    def __ge__(self, other: Real) -> Flag:
        return self._compare(">=", other)

    def equals(self, other: Real) -> Flag:
        return self._compare("==", other)

    @property
    def rounded(self) -> Lanes:
        """The same value, safe from fusing."""
        return Lanes(self.value)

    @property
    def is_nan(self) -> Flag:
        return ~self.equals(self)

    @property
    def is_finite(self) -> Flag:
        return abs(self) < float("inf")

    def lane(self, lane: Whole) -> Any:
        return current().builder.extract_element(self.value, whole(lane))

    def index(self, lane: Whole) -> Index:
        return Index(current().builder.fptosi(self.lane(lane), INT64))


Real = Lanes | float


def _filled(element: Any, value: float) -> Any:
    width = current().target.width
    return ir.Constant(ir.VectorType(element, width), [element(value)] * width)


def lanes(value: Real) -> Lanes:
    return value if isinstance(value, Lanes) else Lanes(_filled(DOUBLE, float(value)))


def everywhere(truth: bool) -> Flag:
    return Flag(_filled(BIT, truth))


def broadcast(scalar: Any) -> Lanes:
    trace = current()
    first = trace.builder.insert_element(trace.vector(ir.Undefined), scalar, INT32(0))
    return Lanes(trace.builder.shuffle_vector(first, first, _filled(INT32, 0)))


def intrinsic(name: str, *arguments: Real) -> Lanes:
    trace = current()
    values = [lanes(argument).value for argument in arguments]
    return Lanes(trace.call(f"llvm.{name}.v{trace.target.width}f64", trace.vector, values))


def on_bits(value: Lanes, *steps: tuple[str, int]) -> Lanes:
    """Apply integer instructions, such as ("shl", 52), to the bit patterns."""
    trace = current()
    bits = trace.builder.bitcast(value.value, ir.VectorType(INT64, trace.target.width))
    for instruction, operand in steps:
        bits = getattr(trace.builder, instruction)(bits, _filled(INT64, operand))
    return Lanes(trace.builder.bitcast(bits, trace.vector))


def bit_is_set(value: Lanes, bit: int) -> Flag:
    builder, mask = current().builder, _filled(INT64, 1 << bit)
    bits = builder.and_(builder.bitcast(value.value, mask.type), mask)
    return Flag(builder.icmp_unsigned("==", bits, mask))


def where(condition: Flag, if_set: Real, otherwise: Real) -> Lanes:
    builder = current().builder
    return Lanes(builder.select(condition.value, lanes(if_set).value, lanes(otherwise).value))


def maximum(first: Real, second: Real) -> Lanes:
    """The larger value; `second` if either is NaN."""
    return where(lanes(first) > second, first, second)


def minimum(first: Real, second: Real) -> Lanes:
    """The smaller value; `second` if either is NaN."""
    return where(lanes(first) < second, first, second)


def worst(first: Lanes, second: Lanes) -> Lanes:
    """The larger value; NaN if either is."""
    return where(first.is_nan, first, maximum(first, second))


def sqrt(value: Real) -> Lanes:
    return intrinsic("sqrt", value)


def floor(value: Real) -> Lanes:
    return intrinsic("floor", value)


def ceil(value: Real) -> Lanes:
    return intrinsic("ceil", value)


def dot(left: Iterable[Real], right: Iterable[Real]) -> Lanes:
    return reduce(Lanes.__add__, (lanes(a) * b for a, b in zip(left, right, strict=True)))


def all_finite(values: Iterable[Lanes]) -> Flag:
    return reduce(Lanes.__add__, (value * 0.0 for value in values)).equals(0.0)
