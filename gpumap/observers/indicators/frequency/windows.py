"""Collects the signals' samples in the kernel, and analyses each window when it is full.

The first window and the last use the same buffer, one after the other. It has a row for each
sample, with the real and the imaginary part of each signal.
"""

import math
from collections.abc import Sequence

from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.observers.indicators.base import Sample, StrideSampler
from gpumap.observers.indicators.frequency import naff
from gpumap.status import Cause
from gpumap.trace.control import Flag, Whole, everywhere, loop, when
from gpumap.trace.lanes import Lanes, dot, lanes, where
from gpumap.trace.memory import ConstantArray, by_index, first_index

_TIE, _LOOSE_TIE = 0.999, 0.5
"""A line has no sign if its mirror image has this share of its power. The last window asks for
less, so that a signal on the border keeps the sign that it had in the first."""


def positive_signs(design: Design) -> list[float]:
    """The sign that a positive frequency has among the samples, which may run backward in time."""
    imaginary_parts = design.extras("signal")[1::2]
    return [-1.0 if design.backward and node.symbols else 1.0 for node in imaginary_parts]


def signal_count(design: Design) -> int:
    return len(design.extras("signal")) // 2


def window_length(design: Design) -> int:
    return design.buffers["window"] // (2 * signal_count(design))


def _analyse(sample: Sample, balance: Sequence[float], is_first: Flag, full: Flag) -> None:
    design, record, signals = sample.design, sample.record, signal_count(sample.design)
    for signal in loop(0, signals):

        def stored(k: Whole, signal: Whole = signal) -> naff.Complex:
            return naff.Complex(*record.window.row(k * signals + signal, 2).read())

        share = ConstantArray(balance)[signal] if balance else None
        line = naff.peak(stored, window_length(design), share, full)
        first = _signed(
            line, window_length(design), ConstantArray(positive_signs(design))[signal], _TIE
        )
        record.frequencies.put(signal, first, full & is_first)
        last = _signed(line, window_length(design), record.frequencies[signal], _LOOSE_TIE)
        record.frequencies.put(signal + signals, last, full & ~is_first)
        # The samples cannot show an alias, but the derivative's size does.
        dt, speed = sample.orbit.control("dt"), record.signal_speeds[signal]
        if balance:
            speed += line.factor * line.factor * record.imaginary_speeds[signal]
        most = math.pi**2 * window_length(design) * (line.variances[0] + line.variances[1])
        aliased = full & is_first & (speed * dt * dt > most) & ~line.cycles.is_nan
        record.doubt.set(float(Cause.ALIASED), aliased)


def _signed(line: naff.SpectralLine, window: int, usual: Lanes, tie: float) -> Lanes:
    """A signal that swings to and fro turns both ways alike, and takes the sign of `usual`.

    Near either end of the band any line overlaps its mirror image, and only a real signal counts.
    """
    size, (real, imaginary) = abs(line.cycles), line.variances
    is_apart = (size > 2.0 / window) & (size < 0.5 - 2.0 / window)
    is_tied = (is_apart & (line.mirrored > tie)) | (imaginary <= 1e-12 * real)
    return where(is_tied, where(usual < 0.0, -size, size), line.cycles)


def _place(orbit: TracedOrbit, number: Lanes) -> tuple[Lanes, Flag, Flag]:
    """A sample's row, and whether it is in the first window and in any. Both use the same rows."""
    window = float(window_length(orbit.design))
    is_first = number < window
    place = where(is_first, number, number - (orbit.control("samples") - window))
    is_last = everywhere(orbit.design.wants("diffusion")) & (place >= 0.0) & (place < window)
    return place, is_first, is_first | is_last


class StrideWindow(StrideSampler):
    """Takes a map's samples during a stride. Only lanes at one row can go together."""

    def __init__(self, orbit: TracedOrbit, wanted: Flag) -> None:
        place, _, within = _place(orbit, orbit.record.sample.get())
        place = where(within, place, 0.0)
        self.orbit, self._first = orbit, first_index(place, wanted)
        self.served = wanted & place.equals(lanes(self._first))
        self._stores = self.served & within

    @staticmethod
    def fits(design: Design, length: int) -> bool:
        return window_length(design) >= length

    @staticmethod
    def allows(orbit: TracedOrbit, length: int) -> Flag:
        """Whether a map's next samples are all in one window, or all in none."""
        start = orbit.record.sample.get()
        _, was_first, was_within = _place(orbit, start)
        _, is_first, is_within = _place(orbit, start + (length - 1.0))
        return (~was_within & ~is_within) | (was_within & is_within & (is_first | ~was_first))

    def take(self, done: Whole, state: list[Lanes], time: Lanes) -> None:
        values = self.orbit.evaluate(self.orbit.design.extras("signal"), state, time)
        self.orbit.record.window.row(self._first + done, len(values)).write(values, self._stores)


def collect(sample: Sample, balance: Sequence[float]) -> None:
    """Store this sample if it lies in a window, and analyse the window if it is then full."""
    orbit, design, record, frame = sample.orbit, sample.design, sample.record, sample.frame
    place, is_first, is_wanted = _place(orbit, sample.count - 1.0)
    due = sample.due & is_wanted
    with when(due.any()):
        values = orbit.evaluate(design.extras("signal"), frame.state.read(), sample.time, frame)
        for row, chosen in by_index(place, due):
            record.window.row(row, len(values)).write(values, chosen)
        changes = orbit.evaluate(
            design.extras("signal rate"),
            frame.state.read(),
            sample.time,
            frame,
            [*sample.flow, 1.0],
        )
        for signal in range(len(changes) // 2):
            own = changes[2 * signal : 2 * signal + 2]
            if balance:  # The two parts are weighed only when the window is full.
                speeds = record.imaginary_speeds
                speeds.put(signal, speeds[signal] + own[1] * own[1], due)
                own = own[:1]
            record.signal_speeds.put(signal, record.signal_speeds[signal] + dot(own, own), due)
    full = due & place.equals(window_length(design) - 1.0)
    with when(full.any(), rare=True):
        _analyse(sample, balance, is_first, full)
