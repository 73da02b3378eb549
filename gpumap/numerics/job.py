"""What a worker needs to advance any tile of a run. It is small, and travels by pickle."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpumap.formula.system import System
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import Settings, whole_multiple
from gpumap.kernels import integrators
from gpumap.kernels.design import Controls, Design


def _unpickle(model: dict[str, Any], settings: Settings, trajectory: bool) -> "Job":
    return Job(read_system(model), settings, trajectory)


@dataclass(frozen=True)
class Job:
    system: System
    settings: Settings
    """With the integrator and ssn_range settled."""
    trajectory: bool = False

    @classmethod
    def of(cls, run: Run) -> "Job":
        return cls(run.system, run.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self.system.document, self.settings, self.trajectory)

    @cached_property
    def design(self) -> Design:
        settings = self.settings
        method = "map" if self.system.is_map else settings.integrator
        # No integrator has large fields, so any tells the size of a run that is not settled yet.
        kind = integrators.BY_NAME["dopri8" if method == "auto" else method]
        return Design(
            self.system,
            kind.for_tolerance(settings.tolerance),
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
    def named_controls(self) -> Controls:
        """A limit of NaN is never reached."""
        settings = self.settings
        controls = {
            "dt": settings.dt,
            "span": settings.span,
            "tolerance": settings.tolerance,
            "fixed_step": settings.step or 0.0,
            "record_every": self.samples_per_record,
            "rli_offset": settings.rli_offset,
            "ssn_low": (settings.ssn_range or [0.0])[0],
            "ssn_density": 1 / self.bin_width,
        }
        for indicator in settings.indicators:
            limit = settings.saturation.get(indicator.name, math.nan)
            controls[f"{indicator.name}_limit"] = math.log(limit) if indicator.decays else limit
        return controls

    @cached_property
    def controls(self) -> np.ndarray:
        return np.array([self.named_controls[name] for name in self.design.controls], float)
