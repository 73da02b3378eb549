"""Elementary functions on lanes, good to a few units in the last place.

Each has a polynomial path for usual arguments. Lanes with huge, tiny, infinite or NaN arguments
take the C library's answer, which leaves the other lanes' bits as they are.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from gpumap.trace.control import Flag, when
from gpumap.trace.formats import FORMATS, float_format
from gpumap.trace.lanes import (
    Lanes,
    Real,
    bit_is_set,
    converted,
    floor,
    function,
    lanes,
    maximum,
    on_bits,
    operation,
    where,
    widest,
)
from gpumap.trace.memory import variables
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import current

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436026")
ROUGH_LOG_ERROR = 0.06


def _pieces(value: Fraction, bits: int, count: int) -> list[float]:
    """Floats that add up to the value. All but the last are short, so their multiples are exact."""
    pieces = []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(value)
        pieces.append(math.ldexp(round(mantissa * 2**bits), exponent - bits))
        value -= Fraction(pieces[-1])
    return [*pieces, float(value)]


def _halves(value: Fraction) -> list[float]:
    """Split the value in two. The first part stays exact when it is multiplied by any exponent."""
    return _pieces(value, float_format().pick(40, 15), 2)


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Estrin's scheme, lowest power first: its chains are shorter than Horner's."""
    terms: list[Real] = list(coefficients)
    while len(terms) > 1:
        pairs: list[Real] = [terms[i] + x * terms[i + 1] for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return lanes(terms[0])


def by_c_library(name: str, *arguments: Lanes) -> Lanes:
    doubles = (converted(x, REAL) for x in arguments)
    return Lanes(
        converted(Lanes(current().pure("library", REAL, *doubles, detail=name)), widest(arguments))
    )


def patched(value: Lanes, usual: Flag, other: Callable[[], Lanes]) -> Lanes:
    result = variables([value])
    with when((~usual).any(), rare=True):
        result.set(other(), ~usual)
    return result.get()


def _is_normal(x: Lanes) -> Flag:
    return (x >= 2.0 ** (1 - float_format().bias)) & (x < math.inf)


def _small_expm1(small: Lanes) -> Lanes:
    """Return exp(small) - 1, for abs(small) < 0.35."""
    terms = [1 / math.factorial(n) for n in range(2, float_format().pick(14, 8))]
    return small + small * small * polynomial(small, terms)


def _power_of_two(shifted: Lanes) -> Lanes:
    """2^k, where shifted = k + the rounder."""
    return on_bits(shifted, ("add", float_format().bias), ("shl", float_format().mantissa))


def _scaled_exp(small: Lanes, shifted: Lanes) -> Lanes:
    return (1.0 + _small_expm1(small)) * _power_of_two(shifted)


def _reduced(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return x less the nearest multiple k of ln(2). Also return k plus the format's `rounder`,
    which holds k in its low bits."""
    shifted = x * (1 / math.log(2)) + float_format().rounder
    for piece in _halves(_LN2):
        x = x.rounded - (shifted - float_format().rounder) * piece
    return x, shifted


def _exp_of_sum(high: Lanes, low: Real | None) -> Lanes:
    small, shifted = _reduced(high)
    return _scaled_exp(small if low is None else small + low, shifted)


@function
def expm1(x: Lanes) -> Lanes:
    small, shifted = _reduced(maximum(-50.0, x))
    scale = _power_of_two(shifted)
    value = (scale - 1.0) + scale * _small_expm1(small)
    return patched(value, x < float_format().exp_limit, lambda: by_c_library("expm1", x))


@function
def exp(x: Lanes) -> Lanes:
    # The tails of pulses are common, so underflow is handled here and not by the slow C library.
    vanishes = x < float_format().pick(-746, -86)
    value = where(vanishes, 0.0, _exp_of_sum(x, None))
    return patched(
        value, (abs(x) < float_format().exp_limit) | vanishes, lambda: by_c_library("exp", x)
    )


def _split(x: Lanes) -> tuple[Lanes, Lanes]:
    """k and f with x = 2^k * (1 + f), where 1 + f is within a factor sqrt(2) of 1."""
    own = float_format()
    lowest, whole = own.bits(math.sqrt(0.5)), 2**own.mantissa
    offset = ("add", own.bits(1.0) - lowest)
    exponent = on_bits(x, offset, ("lshr", own.mantissa), ("or", own.bits(whole))) - (
        whole + own.bias
    )
    return exponent, on_bits(x, offset, ("and", whole - 1), ("add", lowest)) - 1.0


def _atanh_tail(s: Lanes) -> Lanes:
    """2 atanh(s) / s - 2."""
    square = (s * s).rounded
    return square * polynomial(square, [2 / n for n in range(3, float_format().pick(23, 11), 2)])


def _log_near_one(f: Lanes) -> Lanes:
    s = f / (2.0 + f)
    return f - s * (f - _atanh_tail(s))


@function
def log(x: Lanes) -> Lanes:
    exponent, f = _split(x)
    high, low = _halves(_LN2)
    value = _log_near_one(f) + exponent * low + exponent * high
    return patched(value, _is_normal(x), lambda: by_c_library("log", x))


@function
def short_log(x: Lanes) -> Lanes:
    """log(x) within 4e-5, for normal numbers, at a third of the cost. Zero and subnormal numbers
    give about the logarithm of the least normal one."""
    exponent, f = _split(x)
    return exponent * float(_LN2) + f * polynomial(f, [(-1) ** n / (n + 1) for n in range(8)])


def exact_product(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """The rounded product and what rounding lost."""
    product = (a * b).rounded
    if current().target.fused:
        return product, operation("fma", a, b, -product)
    cut = 2 ** float_format().pick(27, 12)
    a_high, b_high = (on_bits(x, ("add", cut // 2), ("and", -cut)) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    return product, a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low


def _long_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """log(x) as a sum of two floats."""
    exponent, f = _split(x)
    divisor = 2.0 + f
    inverse = 1.0 / divisor
    s = (f * inverse).rounded
    product, lost = exact_product(s, divisor)
    s_low = (f - product - lost - s * (f - (divisor - 2.0))) * inverse
    ln2_high, ln2_low = _halves(_LN2)
    whole, part = (exponent * ln2_high).rounded, s + s
    head = whole + part
    tail = (whole - head + part) + (s * _atanh_tail(s) + s_low * (2.0 + 2.0 * s * s))
    tail = tail + exponent * ln2_low
    high = head + tail
    return high, head - high + tail


@function
def _root(x: Lanes, *, fraction: float) -> Lanes:
    """x^fraction for a constant between 0 and 1, which needs no extra precision."""
    exponent, f = _split(x)
    high, low = _halves(Fraction(fraction))
    rest = fraction * _log_near_one(f) + exponent * (low * math.log(2))
    shifted = exponent * high + rest * (1 / math.log(2)) + float_format().rounder
    value = _scaled_exp(
        rest + (exponent * high - (shifted - float_format().rounder)) * math.log(2), shifted
    )
    usual = (x > float_format().tiny) & (x < float_format().huge)
    return patched(value, usual, lambda: by_c_library("pow", x, lanes(fraction)))


def power(x: Lanes, y: Lanes) -> Lanes:
    is_root = y.known is not None and 0 < y.known < 1
    return _root(x, fraction=y.known) if is_root else _power(x, y)


@function
def _power(x: Lanes, y: Lanes) -> Lanes:
    log_high, log_low = _long_log(abs(x))
    high, lost = exact_product(y, log_high)
    value = _exp_of_sum(high, lost + y * log_low)
    is_odd = ~floor(y * 0.5).equals(y * 0.5)
    value = where((x < 0.0) & is_odd, -value, value)
    usual = _is_normal(abs(x)) & (abs(high) < 64) & ((x > 0.0) | floor(y).equals(y))
    return patched(value, usual, lambda: by_c_library("pow", x, y))


def _largest_reduced() -> float:
    """Beyond this angle the C library takes over, one lane at a time.

    A fused product does not round, so the reduction then also serves phases such as those of a
    Julian date.
    """
    return float_format().pick(1e11 if current().target.fused else 1e6, 1e4)


def _reduced_sine_and_cosine(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the sine and cosine of x less the nearest multiple of pi/2, and that multiple plus
    the format's `rounder`."""
    quadrant = x * (2 / math.pi) + float_format().rounder
    r = x
    for piece in _pieces(_HALF_PI, float_format().pick(33, 11), 3):
        r = r - (quadrant - float_format().rounder) * piece
    square = (r * r).rounded
    odd = [(-1) ** (n // 2) / math.factorial(n) for n in range(3, float_format().pick(19, 11), 2)]
    even = [(-1) ** (n // 2) / math.factorial(n) for n in range(4, float_format().pick(18, 12), 2)]
    sine = r + r * square * polynomial(square, odd)
    cosine = 1.0 + square * (square * polynomial(square, even) - 0.5)
    return sine, cosine, quadrant


@function
def sin_cos(x: Lanes) -> tuple[Lanes, Lanes]:
    sine, cosine, quadrant = _reduced_sine_and_cosine(x)
    turned, opposite = bit_is_set(quadrant, 0), bit_is_set(quadrant, 1)
    pair = where(turned, cosine, sine), where(turned, -sine, cosine)
    result = variables([where(opposite, -value, value) for value in pair])
    unusual = ~(abs(x) < _largest_reduced())
    with when(unusual.any(), rare=True):
        result.write([by_c_library("sin", x), by_c_library("cos", x)], unusual)
    return result[0], result[1]


@function
def tan(x: Lanes) -> Lanes:
    sine, cosine, quadrant = _reduced_sine_and_cosine(x)
    turned = bit_is_set(quadrant, 0)
    value = where(turned, -cosine, sine) / where(turned, sine, cosine)
    return patched(value, abs(x) < _largest_reduced(), lambda: by_c_library("tan", x))


def mod(x: Lanes, divisor: Lanes) -> Lanes:
    """The remainder with the sign of the divisor, and smaller than it."""
    if (
        divisor.known is not None
        and 1e10 * float_format().tiny < divisor.known < 1e-10 * float_format().huge
        and current().target.fused
    ):
        return _wrap(x, period=divisor.known)
    return _mod(x, divisor)


@function
def _wrap(x: Lanes, *, period: float) -> Lanes:
    quotient = floor(x * (1 / period))
    rest = x.rounded - quotient * period
    rest = patched(
        rest,
        abs(quotient) < 2.0 ** float_format().pick(40, 16),
        lambda: by_c_library("fmod", x, lanes(period)),
    )
    rest = where(rest < 0.0, rest + period, rest)
    return where(rest >= period, rest - period, rest)


@function
def _mod(x: Lanes, divisor: Lanes) -> Lanes:
    quotient = floor(x / divisor)
    product, lost = exact_product(quotient, divisor)
    usual = (abs(quotient) < 2.0 ** float_format().pick(40, 16)) & (
        abs(divisor) < 1e-10 * float_format().huge
    )
    rest = patched(x - product - lost, usual, lambda: by_c_library("fmod", x, divisor))
    rest = where(where(divisor < 0.0, -rest, rest) < 0.0, rest + divisor, rest)
    return where(abs(rest) >= abs(divisor), rest - divisor, rest)


def _upper_bits(x: Lanes) -> tuple[Lanes, float, int]:
    """Return the upper bits of a float as a number, the same for 1.0, and how many bits were
    left off."""
    own = FORMATS[widest([x])]
    dropped, whole = own.pick(32, 10), 2.0**own.mantissa
    upper = on_bits(x, ("lshr", dropped), ("or", own.bits(whole))) - whole
    return upper, float(own.bits(1.0) >> dropped), dropped


def rough_root(x: Lanes, degree: int) -> Lanes:
    """x^(1/degree) within 6%, for step control: a float's bits are nearly its logarithm."""
    upper, one, dropped = _upper_bits(x)
    shifted = upper * (1 / degree) + (one - one / degree) + FORMATS[widest([x])].rounder
    return on_bits(shifted, ("shl", dropped))


def rough_log(x: Lanes) -> Lanes:
    """A lower bound of log(x), within ROUGH_LOG_ERROR, for normal numbers."""
    upper, one, dropped = _upper_bits(x)
    return (upper - one) * (math.log(2) / 2 ** (FORMATS[widest([x])].mantissa - dropped))
