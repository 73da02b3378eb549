"""Where a Hann-windowed Fourier amplitude peaks: a fast transform, then Newton's method."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

from gpumap.trace.control import Counter, Flag, Whole, loop, repeat
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, floor, lanes, maximum, minimum, sqrt, where
from gpumap.trace.memory import Slots, Table, shared, variables
from gpumap.trace.vector_math import sin_cos

_MAX_NEWTON_STEPS = 12


class Complex(NamedTuple):
    real: Lanes
    imag: Lanes

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def minus(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def times(self, other: "Complex", added: "Complex | None" = None) -> "Complex":
        real, imag = self.real * other.real, self.real * other.imag
        real, imag = (added.real + real, added.imag + imag) if added else (real, imag)
        return Complex(real - self.imag * other.imag, imag + self.imag * other.real)

    @property
    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    @property
    def square(self) -> Lanes:
        return self.real * self.real + self.imag * self.imag


def _at(array: Slots, index: Whole) -> Complex:
    return Complex(*array.row(index, 2).read())


def _butterfly(terms: list[Complex]) -> list[Complex]:
    if len(terms) == 2:
        return [terms[0].plus(terms[1]), terms[0].minus(terms[1])]
    (even_sum, even_gap), (odd_sum, odd_gap) = _butterfly(terms[::2]), _butterfly(terms[1::2])
    turned = Complex(odd_gap.imag, -odd_gap.real)
    return [
        even_sum.plus(odd_sum),
        even_gap.plus(turned),
        even_sum.minus(odd_sum),
        even_gap.minus(turned),
    ]


def _transform(source: Slots, size: int) -> Slots:
    """Stockham's scheme, which leaves the bins in order, and the source as it is."""
    roots = [cmath.exp(-2j * math.pi * k / size) for k in range(3 * size // 4 + 1)]
    cosines, sines = Table(x.real for x in roots), Table(x.imag for x in roots)
    spare, length, stride = [shared(2 * size), shared(2 * size)], size, 1
    while length > 1:
        radix = 4 if length > 2 else 2
        length //= radix
        for p in loop(0, length):
            twiddles = [
                Complex(cosines[p * (k * stride)], sines[p * (k * stride)]) for k in range(1, radix)
            ]
            for q in loop(0, stride):
                first, *others = _butterfly(
                    [_at(source, q + stride * (p + k * length)) for k in range(radix)]
                )
                for k, value in enumerate([first, *map(Complex.times, others, twiddles)]):
                    spare[0].row(q + stride * (radix * p + k), 2).write(value)
        source, spare, stride = spare[0], spare[::-1], stride * radix
    return source


def _highest_bin(spectrum: Slots, size: int, only_positive: Flag) -> Lanes:
    """With its fraction. Three bins together hold a line's power wherever it lies between them."""
    near = variables([_at(spectrum, size - 2).square, _at(spectrum, size - 1).square])
    best = variables([0.0] * 5)
    for following in loop(0, size):
        (left, middle), right = near.read(), _at(spectrum, following).square
        power, place = left + middle + right, lanes(following) - 1.0
        is_allowed = ~only_positive | ((place >= 0.0) & (place <= size / 2))
        best.write([power, place, left, middle, right], is_allowed & (power > best.get()))
        near.write([middle, right])
    left, middle, right = map(sqrt, best.read()[2:])
    return best[1] + 2.0 * (right - left) / (left + 2.0 * middle + right)


def _refined(signal: Slots, count: int, angle: Lanes, only: Flag) -> Lanes:
    """The nearest maximum of |sum of signal[k] exp(-i k angle)|."""
    state, rounds, longest = variables([angle, where(only, 1.0, 0.0)]), Counter(0), 2.0 / count
    with repeat() as leave_if:
        sine, cosine = sin_cos(state.get())
        z, sums = Complex(cosine, -sine), variables([0.0] * 6)
        for done in loop(0, count):  # Horner's scheme for the value, its slope and half its bend.
            lower = [_at(signal, count - 1 - done), _at(sums, 0), _at(sums, 1)]
            sums.write(part for k in range(3) for part in _at(sums, k).times(z, lower[k]))
        value, first = _at(sums, 0), _at(sums, 1).times(z)
        second = _at(sums, 2).times(z).times(z)
        slope = first.times(value.conjugate)
        bend = slope.real + 2.0 * second.times(value.conjugate).real - first.square
        change = where(bend > 0.0, slope.imag / bend, where(slope.imag < 0.0, -longest, longest))
        going = state[1] > 0.0
        change = maximum(minimum(change, longest), -longest)
        state.set(state.get() + change, going)
        going &= abs(change) > float_format().pick(3e-4, 1e-3) * longest
        state[1] = where(going, 1.0, 0.0)
        rounds.set(rounds.get() + 1)
        leave_if(~going.any() | (rounds.get() >= _MAX_NEWTON_STEPS))
    return state.get()


def peak(sample: Callable[[Whole], Complex], count: int, only: Flag) -> tuple[Lanes, Lanes]:
    """The frequency in cycles a sample, and the variance. A constant signal has no frequency."""
    size = 2 ** (count - 1).bit_length()
    weights = Table(2 / count * math.sin(math.pi * (k + 0.5) / count) ** 2 for k in range(count))
    signal, sums = shared(2 * size), variables([0.0] * 4)
    for k in loop(0, count):
        value = sample(k)
        signal.row(k, 2).write(value)
        sums.write([sums[0] + weights[k] * value.real, sums[1] + weights[k] * value.imag])
    mean = _at(sums, 0)
    for k in loop(0, count):
        value = _at(signal, k).minus(mean)
        weighted = Complex(weights[k] * value.real, weights[k] * value.imag)
        signal.row(k, 2).write(weighted)
        sums.part(2, 2).write(
            [sums[2] + weighted.real * value.real, sums[3] + weighted.imag * value.imag]
        )
    for k in loop(2 * count, 2 * size):
        signal[k] = 0.0
    variance, is_real = sums[2] + sums[3], sums[3].equals(0.0)
    moves = variance > float_format().pick(1e-28, 1e-12) * mean.square
    start = _highest_bin(_transform(signal, size), size, is_real) * (2 * math.pi / size)
    cycles = _refined(signal, count, where(moves, start, 0.0), only & moves) * (0.5 / math.pi)
    cycles = cycles.rounded - floor(cycles + 0.5)
    return where(moves, where(is_real, abs(cycles), cycles), math.nan), variance
