"""The signals' frequencies in the first window, and their `diffusion` from there to the last."""

import math

import numpy as np

from gpumap.kernels import naff
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.indicators.base import Indicator, Sample, Times
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.status import Cause
from gpumap.trace.control import Flag, Whole, everywhere, loop, when
from gpumap.trace.lanes import Lanes, dot, lanes, where
from gpumap.trace.memory import Table, by_index, first_index

_TIE, _LOOSE_TIE = 0.999, 0.5
"""A line has no sign if its mirror image has this share of its power. The last window asks for
less, so that a signal on the border keeps the sign that it had in the first."""
_FEWEST_CYCLES = 2.5
"""Below this the line merges with the window's mean: a tune of one cycle reads 25% too high."""
_SAME_LINE = 0.01
"""In cycles a window. Two signals that show one line agree far better than this."""


def _positive(design: Design) -> list[float]:
    """The sign that a positive frequency has among the samples, which may run backward in time."""
    imaginary_parts = design.extras("signal")[1::2]
    return [-1.0 if design.backward and node.symbols else 1.0 for node in imaginary_parts]


def _signals(design: Design) -> int:
    return len(design.extras("signal")) // 2


def _analyse(sample: Sample, is_first: Flag, full: Flag) -> None:
    design, record, signals = sample.design, sample.record, _signals(sample.design)
    for signal in loop(0, signals):

        def stored(k: Whole, signal: Whole = signal) -> naff.Complex:
            return naff.Complex(*record.window.row(k * signals + signal, 2).read())

        balance = Table(design.balance)[signal] if design.balance else None
        line = naff.peak(stored, design.window, balance, full)
        first = _signed(line, design.window, Table(_positive(design))[signal], _TIE)
        record.frequencies.put(signal, first, full & is_first)
        last = _signed(line, design.window, record.frequencies[signal], _LOOSE_TIE)
        record.frequencies.put(signal + signals, last, full & ~is_first)
        # The samples cannot show an alias, but the derivative's size does.
        dt, speed = sample.orbit.control("dt"), record.signal_speeds[signal]
        if design.balance:
            speed += line.factor * line.factor * record.imaginary_speeds[signal]
        most = math.pi**2 * design.window * (line.variances[0] + line.variances[1])
        aliased = full & is_first & (speed * dt * dt > most) & ~line.cycles.is_nan
        record.doubt.set(float(Cause.ALIASED), aliased)


def _signed(line: naff.Line, window: int, usual: Lanes, tie: float) -> Lanes:
    """A signal that swings to and fro turns both ways alike, and takes the sign of `usual`.

    Near either end of the band any line overlaps its mirror image, and only a real signal counts.
    """
    size, (real, imaginary) = abs(line.cycles), line.variances
    is_apart = (size > 2.0 / window) & (size < 0.5 - 2.0 / window)
    is_tied = (is_apart & (line.mirrored > tie)) | (imaginary <= 1e-12 * real)
    return where(is_tied, where(usual < 0.0, -size, size), line.cycles)


def _place(orbit: Orbit, number: Lanes) -> tuple[Lanes, Flag, Flag]:
    """A sample's row, and whether it is in the first window and in any. Both use the same rows."""
    window = float(orbit.design.window)
    is_first = number < window
    place = where(is_first, number, number - (orbit.control("samples") - window))
    is_last = everywhere(orbit.design.wants("diffusion")) & (place >= 0.0) & (place < window)
    return place, is_first, is_first | is_last


def allows_stride(orbit: Orbit, length: int) -> Flag:
    """Whether a map's next samples are all in one window, or all in none."""
    start = orbit.record.sample.get()
    _, was_first, was_within = _place(orbit, start)
    _, is_first, is_within = _place(orbit, start + (length - 1.0))
    return (~was_within & ~is_within) | (was_within & is_within & (is_first | ~was_first))


class StrideWindow:
    """Takes a map's samples during a stride. Only lanes at one row can go together."""

    def __init__(self, orbit: Orbit, wanted: Flag) -> None:
        place, _, within = _place(orbit, orbit.record.sample.get())
        place = where(within, place, 0.0)
        self.orbit, self._first = orbit, first_index(place, wanted)
        self.together = wanted & place.equals(lanes(self._first))
        self._stores = self.together & within

    def take(self, done: Whole, state: list[Lanes], time: Lanes) -> None:
        values = self.orbit.evaluate(self.orbit.design.extras("signal"), state, time)
        self.orbit.record.window.row(self._first + done, len(values)).write(values, self._stores)


def _collect(sample: Sample) -> None:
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
            if design.balance:  # The two parts are weighed only when the window is full.
                speeds = record.imaginary_speeds
                speeds.put(signal, speeds[signal] + own[1] * own[1], due)
                own = own[:1]
            record.signal_speeds.put(signal, record.signal_speeds[signal] + dot(own, own), due)
    full = due & place.equals(design.window - 1.0)
    with when(full.any(), rare=True):
        _analyse(sample, is_first, full)


class _Windowed(Indicator):
    controls = ("samples",)

    def width(self, design: Design) -> int:
        return 0

    def fields(self, design: Design) -> Widths:
        return {
            "frequencies": 2 * _signals(design),
            "signal_speeds": _signals(design),
            "imaginary_speeds": len(design.balance),
        }

    def doubts(self, design: Design, fields: Fields) -> np.ndarray:
        cycles = abs(fields["frequencies"][: _signals(design)]) * design.window
        is_slow = (cycles < _FEWEST_CYCLES).any(axis=0)
        is_shared = (np.diff(np.sort(cycles, axis=0), axis=0) < _SAME_LINE).any(axis=0)
        return np.select([is_slow, is_shared], [Cause.FEW_CYCLES, Cause.SAME_LINE], Cause.NONE)

    def tile_fields(self, design: Design) -> Widths:
        return {"window": 2 * _signals(design) * design.window}

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        fields["frequencies"][:] = np.nan

    def update(self, sample: Sample) -> None:
        sample.once(_collect)

    @property
    def needs_every_sample(self) -> bool:
        return False  # See StrideWindow.

    def values(self, sample: Sample) -> list[Lanes]:
        return []


class Frequency(_Windowed):
    is_rate = True

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("frequency", "frequency", 0, axis="signal")]

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        return {"frequency": ("signal",)}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        """An orbit that is lost after the first window keeps it."""
        cycles = fields["frequencies"][: _signals(design)].T
        return {"frequency": cycles * _positive(design) / controls["dt"]}


class Diffusion(_Windowed):
    extends = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("diffusion", "diffusion", 0)]

    def extra_datasets(self) -> dict[str, tuple[str, ...]]:
        return {"diffusion": ()}

    def read_out(
        self, design: Design, fields: Fields, controls: Controls, lost: np.ndarray
    ) -> Fields:
        """A signal that stays constant adds nothing."""
        first, last = np.split(fields["frequencies"], 2)
        gaps = last - first
        gaps -= np.round(gaps)  # The two ends of the band are one frequency.
        distance = np.sqrt(sum(np.nan_to_num(gaps) ** 2)).clip(1e-17) / controls["dt"]
        return {
            "diffusion": np.where(lost | np.isnan(gaps).all(axis=0), np.nan, np.log10(distance))
        }

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Far below one cycle in the whole run, each method's own error counts."""
        floor = np.log10(1e-3 / time)
        return np.asarray(abs(first.clip(floor) - second.clip(floor)) > 1.5)
