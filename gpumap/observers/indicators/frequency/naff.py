"""Finds a signal's strongest frequency, as in Laskar's NAFF. See Icarus 88, 266 (1990).

It is the angle at which |sum over k of hann[k] signal[k] exp(-i k angle)| is largest. A fast
Fourier transform finds it roughly, and Newton's method refines it.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

from gpumap.trace.control import Counter, Flag, Whole, everywhere, loop, repeat
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, floor, lanes, maximum, minimum, narrow, sqrt, where
from gpumap.trace.memory import ConstantArray, Slots, by_index, shared, variables
from gpumap.trace.vector_math import sin_cos

_MAX_NEWTON_STEPS = 12
"""The transform's guess is within a bin, so this only ends a lane that does not converge."""
_BLOCK = 32
"""This many samples share one table of sines and cosines."""


class Complex(NamedTuple):
    real: Lanes
    imag: Lanes

    def plus(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def minus(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def times(self, other: "Complex") -> "Complex":
        real, imag = self.real * other.real, self.real * other.imag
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


class _Signal:
    """The samples less their windowed mean, times the window."""

    def __init__(
        self, sample: Callable[[Whole], Complex], count: int, balance: Lanes | None
    ) -> None:
        """With a `balance`, the imaginary part is scaled to that share of the real part's size."""
        self._sample = sample
        self.count = count
        self._weights = ConstantArray(
            2 / count * math.sin(math.pi * (k + 0.5) / count) ** 2 for k in range(count)
        )
        self.factor = lanes(1.0)
        """The balance multiplies the imaginary part by this."""
        self.mean = self._average(self._raw)
        if balance is not None:
            self._balance(balance)

    def _average(self, term: Callable[[Whole], Complex]) -> Complex:
        def add(sums: Slots, k: Whole) -> None:
            sums.write(x + self._weights[k] * y for x, y in zip(sums.read(), term(k)))

        # Even and odd samples have their own sums, so that neither waits for the other.
        sums = variables([0.0] * 4)
        for pair in loop(0, self.count // 2):
            for odd in range(2):
                add(sums.row(odd, 2), 2 * pair + odd)
        if self.count % 2:
            add(sums.row(0, 2), self.count - 1)
        return _at(sums, 0).plus(_at(sums, 1))

    def _balance(self, share: Lanes) -> None:
        """A part that is constant but for rounding is left out, and not magnified."""
        variances = self._average(lambda k: Complex(*((x * x).rounded for x in self.centred(k))))
        noise = float_format().pick(1e-20, 1e-10)
        real_moves, imaginary_moves = (x > noise * m * m for x, m in zip(variances, self.mean))
        factor = where(real_moves, share * sqrt(variances.real / variances.imag), 1.0)
        self.factor = where(imaginary_moves, factor, 0.0)

    def _raw(self, k: Whole) -> Complex:
        return Complex(*map(narrow, self._sample(k)))

    def centred(self, k: Whole) -> Complex:
        real, imag = self._raw(k).minus(self.mean)
        return Complex(real, (self.factor * imag).rounded)

    @property
    def squared_mean(self) -> Lanes:
        return Complex(self.mean.real, (self.factor * self.mean.imag).rounded).square

    def __getitem__(self, k: Whole) -> Complex:
        return Complex(*((self._weights[k] * x).rounded for x in self.centred(k)))


class _Spectrum:
    """The signal's fast Fourier transform. It works in place and depth first, so that most of it
    stays within the nearest cache."""

    def __init__(self, signal: _Signal) -> None:
        size = self.size = max(2 ** (signal.count - 1).bit_length(), 8)
        roots = [cmath.exp(-2j * math.pi * k / size) for k in range(3 * size // 4 + 1)]
        self._roots = ConstantArray(part for root in roots for part in (root.real, root.imag))
        self._work, self.powers = shared(2 * size), shared(size + 2)
        """The powers repeat the last bin before the first and the first after the last, so that
        every bin has two neighbours."""
        self.variances = variables([0.0, 0.0])
        """The variances of the real and of the imaginary part."""
        quarter = size // 4
        zero = Complex(lanes(0.0), lanes(0.0))
        whole, rest = divmod(signal.count, quarter)
        for start, stop, present in ((0, rest, whole + 1), (rest, quarter, whole)):
            for p in loop(start, stop):
                places = [p + k * quarter for k in range(present)]
                terms = [signal[k] for k in places]
                plain = [signal.centred(k) for k in places]
                for part in range(2):
                    own = dot((x[part] for x in terms), (x[part] for x in plain))
                    self.variances[part] += own.rounded
                self._split(self._work, size, p, [*terms, *[zero] * (4 - present)])
        self._descend(self._work, size, 0)
        self.powers[0], self.powers[size + 1] = self.powers[size], self.powers[1]

    def _split(self, block: Slots, length: int, p: Whole, terms: list[Complex]) -> None:
        for k, value in enumerate(_butterfly(terms)):
            place = p * (2 * k * self.size // length)
            turned = (
                value.times(Complex(self._roots[place], self._roots[place + 1])) if k else value
            )
            block.row(p + k * length // 4, 2).write(turned)

    def _descend(self, split: Slots, whole: int, first_bin: Whole) -> None:
        """Transform the four parts of a block that has been split."""
        length = whole // 4
        for part in loop(0, 4, unroll=length <= 4):
            block = split.row(part, 2 * length)
            own_bin = first_bin + part * (self.size // whole)
            if length <= 4:
                for k, value in enumerate(_butterfly([_at(block, k) for k in range(length)])):
                    self.powers[own_bin + (1 + k * self.size // length)] = value.square
                continue
            for p in loop(0, length // 4):
                self._split(block, length, p, [_at(block, p + k * length // 4) for k in range(4)])
            self._descend(block, length, own_bin)

    def highest_bin(self) -> tuple[Lanes, Lanes]:
        """Return the place of the highest bin, with a fraction, and the power at the opposite
        frequency as a share of its own.

        Three bins together hold a line's power, wherever it lies between them.
        """
        best = variables([0.0, 0.0, 0.0])
        for place in loop(0, self.size):
            highest, found, counted = best.read()
            left, middle, right = self.powers.part(place, 3).read()
            power = left + middle + right
            best.write(
                [maximum(power, highest), where(power > highest, counted, found), counted + 1.0]
            )
        left, middle, right = map(sqrt, self._around(best[1]))
        mirrored = sum(self._around(where(best[1] > 0.0, self.size - best[1], 0.0)), lanes(0.0))
        return best[1] + 2.0 * (right - left) / (left + 2.0 * middle + right), mirrored / best[0]

    def _around(self, bins: Lanes) -> list[Lanes]:
        near = variables([0.0] * 3)
        for place, chosen in by_index(bins, everywhere(True)):
            near.copy(self.powers.part(place, 3), chosen)
        return near.read()


def _running_sums(signal: _Signal, angle: Lanes) -> list[Complex]:
    """The sums of signal[k] exp(-i k angle) times 1, m and m (m + 1)/2, where m = count - k.

    They share a phase that does not matter. Within a block the terms are turned, and then the sums.
    """
    sine, cosine = sin_cos(angle)
    turns = shared(2 * _BLOCK)
    turn = variables([1.0, 0.0])
    for j in loop(0, _BLOCK):
        turns.row(j, 2).copy(turn)
        turn.write(_at(turn, 0).times(Complex(cosine, -sine)))
    sine, cosine = sin_cos(angle * float(_BLOCK))
    sums = variables([0.0] * 6)

    def add_block(first: Whole, length: int) -> None:
        for j in loop(0, length):
            total = Complex(*(x.rounded for x in signal[first + j].times(_at(turns, j))))
            for k in range(3):
                total = total.plus(_at(sums, k))
                sums.row(k, 2).write(total)

    blocks, rest = divmod(signal.count, _BLOCK)
    for block in loop(0, blocks):
        add_block(block * _BLOCK, _BLOCK)
        sums.write(x for k in range(3) for x in _at(sums, k).times(Complex(cosine, sine)))
    add_block(blocks * _BLOCK, rest)
    return [_at(sums, k) for k in range(3)]


def _refined(signal: _Signal, angle: Lanes, only: Flag) -> Lanes:
    """The nearest maximum of |sum of signal[k] exp(-i k angle)|."""
    state = variables([angle, where(only, 1.0, 0.0)])
    rounds = Counter(0)
    longest = 2.0 / signal.count
    with repeat() as leave_if:
        value, first, second = _running_sums(signal, state.get())
        slope = value.times(first.conjugate)
        bend = 2.0 * second.times(value.conjugate).real - slope.real - first.square
        change = where(bend > 0.0, slope.imag / bend, where(slope.imag < 0.0, -longest, longest))
        going = state[1] > 0.0
        change = maximum(minimum(change, longest), -longest)
        state.set(state.get() + change, going)
        going &= abs(change) > float_format().pick(3e-4, 1e-3) * longest
        state[1] = where(going, 1.0, 0.0)
        rounds.set(rounds.get() + 1)
        leave_if(~going.any() | (rounds.get() >= _MAX_NEWTON_STEPS))
    return state.get()


class SpectralLine(NamedTuple):
    """The strongest line of a signal."""

    cycles: Lanes
    """Its frequency, in cycles a sample. A constant signal has none."""
    mirrored: Lanes
    """The power at the opposite frequency, as a share. It is 1 for a real signal."""
    variances: list[Lanes]
    """The variances of the real and of the imaginary part, after the balance."""
    factor: Lanes
    """What the balance multiplied the imaginary part by."""


def peak(
    sample: Callable[[Whole], Complex], count: int, balance: Lanes | None, only: Flag
) -> SpectralLine:
    signal = _Signal(sample, count, balance)
    spectrum = _Spectrum(signal)
    variances = spectrum.variances.read()
    moves = variances[0] + variances[1] > float_format().pick(1e-28, 1e-12) * signal.squared_mean
    place, mirrored = spectrum.highest_bin()
    size = float(spectrum.size)
    start = where(place > size / 2, place - size, place) * (2 * math.pi / size)
    cycles = _refined(signal, where(moves, start, 0.0), only & moves) * (0.5 / math.pi)
    cycles = cycles.rounded - floor(cycles + 0.5)
    return SpectralLine(where(moves, cycles, math.nan), mirrored, variances, signal.factor)
