"""Collects the signals' samples in the kernel, and analyses each window when it is full.

The first window and the last use the same buffer, one after the other. It has a row for each
sample, with the real and the imaginary part of each signal.
"""

import math
from collections.abc import Sequence

from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Owner, Place
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import StrideSampler
from gpumap.observers.indicators.frequency import naff
from gpumap.status import Cause
from gpumap.trace.control import Flag, Whole, everywhere, loop, when
from gpumap.trace.lanes import Lanes, dot, lanes, where
from gpumap.trace.memory import ConstantArray, by_index, first_index

_TIE, _LOOSE_TIE = 0.999, 0.5
"""A line has no sign if its mirror image has this share of its power. The last window asks for
less, so that a signal on the border keeps the sign that it had in the first."""

_OWN = Owner("frequency")
BUFFER = _OWN.field("window", place=Place.BUFFER)
FREQUENCIES = _OWN.field("frequencies")
"""In cycles a sample: each signal's in the first window, and then each one's in the last."""
SPEEDS, IMAGINARY_SPEEDS = _OWN.field("speeds"), _OWN.field("imaginary_speeds")
"""The sums of each signal's squared rate. With a balance, the imaginary part's stands apart."""
SAMPLES = _OWN.control("samples")
PARTS, RATES = _OWN.role("parts"), _OWN.role("rates")
"""The real and the imaginary part of each signal, and for a flow their rates of change."""


def positive_signs(design: Design) -> list[float]:
    """The sign that a positive frequency has among the samples, which may run backward in time."""
    imaginary_parts = design.extras(PARTS)[1::2]
    return [-1.0 if design.backward and node.symbols else 1.0 for node in imaginary_parts]


def signal_count(design: Design) -> int:
    return len(design.extras(PARTS)) // 2


def window_length(orbit: TracedOrbit) -> int:
    return orbit.record[BUFFER].size // (2 * signal_count(orbit.design))


def _analyse(sample: Sample, balance: Sequence[float], is_first: Flag, full: Flag) -> None:
    design = sample.design
    record = sample.record
    signals = signal_count(sample.design)
    for signal in loop(0, signals):

        def stored(k: Whole, signal: Whole = signal) -> naff.Complex:
            return naff.Complex(*record[BUFFER].row(k * signals + signal, 2).read())

        share = ConstantArray(balance)[signal] if balance else None
        line = naff.peak(stored, window_length(sample.orbit), share, full)
        first = _signed(
            line, window_length(sample.orbit), ConstantArray(positive_signs(design))[signal], _TIE
        )
        record[FREQUENCIES].put(signal, first, full & is_first)
        last = _signed(line, window_length(sample.orbit), record[FREQUENCIES][signal], _LOOSE_TIE)
        record[FREQUENCIES].put(signal + signals, last, full & ~is_first)
        # The samples cannot show an alias, but the derivative's size does.
        dt = sample.orbit.controls.dt
        speed = record[SPEEDS][signal]
        if balance:
            speed += line.factor * line.factor * record[IMAGINARY_SPEEDS][signal]
        most = math.pi**2 * window_length(sample.orbit) * (line.variances[0] + line.variances[1])
        aliased = full & is_first & (speed * dt * dt > most) & ~line.cycles.is_nan
        record.doubt.set(float(Cause.ALIASED), aliased)


def _signed(line: naff.SpectralLine, window: int, usual: Lanes, tie: float) -> Lanes:
    """A signal that swings to and fro turns both ways alike, and takes the sign of `usual`.

    Near either end of the band any line overlaps its mirror image, and only a real signal counts.
    """
    size = abs(line.cycles)
    real, imaginary = line.variances
    is_apart = (size > 2.0 / window) & (size < 0.5 - 2.0 / window)
    is_tied = (is_apart & (line.mirrored > tie)) | (imaginary <= 1e-12 * real)
    return where(is_tied, where(usual < 0.0, -size, size), line.cycles)


def _place(orbit: TracedOrbit, number: Lanes) -> tuple[Lanes, Flag, Flag]:
    """A sample's row, and whether it is in the first window and in any. Both use the same rows."""
    window = float(window_length(orbit))
    is_first = number < window
    place = where(is_first, number, number - (orbit.controls[SAMPLES] - window))
    is_last = everywhere(orbit.design.wants("diffusion")) & (place >= 0.0) & (place < window)
    return place, is_first, is_first | is_last


class StrideWindow(StrideSampler):
    """Takes a map's samples during a stride. Only lanes at one row can go together."""

    def __init__(self, orbit: TracedOrbit, wanted: Flag) -> None:
        place, _, within = _place(orbit, orbit.record.sample.get())
        place = where(within, place, 0.0)
        self.orbit = orbit
        self._first = first_index(place, wanted)
        self.served = wanted & place.equals(lanes(self._first))
        self._stores = self.served & within

    @staticmethod
    def fits(orbit: TracedOrbit, length: int) -> bool:
        return window_length(orbit) >= length

    @staticmethod
    def allows(orbit: TracedOrbit, length: int) -> Flag:
        """Whether a map's next samples are all in one window, or all in none."""
        start = orbit.record.sample.get()
        _, was_first, was_within = _place(orbit, start)
        _, is_first, is_within = _place(orbit, start + (length - 1.0))
        return (~was_within & ~is_within) | (was_within & is_within & (is_first | ~was_first))

    def take(self, done: Whole, state: list[Lanes], time: Lanes) -> None:
        values = self.orbit.evaluate(self.orbit.design.extras(PARTS), state, time)
        self.orbit.record[BUFFER].row(self._first + done, len(values)).write(values, self._stores)


def collect(sample: Sample, balance: Sequence[float]) -> None:
    """Store this sample if it lies in a window, and analyse the window if it is then full."""
    orbit, design, record, frame = sample.orbit, sample.design, sample.record, sample.frame
    place, is_first, is_wanted = _place(orbit, sample.count - 1.0)
    due = sample.due & is_wanted
    with when(due.any()):
        values = orbit.evaluate(design.extras(PARTS), frame.state.read(), sample.time, frame)
        for row, chosen in by_index(place, due):
            record[BUFFER].row(row, len(values)).write(values, chosen)
        changes = orbit.evaluate(
            design.extras(RATES),
            frame.state.read(),
            sample.time,
            frame,
            [*sample.right_sides, 1.0],
        )
        for signal in range(len(changes) // 2):
            own = changes[2 * signal : 2 * signal + 2]
            if balance:  # The two parts are weighed only when the window is full.
                speeds = record[IMAGINARY_SPEEDS]
                speeds.put(signal, speeds[signal] + own[1] * own[1], due)
                own = own[:1]
            record[SPEEDS].put(signal, record[SPEEDS][signal] + dot(own, own), due)
    full = due & place.equals(window_length(sample.orbit) - 1.0)
    with when(full.any(), rare=True):
        _analyse(sample, balance, is_first, full)
