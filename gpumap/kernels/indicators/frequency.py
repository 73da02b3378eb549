"""The signals' frequencies in the first window, and their `diffusion` from there to the last."""

import math

import numpy as np

from gpumap.kernels import naff
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.indicators.base import Indicator, Sample
from gpumap.kernels.scales import Start
from gpumap.status import Cause
from gpumap.trace.control import Flag, Whole, everywhere, loop, when
from gpumap.trace.lanes import Lanes, dot, where


def _signals(design: Design) -> int:
    return len(design.extras("signal")) // 2


def _analyse(sample: Sample, is_first: Flag, full: Flag) -> None:
    design, record, signals = sample.design, sample.record, _signals(sample.design)
    for signal in loop(0, signals):

        def stored(k: Whole, signal: Whole = signal) -> naff.Complex:
            return naff.Complex(*record.window.row(k * signals + signal, 2).read())

        cycles, variance = naff.peak(stored, design.window, full)
        record.frequencies.put(signal, cycles, full & is_first)
        record.frequencies.put(signal + signals, cycles, full & ~is_first)
        # The samples cannot show an alias, but the derivative's size does.
        dt = sample.orbit.control("dt")
        turn = record.signal_speeds[signal] * dt * dt
        aliased = full & is_first & (turn > math.pi**2 * design.window * variance) & ~cycles.is_nan
        record.ending.set(float(Cause.ALIASED), aliased)


def _collect(sample: Sample) -> None:
    """Both windows use the same rows, one after the other."""
    orbit, design, record, frame = sample.orbit, sample.design, sample.record, sample.frame
    number, window = record.sample.get(), float(design.window)
    is_first = number < window
    place = where(is_first, number, number - (orbit.control("samples") - window))
    is_wanted = is_first | (
        everywhere(design.wants("diffusion")) & (place >= 0.0) & (place < window)
    )
    due = sample.due & is_wanted
    with when(due.any()):
        values = orbit.evaluate(design.extras("signal"), frame.state.read(), sample.time, frame)
        record.window.put_row(place, values, due)
        changes = orbit.evaluate(
            design.extras("signal rate"),
            frame.state.read(),
            sample.time,
            frame,
            [*sample.flow, 1.0],
        )
        for signal in range(len(changes) // 2):
            own = changes[2 * signal : 2 * signal + 2]
            record.signal_speeds.put(signal, record.signal_speeds[signal] + dot(own, own), due)
    full = due & place.equals(window - 1.0)
    with when(full.any(), rare=True):
        _analyse(sample, is_first, full)


class _Windowed(Indicator):
    controls = ("samples",)

    def width(self, design: Design) -> int:
        return 0

    def fields(self, design: Design) -> Widths:
        return {"frequencies": 2 * _signals(design), "signal_speeds": _signals(design)}

    def tile_fields(self, design: Design) -> Widths:
        return {"window": 2 * _signals(design) * design.window}

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        fields["frequencies"][:] = np.nan

    def update(self, sample: Sample) -> None:
        sample.once(_collect)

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
        is_complex = np.array([bool(node.symbols) for node in design.extras("signal")[1::2]])
        return {
            "frequency": cycles * np.where(is_complex & design.backward, -1, 1) / controls["dt"]
        }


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

    def differ(self, first: np.ndarray, second: np.ndarray, time: float) -> np.ndarray:
        """Far below one cycle in the whole run, each method's own error counts."""
        floor = math.log10(1e-3 / time)
        return np.asarray(abs(first.clip(floor) - second.clip(floor)) > 1.5)
