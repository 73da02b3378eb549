"""How to integrate and what to measure."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from gpumap.kernels import integrators
from gpumap.kernels.indicators.base import Indicator

INTEGRATORS = ("auto", *(name for name in integrators.BY_NAME if name != "map"))
BACKENDS = ("auto", "cpu", "cuda")
MAX_WINDOW = 2**16
SINGLE_TOLERANCE = 1e-6
FIXED_STEP = ("symplectic", "wisdom-holman")


@dataclass(frozen=True)
class Settings:
    t_max: float
    dt: float
    """A stand-in while `dt_is_auto`."""
    indicators: tuple[Indicator, ...] = ()
    integrator: str = "auto"
    tolerance: float = 1e-12
    backend: str = "auto"
    saturation: dict[str, float] = field(default_factory=dict)
    """The value at which each indicator saturates; empty when saturation is off."""
    thresholds: dict[str, str] = field(default_factory=dict)
    """Those that the user has set or asked for."""
    deviations: str | list[list[float]] = "auto"
    threads: int | None = None
    step: float | None = None
    gali_method: str = "qr"
    record_every: float | None = None
    rli_offset: float = 1e-10
    ssn_bins: int = 1000
    ssn_range: list[float] | None = None
    t_start: float = 0.0
    transient: float = 0.0
    early_exit: bool = True
    max_step: float | None = None
    scales: dict[str, float] | str | None = None
    outputs: dict[str, dict[str, str]] = field(default_factory=dict)
    scheme: str | None = None
    precision: str = "double"
    signals: list[list[str]] | None = None
    window: int | None = None
    observable: str | None = None
    ld_power: float = 0.5
    balance: list[float] | None = None
    fallback: str | None = None
    dt_is_auto: bool = False
    signals_are_usual: bool = field(default=False, compare=False)

    def plain(self, **keys: Any) -> "Settings":
        """Those of the motion alone, from the same start, on the CPU."""
        return Settings(
            t_start=self.t_start, max_step=self.max_step, tolerance=1e-9, backend="cpu", **keys
        )

    @property
    def names(self) -> list[str]:
        return [indicator.name for indicator in self.indicators]

    @property
    def direction(self) -> int:
        return 1 if self.t_max > self.t_start else -1

    @property
    def origin(self) -> float:
        """The model's time when the indicators start."""
        return self.t_start + self.direction * self.transient

    @property
    def duration(self) -> float:
        return self.direction * (self.t_max - self.origin)

    @property
    def span(self) -> float:
        """The time from one sample to the next."""
        return min(self.dt, self.duration)

    @property
    def has_windows(self) -> bool:
        return bool({"frequency", "diffusion"} & set(self.names))

    @property
    def whole_samples(self) -> int | None:
        return whole_multiple(self.duration, self.dt, abs(self.origin))

    @property
    def samples(self) -> int:
        """The number of whole intervals dt."""
        return self.whole_samples or math.floor(self.duration / self.dt)

    @property
    def window_length(self) -> int:
        return (self.window or min(self.samples // 2, MAX_WINDOW)) * self.has_windows

    @property
    def document(self) -> dict[str, Any]:
        """Keys that the first release lacked stand only where they are set."""
        document = {key: getattr(self, key) for key in KEYS}
        for key in KEYS[KEYS.index("t_start") :]:
            if document[key] == getattr(Settings, key, None):
                del document[key]
        document |= {"indicators": self.names, "saturation": self.saturation or False}
        document |= {"dt": "auto"} if self.dt_is_auto else {}
        return {key: value for key, value in document.items() if value not in (None, {})}


KEYS = tuple(x.name for x in fields(Settings) if x.name not in ("dt_is_auto", "signals_are_usual"))


def whole_multiple(length: float, unit: float, size: float = 0.0) -> int | None:
    """length / unit, if that is a whole number but for the rounding of numbers of this size."""
    ratio = length / unit
    is_whole = ratio < 1e300 and abs(ratio - round(ratio)) <= 1e-15 * max(ratio, size / unit)
    return round(ratio) if is_whole else None
