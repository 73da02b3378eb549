"""What a worker needs to advance any tile of a run. It is small, and travels by pickle."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpumap import catalogue
from gpumap.drivers.kernel_design import KernelDesign
from gpumap.formula.cusps import with_cusps_marked
from gpumap.formula.graph import Node
from gpumap.formula.input_traits import input_traits
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.formula.system import System
from gpumap.inputs.model import read_system
from gpumap.inputs.runfile import Run
from gpumap.inputs.settings import Settings
from gpumap.integrators.base import FALLBACK, Integrator
from gpumap.integrators.iteration import Iteration
from gpumap.numerics.datasets import Dataset, LastAxis
from gpumap.numerics.feature import Feature
from gpumap.numerics.orbit import metric_of, scale_of
from gpumap.numerics.record import (
    Control,
    Controls,
    HostControls,
    Layout,
    RecordField,
    Role,
    Widths,
)
from gpumap.numerics.record.declaration import DeclarationError, check_names
from gpumap.numerics.recorder import first_row_of
from gpumap.observers.indicators.saturation import limit_of
from gpumap.observers.indicators.values import HISTORY, history_width
from gpumap.settings.common import SINGLE_TOLERANCE
from gpumap.status import Status
from gpumap.trace.operations import REAL, SINGLE

_COMMON_DATASETS = ("status", "t_end", "initial_state", "final_state", "energy_error")
_NAMES_BEFORE_COLUMNS = ("verdict", "cause", "event", "integrator")
"""Stored results have these under their own names, whatever a table's columns are called."""


