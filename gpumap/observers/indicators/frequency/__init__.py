"""Frequency map analysis. See Laskar, Icarus 88, 266 (1990), and Physica D 67, 257 (1993).

`frequency` is each signal's strongest line in the run's first window. `diffusion` is log10 of the
distance from there to the frequencies in its last window. A regular orbit keeps its frequencies.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gpumap.errors import InputError, located
from gpumap.formula.angles import as_observed
from gpumap.formula.calculus import rates
from gpumap.formula.graph import Node
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.numerics.datasets import LastAxis, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.feature import Changes
from gpumap.numerics.record import Control, HostControls, HostRecord, Role, Widths
from gpumap.numerics.report import Ended
from gpumap.numerics.sample import Sample
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.frequency import footprint, signals, windows
from gpumap.observers.indicators.frequency.windows import signal_count
from gpumap.observers.indicators.report import IndicatorReport, Times
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings, round_below
from gpumap.settings.declaration import POSITIVE, Carry, Setting, ValueType, count_up_to, list_of
from gpumap.status import Cause
from gpumap.trace.lanes import Lanes

_LEAST_WINDOW, _MAX_WINDOW = 8, 2**16
FEWEST_CYCLES = 2.5
"""Below this the line merges with the window's mean: a tune of one cycle reads 25% too high."""
_SAME_LINE = 0.01
"""Two signals show one line if they agree within this many cycles a window. Where they do, they
agree far better."""

SIGNALS = Setting[list[list[str]] | None](
    "signals",
    ValueType(signals.read_signals, {"type": ["array", "string"]}),
    "The real and imaginary part of each signal of a "
    "[frequency map](indicators.md#frequency-maps).",
    shown_default="one for each degree of freedom",
)
BALANCE = Setting[list[float] | None](
    "balance",
    list_of(POSITIVE),
    "For each signal, the size to which its imaginary part is scaled, against the real part's.",
    shown_default="set with the default `signals`",
    dropped_by=("signals",),
)
WINDOW = Setting[int | None](
    "window",
    count_up_to(_MAX_WINDOW),
    "The samples in each window of a frequency analysis.",
    shown_default="half the run's",
    flag="N",
    carry=Carry.FOLLOWS_LENGTH,
)


def window_length(settings: CommonSettings) -> int:
    return settings[WINDOW] or min(settings.samples // 2, _MAX_WINDOW)


def _wanted_dt(situation: Situation) -> Choice | None:
    """Orbits that start in a cusp come back to it, and are fast there."""
    at_start, usual = situation.time_scales
    if input_traits(situation.system).own_signals or (min(at_start, usual) >= 0.8 and usual <= 10):
        return None
    duration = situation.settings.duration
    reason = (
        f"A frequency needs about one sample a radian, and 64 in the run's {duration:g}. The "
        f"orbits take {usual:.2g} for a radian, and {at_start:.2g} at their start."
    )
    return Choice("dt", round_below(min(usual, max(at_start, usual / 5), duration / 64)), reason)


class _WindowedReport(IndicatorReport):
    remedies: ClassVar = {
        Cause.ALIASED: (
            "[has|have] signals too fast for run.dt, so [its|their] frequencies are aliases; "
            "lower it"
        ),
        Cause.FEW_CYCLES: (
            "[has|have] under three cycles of a signal in a window, so that its frequency is "
            "wrong; raise run.t_max or run.window"
        ),
        Cause.SAME_LINE: (
            "[has|have] two signals with the same frequency. Unless that is a 1:1 resonance, "
            "coupling hides a frequency; give run.signals for the normal modes"
        ),
    }

    def doubts(self, orbits: Ended) -> np.ndarray:
        cycles = abs(
            orbits.record[windows.FREQUENCIES][: signal_count(orbits.design)]
        ) * window_length(orbits.settings)
        is_slow = (cycles < FEWEST_CYCLES).any(axis=0)
        is_shared = (np.diff(np.sort(cycles, axis=0), axis=0) < _SAME_LINE).any(axis=0)
        return np.select([is_slow, is_shared], [Cause.FEW_CYCLES, Cause.SAME_LINE], Cause.NONE)

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], Changes]:
        """The window keeps its length in time."""
        return [self.indicator.name], {WINDOW.key: min(2 * window_length(settings), _MAX_WINDOW)}


