"""The inverse, hyperbolic and special functions on lanes, and the algebra of all functions."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

from numpy.polynomial import Polynomial

from gpumap.formula.evaluate import Algebra
from gpumap.trace import vector_math
from gpumap.trace.control import repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import (
    Lanes,
    bit_is_set,
    converted,
    floor,
    function,
    lanes,
    maximum,
    minimum,
    narrow,
    sqrt,
    where,
    worst,
)
from gpumap.trace.memory import variables
from gpumap.trace.operations import REAL
from gpumap.trace.vector_math import (
    by_c_library,
    exact_product,
    exp,
    expm1,
    log,
    patched,
    polynomial,
    power,
    sin_cos,
)

_PI_LOW = 1.2246467991473532e-16
"""This is pi less math.pi."""
_ERFC_PIVOT = 3.75


def _with_sign(size: Lanes, x: Lanes) -> Lanes:
    return where(bit_is_set(x, float_format().size - 1), -size, size)


@function
def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    value = log(rounded) + (x - (rounded - 1.0)) / rounded
    return patched(value, (x > -1.0) & (x < float_format().huge), lambda: by_c_library("log1p", x))


@function
def atan2(y: Lanes, x: Lanes) -> Lanes:
    steep = abs(y) > abs(x)
    low, high = where(steep, abs(x), abs(y)), where(steep, abs(y), abs(x))
    far = low > math.tan(math.pi / 8) * high
    s = where(far, low - high, low) / where(far, low + high, high)
    square = (s * s).rounded
    angle = s + s * square * polynomial(
        square, [(-1) ** (n // 2) / n for n in range(3, float_format().pick(45, 19), 2)]
    )
    eighths = where(far, 1.0, 0.0)
    for mirrored, whole in ((steep, 2.0), (x < 0.0, 4.0)):
        angle, eighths = where(mirrored, -angle, angle), where(mirrored, whole - eighths, eighths)
    value = _with_sign(angle + eighths * (_PI_LOW / 4) + eighths * (math.pi / 4), y)
    return patched(
        value, (high > 0.0) & (high < float_format().huge), lambda: by_c_library("atan2", y, x)
    )


def _other_leg(x: Lanes) -> Lanes:
    return sqrt((1.0 - x) * (1.0 + x))


@function
def sinh(x: Lanes) -> Lanes:
    grown = expm1(abs(x))
    value = _with_sign(0.5 * (grown + grown / (grown + 1.0)), x)
    return patched(value, abs(x) < float_format().exp_limit, lambda: by_c_library("sinh", x))


@function
def cosh(x: Lanes) -> Lanes:
    grown = exp(abs(x))
    return patched(
        0.5 * grown + 0.5 / grown,
        abs(x) < float_format().exp_limit,
        lambda: by_c_library("cosh", x),
    )


@function
def tanh(x: Lanes) -> Lanes:
    grown = expm1(minimum(50.0, 2.0 * abs(x)))
    return _with_sign(grown / (grown + 2.0), x)


@function
def sech(x: Lanes) -> Lanes:
    fallen = exp(-abs(x))
    return 2.0 * fallen / (1.0 + fallen * fallen)


@function
def logistic(x: Lanes) -> Lanes:
    fallen = exp(-abs(x))
    return where(x < 0.0, fallen, 1.0) / (1.0 + fallen)


@function
def asinh(x: Lanes) -> Lanes:
    value = _with_sign(log1p(abs(x) + x * x / (1.0 + sqrt(1.0 + x * x))), x)
    return patched(value, abs(x) < float_format().huge ** 0.5, lambda: by_c_library("asinh", x))


@function
def acosh(x: Lanes) -> Lanes:
    value = log1p(x - 1.0 + sqrt((x - 1.0) * (x + 1.0)))
    return patched(
        value, (x >= 1.0) & (x < float_format().huge ** 0.5), lambda: by_c_library("acosh", x)
    )


@function
def atanh(x: Lanes) -> Lanes:
    return _with_sign(0.5 * log1p(2.0 * abs(x) / (1.0 - abs(x))), x)


@function
def cbrt(x: Lanes) -> Lanes:
    root = power(abs(x), lanes(1 / 3))
    value = _with_sign(root + (abs(x) / (root * root) - root) * (1 / 3), x)  # 1/3 is rounded.
    return patched(
        value,
        (abs(x) > float_format().tiny) & (abs(x) < float_format().huge),
        lambda: by_c_library("cbrt", x),
    )


@cache
def _erfc_coefficients() -> list[float]:
    """Return the coefficients of (1 + 2x) exp(x^2) erfc(x), in powers of (x - pivot)/(x +
    pivot)."""
    import mpmath

    def scaled(t: Any) -> Any:
        x = _ERFC_PIVOT * (1 + t) / (1 - t)
        return (1 + 2 * x) * mpmath.exp(x * x) * mpmath.erfc(x)

    with mpmath.workdps(40):
        nodes = [mpmath.cospi((k + mpmath.mpf(0.5)) / 24) * 0.8 - 0.02 for k in range(24)]
        powers = mpmath.matrix([[t**n for n in range(24)] for t in nodes])
        return [float(c) for c in mpmath.lu_solve(powers, mpmath.matrix(list(map(scaled, nodes))))]


@function
def _erf_and_erfc(x: Lanes) -> tuple[Lanes, Lanes]:
    size = minimum(28.0, abs(x))
    square, lost = exact_product(size, size)
    terms = [
        2 * (-1) ** n / (math.sqrt(math.pi) * math.factorial(n) * (2 * n + 1)) for n in range(13)
    ]
    near = x * polynomial(square, terms)
    tail = polynomial((size - _ERFC_PIVOT) / (size + _ERFC_PIVOT), _erfc_coefficients())
    tail = (tail - tail * lost) / (1.0 + 2.0 * size) * exp(-square)
    is_near = size < 0.5
    far = where(x < 0.0, 2.0 - tail, tail)
    return where(is_near, near, _with_sign(1.0 - tail, x)), where(is_near, 1.0 - near, far)


@function
def _exprel(x: Lanes, *, order: int) -> Lanes:
    """The integral of s^order exp(x s) over 0 < s < 1."""
    if not order:
        return where(x.equals(0.0), 1.0, expm1(x) / x)
    reach = order + 1.0
    terms = [Fraction(1, order + 1)]
    while terms[-1] > float_format().pick(1e-18, 1e-9) * terms[0]:
        terms.append(terms[-1] * (order + 1) / (order + 1 + len(terms)))
    grown, inverse = exp(x), 1.0 / x
    near = grown * polynomial(x * (-1 / reach), list(map(float, terms)))
    far = (grown - 1.0) * inverse
    for lower in range(1, order + 1):  # This recurrence is stable for abs(x) > order.
        far = (grown - lower * far) * inverse
    return where(abs(x) < reach, near, far)


def _legendre_fraction(a: float, depth: int) -> list[list[float]]:
    """The two polynomials whose ratio is near exp(x) x^-a times the upper incomplete gamma."""
    top, bottom = Polynomial([0.0]), Polynomial([1.0])
    for n in reversed(range(depth)):
        top, bottom = bottom, Polynomial([2 * n + 1 - a, 1]) * bottom - (n + 1) * (n + 1 - a) * top
    return [list((top / math.gamma(a)).coef), list(bottom.coef)]


@function
def _small_gammainc(x: Lanes, *, a: float) -> Lanes:
    """A series of positive terms up to `reach`, and a continued fraction beyond."""
    reach = 5.0 + a
    terms = [1 / math.gamma(a + 1)]
    while terms[-1] * reach ** (len(terms) - 1) > float_format().pick(1e-17, 1e-8) * terms[0]:
        terms.append(terms[-1] / (a + len(terms)))
    near = minimum(60.0, x)
    root = power(near, lanes(a % 1)) if a % 1 else lanes(1.0)
    for _ in range(int(a)):
        root = root * near
    factor = (root * exp(-near)).rounded
    # In powers of x/8, as those of x would overflow in single precision.
    series = polynomial(minimum(reach, x) * 0.125, [c * 8.0**n for n, c in enumerate(terms)])
    top, bottom = (polynomial(near, x) for x in _legendre_fraction(a, float_format().pick(14, 5)))
    return where(
        x > reach, 1.0 - factor * (top / bottom), where(x < 0.0, math.nan, factor * series)
    )


@function
def _gammainc(a: Lanes, x: Lanes, log_gamma: Lanes) -> Lanes:
    beyond = x >= 40.0 + a + 10.0 * sqrt(a)
    term = 1.0 / a
    series = variables([term, term, a])
    with when((~beyond).any()), repeat() as leave_if:
        term, total, divisor = series.read()
        going = ~beyond & (term > 1e-17 * total)
        leave_if(~going.any())
        term = (term * x / (divisor + 1.0)).rounded
        series.write([term, total + term, divisor + 1.0], going)
    return where(beyond, 1.0, series[1] * exp(a * log(x) - x - log_gamma))


def gammainc(a: Lanes, x: Lanes, log_gamma: Lanes) -> Lanes:
    is_small = a.known is not None and a.known <= 6
    return (
        _small_gammainc(x, a=a.known)
        if is_small
        else _gammainc(a, Lanes(converted(x, REAL)), log_gamma)
    )


_FUNCTIONS: dict[str, Callable[..., Lanes]] = {
    **{x.__name__: x for x in (exp, expm1, log, log1p, sqrt, cbrt, floor, abs, gammainc)},
    **{x.__name__: x for x in (sinh, cosh, tanh, sech, logistic, asinh, acosh, atanh, atan2)},
    "sin": lambda x: sin_cos(x)[0],
    "cos": lambda x: sin_cos(x)[1],
    "tan": vector_math.tan,
    "asin": lambda x: atan2(x, _other_leg(x)),
    "acos": lambda x: atan2(_other_leg(x), x),
    "atan": lambda x: atan2(x, 1.0),
    "erf": lambda x: _erf_and_erfc(x)[0],
    "erfc": lambda x: _erf_and_erfc(x)[1],
    "exprel": lambda x, order: _exprel(x, order=int(order.known)),
    "pow": power,
    "recip": lambda x: 1.0 / x,
    "min": lambda a, b: -worst(-a, -b),
    "max": worst,
    "mod": vector_math.mod,
    "less": lambda a, b: where(a < b, 1.0, 0.0),
    "both": minimum,
    "either": maximum,
    "pi": lambda: lanes(math.pi),
}


def _narrowed(body: Callable[..., Lanes]) -> Callable[..., Lanes]:
    """Wrap a function so that it returns the state's precision. Time is a double, but its sine
    need not be."""
    return lambda *arguments: narrow(body(*arguments))


_OF_PHASES = ("floor", "abs", "min", "max", "recip", "sqrt", "pi")
LANES = Algebra(
    lambda value: lanes(float(value)),
    {name: body if name in _OF_PHASES else _narrowed(body) for name, body in _FUNCTIONS.items()},
)
