"""What a worker needs to advance any tile of a run. It is small, and travels by pickle."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpumap.inputs.model import System, read_system
from gpumap.inputs.settings import Settings, whole_multiple
from gpumap.numerics import coefficients
from gpumap.numerics.design import Design


def _unpickle(model: dict[str, Any], settings: Settings, trajectory: bool) -> "Job":
    return Job(read_system(model), settings, trajectory)


@dataclass(frozen=True)
class Job:
    system: System
    settings: Settings
    """With the integrator and ssn_range settled."""
    trajectory: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.system.document, self.settings, self.trajectory)

    @cached_property
    def design(self) -> Design:
        settings = self.settings
        orders = {
            "taylor": coefficients.taylor_order(math.log(settings.tolerance)),
            "bulirsch-stoer": coefficients.extrapolation_columns(settings.tolerance),
        }
        return Design(
            self.system,
            "map" if self.system.is_map else settings.integrator,
            orders.get(settings.integrator, 0),
            settings.indicators,
            svd=settings.gali_method == "svd",
            bins=settings.ssn_bins if self.has_spectra else 0,
            history=settings.record_every is not None,
            trajectory=self.trajectory,
        )

    @property
    def has_spectra(self) -> bool:
        return bool({"ssn", "sd"} & set(self.settings.names))

    @cached_property
    def samples(self) -> int:
        """The number of whole intervals dt."""
        t_max, dt = self.settings.t_max, self.settings.dt
        return whole_multiple(t_max, dt) or math.floor(t_max / dt)

    @property
    def stop(self) -> float:
        """t_max, or the very sample time that it is a rounding of."""
        t_max, dt = self.settings.t_max, self.settings.dt
        return self.samples * dt if whole_multiple(t_max, dt) else t_max

    @property
    def samples_per_record(self) -> int:
        return round((self.settings.record_every or 0) / self.settings.dt)

    @cached_property
    def recorded_times(self) -> np.ndarray:
        """The times at which the kernel writes the history."""
        every = self.samples_per_record
        count = self.samples // every if every else 0
        return np.arange(1, count + 1) * float(every) * self.settings.dt

    @property
    def history_times(self) -> np.ndarray:
        """The recorded times, ending with t_max."""
        return np.append(self.recorded_times[self.recorded_times < self.stop], self.settings.t_max)

    @property
    def rows(self) -> int:
        design = self.design
        return design.layout["history"].start + design.history_width * len(self.recorded_times)

    @property
    def bin_width(self) -> float:
        low, high = self.settings.ssn_range or (0.0, 1.0)
        return (high - low) / self.settings.ssn_bins

    @property
    def bin_centres(self) -> np.ndarray:
        low, _ = self.settings.ssn_range or (0.0, 1.0)
        return low + (np.arange(self.settings.ssn_bins) + 0.5) * self.bin_width

    @cached_property
    def controls(self) -> np.ndarray:
        """The values of design.CONTROLS. A limit of NaN is never reached."""
        settings = self.settings
        limits = [settings.saturation.get(name, math.nan) for name in settings.names]
        return np.array(
            [
                settings.dt,
                settings.span,
                settings.tolerance,
                self.samples_per_record,
                (settings.ssn_range or [0.0])[0],
                1 / self.bin_width,
                *(
                    math.log(limit) if indicator.decays else limit
                    for indicator, limit in zip(settings.indicators, limits, strict=True)
                ),
            ]
        )
