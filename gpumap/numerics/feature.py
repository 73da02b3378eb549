"""What an indicator, an integrator or a recorder declares about itself.

Shared code never tests for a feature by name. It goes through the run's features and asks each one.
Every question has a default answer here, so a feature writes only those that concern it. The
methods stand in the order in which a run calls them. What it does in the kernel is its
`Watcher`'s, and what it adds to a result is its `Report`'s.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Role, Widths
from gpumap.numerics.report import Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Setting

Changes = dict[str, Any]
"""New values of settings, by their keys."""
TrialRun = Callable[[Changes], tuple[Arrays, np.ndarray]]
"""Computes a few cells with other settings. Returns their datasets and their history's times."""


class TimeScales(NamedTuple):
    """The typical time in which the orbits turn by a radian."""

    at_start: float
    along_orbits: float


class Feature:
    settings: ClassVar[tuple[Setting[Any], ...]] = ()
    report_class: ClassVar[type[Report]] = Report

    @classmethod
    def default_indicators(cls, table: Mapping[str, Any]) -> list[str] | None:
        """The indicators for a [run] table that names none, if it asks for this feature."""
        return None

    def completed(self, settings: CommonSettings, system: System) -> Changes:
        """Refuse settings that do not fit together, and fill in defaults that depend on others."""
        return {}

    def configured(self, settings: CommonSettings) -> Self:
        """A copy that holds those of its settings which are compiled into the kernel."""
        return self

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return None

    def size_setting(self, settings: CommonSettings) -> str | None:
        """What to change, if its datasets may be why a run is too large."""
        return None

    def wanted_dt(
        self, settings: CommonSettings, system: System, times: TimeScales
    ) -> float | None:
        """What dt = "auto" should be, if the usual choice does not suit it. The shortest wins."""
        return None

    def settled(self, settings: CommonSettings, system: System, trial_run: TrialRun) -> Changes:
        """Choose the settings that the user has left open. dt and the integrator are known by
        now."""
        return {}

    def restart_reason(self, old: CommonSettings, new: CommonSettings) -> str | None:
        """Why the kept state is of no use for a later end time, so that orbits must start anew."""
        return None

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        """Formulas for the kernel to evaluate, by role. There they are `design.extras(role)`."""
        return {}

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        """Numbers that the kernel reads as `orbit.controls[CONTROL]`."""
        return {}

    def fields(self, design: Design) -> Widths:
        """Return its record fields, with their widths. They start as zeros."""
        return {}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        """Set its record fields, with NumPy. For an integrator this is at the initial states, and
        for all others at the end of the transient, once the vectors are set."""

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        """Return what acts for it in the kernel."""
        return []

    @property
    def report(self) -> Report:
        return self.report_class()
