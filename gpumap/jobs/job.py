"""What a worker needs to advance any tile of a run. It is small, and travels by pickle."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpumap import catalogue
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import Settings
from gpumap.integrators.base import FALLBACK, Integrator
from gpumap.integrators.iterate import Iteration
from gpumap.numerics.datasets import Dataset, LastAxis
from gpumap.numerics.design import Controls, Design, Widths, consecutive
from gpumap.numerics.feature import Feature
from gpumap.observers.outputs.recorder import recipes_of
from gpumap.settings.common import SINGLE_TOLERANCE
from gpumap.trace.operations import REAL, SINGLE

_NAMES_BEFORE_COLUMNS = ("verdict", "cause", "event", "integrator")
"""Stored results have these under their own names, whatever a table's columns are called."""


def _unpickle(model: dict[str, Any], *others: Any) -> "Job":
    return Job(read_system(model), *others)


@dataclass(frozen=True)
class Job:
    """A model with its settings, from which the kernel's design and controls follow.

    Its times count upwards from the start of the indicators, as those of kernels do.
    """

    system: System
    settings: Settings
    """Nothing in these is left open, unless the job serves only to tell the size of a run."""
    trajectory: bool = False
    axis_names: tuple[str, ...] = ()
    column_names: tuple[str, ...] = ()
    """The columns of a table that the result carries."""
    overrides: tuple[tuple[str, float], ...] = ()
    """Other values for some controls and for the widths of some tile rows, by their names."""

    @classmethod
    def of(cls, run: Run) -> "Job":
        return cls(
            run.system,
            run.settings,
            False,
            run.grid.axis_names,
            run.grid.carried_names,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        others = (
            self.settings,
            self.trajectory,
            self.axis_names,
            self.column_names,
        )
        return _unpickle, (self.system.document, *others)

    @property
    def has_verdict(self) -> bool:
        """Whether the result has the datasets verdict, cause and event."""
        return self.settings.rules.has_verdict

    def own_name(self, dataset: str) -> str:
        """The name of one of gpumap's newer datasets, which yields to the user's names."""
        taken = (*self.axis_names, *self.settings.outputs)
        taken += self.column_names * (dataset not in _NAMES_BEFORE_COLUMNS)
        while dataset != "status" and dataset in taken:
            dataset += "_"
        return dataset

    @property
    def designs(self) -> list[Design]:
        """The designs of all the kernels that the job needs."""
        goes_on = self.design.can_saturate and not self.settings.stops_at_saturation
        return [self.design, *[self.design.coasting] * bool(self.settings.transient or goes_on)]

    @cached_property
    def fallback(self) -> "Job":
        """The job of the orbits that are handed over to the settings' `fallback`.

        Its tolerance bounds the error of one step and not of the whole orbit, so it is tighter.
        """
        settings = self.settings
        least = SINGLE_TOLERANCE if settings.precision == "single" else 1e-13
        tolerance = max(settings.tolerance / 100, least)
        return replace(
            self, settings=settings.by_method(str(settings[FALLBACK]), tolerance=tolerance)
        )

    @cached_property
    def integrator(self) -> Integrator:
        """No integrator has large fields, so while it is "auto" any tells the size of the run."""
        if self.system.is_map:
            return Iteration()
        stand_in = catalogue.INTEGRATORS[self.system.own_integrator or "dopri8"]
        return self.settings.method or stand_in()

    @cached_property
    def features(self) -> list[Feature]:
        return [self.integrator, *self.settings.measurements]

    @cached_property
    def _feature_controls(self) -> dict[str, float]:
        return {
            x: y
            for own in self.features
            for x, y in own.controls(self.settings, self.system).items()
        }

    @cached_property
    def design(self) -> Design:
        settings, system, fallback = self.settings, self.system, self.settings[FALLBACK]
        by_role: dict[str, list[Node]] = {"output": []}
        for feature in self.features:
            by_role |= feature.formulas(settings, system)
        recipes = recipes_of(settings, system, by_role["output"])
        pairs = zip(recipes, by_role["output"])
        for recorder in settings.recorders:
            system = recorder.compiled(settings, system)
        return Design(
            replace(
                system.for_integrator(self.integrator.name),
                extras=tuple(node for nodes in by_role.values() for node in nodes),
                followed=tuple(x.followed(node) for x, node in pairs if x.is_followed),
            ),
            self.integrator,
            settings.indicators,
            outputs=recipes,
            recorders=settings.recorders,
            extra_roles=tuple(role for role, nodes in by_role.items() for _ in nodes),
            feature_controls=(*self._feature_controls, *(f"{x}_row" for x in self._tile_widths)),
            history=settings.record_every is not None,
            trajectory=self.trajectory,
            backward=settings.direction < 0,
            scaled=bool(settings.scales),
            early_exit=settings.stops_at_saturation,
            verdict=self.has_verdict,
            fallback=catalogue.INTEGRATORS[fallback]() if fallback else None,
            precision=SINGLE if settings.precision == "single" else REAL,
        )

    @cached_property
    def datasets(self) -> dict[str, Dataset]:
        """The datasets that the features declare. `readout.last_axes` adds those that every run
        has."""
        settings, design, kept = self.settings, self.design, self.settings.rules.datasets
        axes = {name: self.name_in_result(name, axis) for name, axis in self._declared_axes.items()}
        return {
            self.name_in_result(name, x): x._replace(axes=tuple(axes.get(y, y) for y in x.axes))
            for own in self.features
            for name, x in own.datasets(settings, design).items()
            if kept is None or self.name_in_result(name, x) in kept
        }

    def name_in_result(self, name: str, declared: Dataset | LastAxis) -> str:
        return self.own_name(name) if declared.yields_name else name

    @cached_property
    def feature_axes(self) -> dict[str, LastAxis]:
        return {self.name_in_result(name, axis): axis for name, axis in self._declared_axes.items()}

    @cached_property
    def _declared_axes(self) -> dict[str, LastAxis]:
        settings, system = self.settings, self.system
        return {x: y for own in self.features for x, y in own.last_axes(settings, system).items()}

    @property
    def stop(self) -> float:
        """The time at which kernels stop. It is the duration, or the very sample time that the
        duration is a rounding of."""
        return (
            self.settings.samples * self.settings.dt
            if self.settings.whole_samples
            else self.settings.duration
        )

    def model_time(self, time: np.ndarray) -> np.ndarray:
        """Turn the kernels' times into the model's own."""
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

    def overriding(self, numbers: Mapping[str, float]) -> "Job":
        """Return a job for this process alone, with the same kernel and other numbers."""
        return replace(self, overrides=(*self.overrides, *numbers.items()))

    @cached_property
    def _tile_widths(self) -> Widths:
        settings, overrides = self.settings, dict(self.overrides)
        return {
            x: int(overrides.get(x, y))
            for own in settings.recorders
            for x, y in own.tile_rows(settings, self.system).items()
        }

    @cached_property
    def layout(self) -> dict[str, slice]:
        """The rows of each field: those of the design, and those whose size no kernel depends
        on."""
        design = self.design
        widths = {"history": design.history_width * len(self.recorded_times), **self._tile_widths}
        return design.layout | consecutive(widths, design.layout["history"].start)

    @property
    def rows(self) -> int:
        return max(rows.stop for rows in self.layout.values())

    @cached_property
    def named_controls(self) -> Controls:
        """The numbers that all orbits share, by name. A saturation limit of NaN is never
        reached."""
        settings = self.settings
        controls = {
            "dt": settings.dt,
            "span": settings.span,
            "tolerance": settings.tolerance,
            "origin": settings.origin,
            "max_step": settings.max_step or math.inf,
            "record_every": self.samples_per_record,
            "transient": settings.transient,
            "duration": settings.duration,
            **self._feature_controls,
            **{f"{name}_row": self.layout[name].start for name in self._tile_widths},
        }
        scales = settings.scales if isinstance(settings.scales, dict) else {}
        for i, scale in enumerate(scales.get(name, 1.0) for name in self.system.variables):
            controls |= {f"scale{i}": scale, f"metric{i}": scale**-2}
        for indicator in settings.indicators:
            limit = settings.saturation.get(indicator.name, math.nan)
            controls[f"{indicator.name}_limit"] = math.log(limit) if indicator.decays else limit
        return controls | dict(self.overrides)

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """The numbers that the kernel's splines look up, by their keys."""
        return {table.key: table.numbers() for table in self.design.equations.tables}

    def controls_with(self, addresses: Iterable[int]) -> np.ndarray:
        """The controls for a back end that has the `tables` at these addresses."""
        numbers = np.array([self.named_controls[name] for name in self.design.controls], float)
        return np.append(numbers, np.array(list(addresses), np.uint64).view(float))

    @cached_property
    def controls(self) -> np.ndarray:
        """The controls for this process's own memory."""
        return self.controls_with(table.ctypes.data for table in self.tables.values())