def _unpickle(model: dict[str, Any], grid_names: tuple[str, ...], *others: Any) -> "Job":
    return Job(read_system(model).with_grid_names(grid_names), *others)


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
    overrides: tuple[tuple[Control | RecordField, float], ...] = ()
    """Other values for some controls and for the widths of some growing record fields."""
    always_coasts: bool = False
    """Whether it needs the kernel of the motion alone, although its settings do not."""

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
        return _unpickle, (self.system.document, self.system.grid_names, *others)

    @property
    def has_verdict(self) -> bool:
        """Whether the result has the datasets verdict, cause and event."""
        return self.settings.rules.has_verdict

    def own_name(self, dataset: str) -> str:
        """The name of one of gpumap's newer datasets, which yields to the user's names."""
        taken = (*self.axis_names, *self.settings.outputs)
        if dataset not in _NAMES_BEFORE_COLUMNS:
            taken += self.column_names
        while dataset != "status" and dataset in taken:
            dataset += "_"
        return dataset

    @property
    def designs(self) -> list[KernelDesign]:
        """The designs of all the kernels that the job needs."""
        goes_on = self.design.can_saturate and not self.settings.stops_at_saturation
        coasts = self.settings.transient or goes_on or self.always_coasts
        return [self.design, self.design.coasting] if coasts else [self.design]

    @cached_property
    def coasting(self) -> "Job":
        """The job of orbits without vectors. Few runs lose any, so its kernel is compiled late."""
        return self if len(self.designs) > 1 else replace(self, always_coasts=True)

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
        stand_in = catalogue.INTEGRATORS[input_traits(self.system).own_integrator or "dopri8"]
        return self.settings.method or stand_in()

    @cached_property
    def features(self) -> list[Feature]:
        return [self.integrator, *self.settings.measurements]

    @cached_property
    def design(self) -> KernelDesign:
        settings = self.settings
        system = replace(
            self.system,
            mends_borders=settings.rules.mends_borders,
            counts_all_turns=settings.rules.counts_all_turns,
        )
        indicators = self.settings.indicators
        # A polynomial cannot pass the edge of a cusp's band.
        if system.mends_borders and not self.integrator.interpolates:
            system = with_cusps_marked(system)
        by_role: dict[Role, list[Node]] = {}
        for feature in self.features:
            by_role |= feature.formulas(settings, system)
        for recorder in settings.recorders:
            system = recorder.compiled(settings, system)
        extras = tuple(node for nodes in by_role.values() for node in nodes)
        controls = (*self._control_values, *map(first_row_of, self._growing_widths))
        check_names(controls)
        fallback = settings[FALLBACK]
        return KernelDesign(
            system=replace(
                kernel_traits(system).for_integrator(self.integrator.name), extras=extras
            ),
            roles=tuple((role, len(nodes)) for role, nodes in by_role.items()),
            rules=replace(settings.rules, datasets=None),  # They are not compiled in.
            precision=SINGLE if settings.precision == "single" else REAL,
            is_adaptive=self.integrator.adaptive,
            backward=settings.direction < 0,
            scaled=bool(settings.scales),
            vectors=max((x.vectors for x in indicators), default=0),
            deviating=settings.follow.kept if settings.follow else tuple(range(system.size)),
            resolved_directions=max(
                (x.resolved_directions(system.size) for x in indicators), default=0
            ),
            value_widths=tuple((x.name, x.width(system.size)) for x in indicators),
            can_saturate=bool(indicators) and all(x.saturation for x in indicators),
            early_exit=settings.stops_at_saturation,
            history=settings.record_every is not None,
            trajectory=self.trajectory,
            running=Status.UNFINISHED,
            integrator=self.integrator,
            fallback=catalogue.INTEGRATORS[fallback]() if fallback else None,
            indicators=indicators,
            recorders=settings.recorders,
            controls=controls,
        )

    @cached_property
    def datasets(self) -> dict[str, Dataset]:
        """The datasets that the features declare. `readout.last_axes` adds those that every run
        has."""
        settings = self.settings
        axes = {name: self.name_in_result(name, axis) for name, axis in self._declared_axes.items()}
        codes = list(map(self.own_name, _NAMES_BEFORE_COLUMNS))
        found: dict[str, Dataset] = {}
        for feature in self.features:
            for name, dataset in feature.report.datasets(settings, self.design).items():
                name = self.name_in_result(name, dataset)
                dataset = dataset._replace(axes=tuple(axes.get(x, x) for x in dataset.axes))
                # Two features may share a dataset. A clash with an output is the user's to mend.
                is_taken = (
                    name in (*_COMMON_DATASETS, *codes) or found.get(name, dataset) != dataset
                )
                if is_taken and name not in settings.outputs:
                    raise DeclarationError(f"the result has a dataset {name} already")
                found[name] = dataset
        kept = settings.rules.datasets
        return {name: x for name, x in found.items() if kept is None or name in kept}

    def name_in_result(self, name: str, declared: Dataset | LastAxis) -> str:
        return self.own_name(name) if declared.yields_name else name

    @cached_property
    def feature_axes(self) -> dict[str, LastAxis]:
        return {self.name_in_result(name, axis): axis for name, axis in self._declared_axes.items()}

    @cached_property
    def _declared_axes(self) -> dict[str, LastAxis]:
        settings, system = self.settings, self.system
        return {
            x: y for own in self.features for x, y in own.report.last_axes(settings, system).items()
        }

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

    def overriding(self, numbers: Mapping[Control | RecordField, float]) -> "Job":
        """Return a job for this process alone, with the same kernel and other numbers."""
        return replace(self, overrides=(*self.overrides, *numbers.items()))

    @cached_property
    def _growing_widths(self) -> Widths:
        settings = self.settings
        overrides = dict(self.overrides)
        return {
            field: int(overrides.get(field, width))
            for recorder in settings.recorders
            for field, width in recorder.growing_fields(settings, self.system).items()
        }

    @cached_property
    def layout(self) -> Layout:
        """That of the design, and then the record fields whose size no kernel depends on."""
        history = history_width(self.design) * len(self.recorded_times)
        return self.design.layout.followed_by({HISTORY: history, **self._growing_widths})

    @property
    def rows(self) -> int:
        return self.layout.size

    @cached_property
    def _control_values(self) -> dict[Control, float]:
        settings = self.settings
        found: dict[Control, float] = {
            Controls.dt: settings.dt,
            Controls.span: settings.span,
            Controls.tolerance: settings.tolerance,
            Controls.record_every: self.samples_per_record,
            Controls.origin: settings.origin,
            Controls.max_step: settings.max_step or math.inf,
            Controls.transient: settings.transient,
            Controls.duration: settings.duration,
        }
        for feature in self.features:
            found |= feature.controls(settings, self.system)
        for indicator in settings.indicators:
            limit = settings.saturation.get(indicator.name, math.nan)
            found[limit_of(indicator.name)] = math.log(limit) if indicator.decays else limit
        scales = settings.scales if isinstance(settings.scales, dict) else {}
        for i, name in enumerate(self.system.variables):
            scale = scales.get(name, 1.0)
            found |= {scale_of(i): scale, metric_of(i): scale**-2}
        return found

    @cached_property
    def controls(self) -> HostControls:
        rows = {first_row_of(x): self.layout.rows[x].start for x in self._growing_widths}
        values: dict[Any, float] = {**self._control_values, **rows, **dict(self.overrides)}
        return Controls(self.design.controls, values.__getitem__)

    @cached_property
    def tables(self) -> dict[str, np.ndarray]:
        """The numbers that the kernel's splines look up, by their keys."""
        return {table.key: table.numbers() for table in self.design.equations.tables}

    def controls_with(self, addresses: Iterable[int]) -> np.ndarray:
        """The controls for a back end that has the `tables` at these addresses."""
        numbers = np.array([self.controls[x] for x in self.design.controls], float)
        return np.append(numbers, np.array(list(addresses), np.uint64).view(float))

    @cached_property
    def control_array(self) -> np.ndarray:
        """The controls for this process's own memory."""
        return self.controls_with(table.ctypes.data for table in self.tables.values())
