"""What an indicator, an integrator or a recorder declares about itself.

Shared code never tests for a feature by name. It goes through the run's features and asks each one.
Every question has a default answer here, so a feature writes only those that concern it. The
methods stand in the order in which a run calls them. What it does in the kernel is its
`Watcher`'s, and what it adds to a result is its `Report`'s.
"""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Role, Widths
from gpumap.numerics.record.declaration import check_hooks
from gpumap.numerics.report import Report
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Setting

Changes = dict[str, Any]
"""New values of settings, by their keys."""


class Feature:
    settings: ClassVar[tuple[Setting[Any], ...]] = ()
    report_class: ClassVar[type[Report]] = Report
    defining_controls: ClassVar[tuple[Control, ...]] = ()
    """These follow the tolerance, but say what is measured. A more accurate repeat keeps them."""

    def __init_subclass__(cls) -> None:
        check_hooks(cls)

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        """Refuse settings that do not fit together."""

    def check_as_asked(self, settings: CommonSettings) -> None:
        """Refuse settings that would not give what the user asks for. Trials and repeats, which
        drop some settings, are not held to this."""

    def implied(self, settings: CommonSettings, system: System) -> Iterable[Choice]:
        """The values that follow from the input alone. This is asked whenever settings are read."""
        return ()

    def configured(self, settings: CommonSettings) -> Self:
        """A copy that holds those of its settings which are compiled into the kernel."""
        return self

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return None

    def size_setting(self, settings: CommonSettings) -> str | None:
        """What to change, if its datasets may be why a run is too large."""
        return None

    def choose(self, key: str, situation: Situation) -> Choice | None:
        """Choose a setting that is left open, where that takes a look at the orbits.

        The plan asks once about each of the feature's own. It also asks every feature about dt,
        where the shortest wins, and a model's own integrator about `integrator`.
        """
        return None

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
