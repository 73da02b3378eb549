"""What a worker needs to advance any tile of a run. It is small, and travels by pickle."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpumap.formula.angles import as_observed
from gpumap.formula.calculus import rates
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import SINGLE_TOLERANCE, Settings
from gpumap.inputs.signals import signal_names
from gpumap.kernels import integrators
from gpumap.kernels.design import Controls, Design
from gpumap.kernels.recipes import Over, Recipe
from gpumap.trace.operations import REAL, SINGLE


def _unpickle(model: dict[str, Any], *others: Any) -> "Job":
    return Job(read_system(model), *others)


@dataclass(frozen=True)
class Job:
    """Its times count upwards from the start of the indicators, as those of kernels do."""

    system: System
    settings: Settings
    """With nothing left open."""
    trajectory: bool = False
    axis_names: tuple[str, ...] = ()
    first_format: int = 1
    """That of the result. Trial runs take format 1, which has no verdict to work out."""

    @classmethod
    def of(cls, run: Run) -> "Job":
        return cls(run.system, run.settings, False, run.grid.axis_names, run.first_format)

    def __reduce__(self) -> tuple[Any, ...]:
        others = self.settings, self.trajectory, self.axis_names, self.first_format
        return _unpickle, (self.system.document, *others)

    @property
    def has_verdict(self) -> bool:
        """Whether the result has the datasets verdict, cause and event."""
        return self.first_format > 1

    def own_name(self, dataset: str) -> str:
        """The name of one of gpumap's newer datasets, which yields to the user's names."""
        while dataset != "status" and dataset in (*self.axis_names, *self.settings.outputs):
            dataset += "_"
        return dataset

    @property
    def designs(self) -> list[Design]:
        """Of all the kernels that the job needs."""
        goes_on = self.design.can_saturate and not self.settings.early_exit
        return [self.design, *[self.design.coasting] * bool(self.settings.transient or goes_on)]

    @cached_property
    def fallback(self) -> "Job":
        """The job of the orbits that are handed over to the settings' `fallback`.

        Its tolerance bounds the error of one step and not of the whole orbit, so it is tighter.
        """
        settings = self.settings
        least = SINGLE_TOLERANCE if settings.precision == "single" else 1e-13
        changes: dict[str, Any] = {
            "integrator": settings.fallback,
            "fallback": None,
            "scheme": None,
        }
        tolerance = max(settings.tolerance / 100, least)
        return replace(self, settings=replace(settings, tolerance=tolerance, **changes))

    def _extras(self, outputs: list[str]) -> list[tuple[str, Node]]:
        """The other formulas that the kernel evaluates, by their roles."""
        settings, system = self.settings, self.system
        texts = {
            "output": outputs,
            "observable": [str(settings.observable)] * ("dig" in settings.names),
            "signal": [x for parts in settings.signals or () for x in (*parts, "0")[:2]]
            * settings.has_windows,
        }
        names = signal_names(system) if settings.has_windows else system.names
        nodes = {role: [parse(text, names) for text in own] for role, own in texts.items()}
        nodes = {role: [as_observed(system, node) for node in own] for role, own in nodes.items()}
        nodes["signal rate"] = [] if system.is_map else rates(nodes["signal"], system.size)
        return [(role, node) for role, own in nodes.items() for node in own]

    def _over(self, output: dict[str, str]) -> Over:
        if self.system.is_map:
            return Over.SAMPLES  # They are its whole orbit.
        if "over" in output:
            return Over(output["over"])
        # The kept states of earlier formats have no true extremes to go on from.
        return Over.CHECKED_SAMPLES if self.first_format > 2 else Over.SAMPLES

    @cached_property
    def design(self) -> Design:
        settings = self.settings
        method = "map" if self.system.is_map else settings.integrator
        # No integrator has large fields, so any tells the size of a run that is not settled yet.
        stand_in = "wisdom-holman" if self.system.planets else "dopri8"
        kind = integrators.BY_NAME[stand_in if method == "auto" else method]
        outputs = list(settings.outputs.values())
        ways = [next(iter(output)) for output in outputs]
        extras = self._extras([output[way] for output, way in zip(outputs, ways)])
        nodes = [node for role, node in extras if role == "output"]
        recipes = tuple(map(Recipe.of, ways, map(self._over, outputs), nodes))
        followed = [x.followed(node) for x, node in zip(recipes, nodes) if x.over != Over.SAMPLES]
        return Design(
            replace(
                self.system,
                extras=tuple(node for _, node in extras),
                followed=tuple(followed),
                is_split=kind.name == "wisdom-holman",
            ),
            kind.configured(settings.tolerance, settings.scheme),
            settings.indicators,
            outputs=recipes,
            extra_roles=tuple(role for role, _ in extras),
            svd=settings.gali_method == "svd",
            bins=settings.ssn_bins if self.has_spectra else 0,
            window=settings.window_length,
            ld_power=settings.ld_power,
            history=settings.record_every is not None,
            trajectory=self.trajectory,
            backward=settings.direction < 0,
            scaled=bool(settings.scales),
            early_exit=settings.early_exit,
            verdict=self.has_verdict,
            balance=tuple(settings.balance or ()) * settings.has_windows,
            fallback=integrators.BY_NAME[settings.fallback]() if settings.fallback else None,
            precision=SINGLE if settings.precision == "single" else REAL,
        )

    @property
    def has_spectra(self) -> bool:
        return bool({"ssn", "sd"} & set(self.settings.names))

    @property
    def stop(self) -> float:
        """The duration, or the very sample time that it is a rounding of."""
        return (
            self.settings.samples * self.settings.dt
            if self.settings.whole_samples
            else self.settings.duration
        )

    def model_time(self, time: np.ndarray) -> np.ndarray:
        settings = self.settings
        own = np.where(
            time == -settings.transient,
            settings.t_start,
            settings.origin + settings.direction * time,
        )
        return np.where(time >= min(self.stop, settings.duration), settings.t_max, own)

    @property
    def samples_per_record(self) -> int:
        return round((self.settings.record_every or 0) / self.settings.dt)

    @cached_property
    def recorded_times(self) -> np.ndarray:
        """The times at which the kernel writes the history."""
        every = self.samples_per_record
        count = self.settings.samples // every if every else 0
        return np.arange(1, count + 1) * float(every) * self.settings.dt

    @property
    def history_times(self) -> np.ndarray:
        """The recorded times, ending with the duration."""
        return np.append(
            self.recorded_times[self.recorded_times < self.stop], self.settings.duration
        )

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
            "samples": settings.samples,
            "origin": settings.origin,
            "max_step": settings.max_step or math.inf,
            "fixed_step": settings.step or 0.0,
            "record_every": self.samples_per_record,
            "rli_offset": settings.rli_offset,
            "ssn_low": (settings.ssn_range or [0.0])[0],
            "ssn_density": 1 / self.bin_width,
        }
        scales = settings.scales if isinstance(settings.scales, dict) else {}
        for i, scale in enumerate(scales.get(name, 1.0) for name in self.system.variables):
            controls |= {f"scale{i}": scale, f"metric{i}": scale**-2}
        for indicator in settings.indicators:
            limit = settings.saturation.get(indicator.name, math.nan)
            controls[f"{indicator.name}_limit"] = math.log(limit) if indicator.decays else limit
        return controls

    @cached_property
    def controls(self) -> np.ndarray:
        return np.array([self.named_controls[name] for name in self.design.controls], float)