@dataclass(frozen=True)
class _Windowed(Indicator):
    """What the two indicators share. In a run with both, one analysis serves them."""

    settings = (SIGNALS, BALANCE, WINDOW)
    stride_sampler = windows.StrideWindow
    window_count: ClassVar[int]
    window: int = 0
    balance: tuple[float, ...] = ()

    def _check_window(self, settings: CommonSettings) -> None:
        if (length := window_length(settings)) < _LEAST_WINDOW:
            raise InputError(
                f"run.window: a frequency needs {_LEAST_WINDOW} samples or more in a window, not "
                f"{length}; raise window or t_max, or lower dt"
            )
        if self.window_count * length > settings.samples:
            raise InputError(
                f"run.window: {self.window_count} x {length} samples are more than the run's "
                f"{settings.samples}; lower window, or raise t_max"
            )

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        if (balance := settings[BALANCE]) and len(balance) != len(settings[SIGNALS] or ()):
            raise InputError("run.balance: give one number for each signal")
        if not settings.dt_is_auto:
            self._check_window(settings)

    def implied(self, settings: CommonSettings, system: System) -> Iterator[Choice]:
        if settings[SIGNALS] is not None:
            return
        with located("run.signals"):
            usual = signals.usual_signals(system)
        yield Choice(SIGNALS.key, usual.signals, usual.reason)
        if usual.balance and not settings[BALANCE]:
            reason = (
                "Both parts of a signal count alike, whatever their units. Only the momentum of a "
                "wrapped angle counts half."
            )
            yield Choice(BALANCE.key, usual.balance, reason)

    def configured(self, settings: CommonSettings) -> Self:
        balance = settings[BALANCE]
        return replace(self, window=window_length(settings), balance=tuple(balance or ()))

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key == "dt":
            return _wanted_dt(situation)
        if key != WINDOW.key:
            return None
        samples = situation.settings.samples
        if samples // 2 > _MAX_WINDOW:
            reason = f"It is the longest window, as the run has {samples:,} samples."
        else:
            reason = f"It is half of the run's {samples:,} samples."
        return Choice(key, window_length(situation.settings), reason)

    def restart_reason(self, old: CommonSettings, new: CommonSettings) -> str | None:
        before, after = window_length(old), window_length(new)
        return None if after == before else f"the window grows to {after:,} samples"

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        names = signals.signal_names(system)
        texts = [x for parts in settings[SIGNALS] or () for x in (*parts, "0")[:2]]
        nodes = [as_observed(system, parse(text, names)) for text in texts]
        return {
            windows.PARTS: nodes,
            windows.RATES: [] if system.is_map else rates(nodes, system.size),
        }

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {windows.SAMPLES: settings.samples}

    def width(self, size: int) -> int:
        return 0

    def fields(self, design: Design) -> Widths:
        return {
            windows.FREQUENCIES: 2 * signal_count(design),
            windows.SPEEDS: signal_count(design),
            windows.IMAGINARY_SPEEDS: len(self.balance),
            windows.BUFFER: 2 * signal_count(design) * self.window,
        }

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[windows.FREQUENCIES][:] = np.nan

    def update(self, sample: Sample) -> None:
        sample.once(windows.collect, self.balance)

    @property
    def needs_every_sample(self) -> bool:
        return False  # Its `stride_sampler` takes those of a stride.

    def values(self, sample: Sample) -> list[Lanes]:
        return []


class FrequencyReport(_WindowedReport):
    is_rate = True
    meaning = "cycles per unit of time"
    style: ClassVar = {"follows_verdict": False, "outlasts_exit": True}
    pictures: ClassVar = footprint.PICTURES

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        return {"signal": LastAxis(np.arange(1, len(settings[SIGNALS] or ()) + 1))}

    def read_out(self, orbits: Ended) -> Arrays:
        """An orbit that is lost after the first window keeps its frequencies."""
        cycles = orbits.record[windows.FREQUENCIES][: signal_count(orbits.design)].T
        return {"frequency": cycles * windows.positive_signs(orbits.design) / orbits.controls.dt}

    def overview(self, result: ResultView) -> list[str]:
        return footprint.suitable(result)


class Frequency(_Windowed):
    report_class = FrequencyReport
    window_count = 1

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("frequency", "frequency", 0, axis="signal")]


class DiffusionReport(_WindowedReport):
    meaning = "log10 of the change of the frequencies from the first window to the last"

    def read_out(self, orbits: Ended) -> Arrays:
        """A signal that stays constant adds nothing."""
        first, last = np.split(orbits.record[windows.FREQUENCIES], 2)
        gaps = last - first
        gaps -= np.round(gaps)  # The two ends of the band are one frequency.
        distance = np.sqrt(sum(np.nan_to_num(gaps) ** 2)).clip(1e-17) / orbits.controls.dt
        return {
            "diffusion": np.where(
                orbits.lost | np.isnan(gaps).all(axis=0), np.nan, np.log10(distance)
            )
        }

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Far below one cycle in the whole run, each method's own error counts."""
        floor = np.log10(1e-3 / time)
        return np.asarray(abs(first.clip(floor) - second.clip(floor)) > 1.5)


class Diffusion(_Windowed):
    report_class = DiffusionReport
    window_count = 2
    extends = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("diffusion", "diffusion", 0)]
