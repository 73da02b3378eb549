"""What a feature adds to a result: its datasets, what to say and draw, and how to check them."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpumap.formula.system import Cells, System
from gpumap.numerics.comparison import CheckedRun, Comparison
from gpumap.numerics.datasets import Dataset, DerivedField, LastAxis, Painter, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import HostControls, HostRecord
from gpumap.numerics.record.declaration import check_hooks
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause

UNSTORED = "unstored/"
"""Arrays with this prefix go into the journal for later work, but not into the
result."""


class Ended(NamedTuple):
    """Some orbits, as a report reads them out."""

    settings: CommonSettings
    design: Design
    record: HostRecord
    controls: HostControls
    first: Snapshot
    """The model at their initial states."""
    lost: np.ndarray
    """Marks the orbits that have no values, as they did not complete or saturate."""
    parameters: np.ndarray

    def last(self, chosen: np.ndarray | slice = slice(None)) -> Snapshot:
        """Return the model where these orbits have ended."""
        record = self.record
        direction = self.settings.direction
        time = self.settings.origin + direction * record.time[0, chosen]
        cells = Cells(record.last_state[:, chosen], self.parameters[:, chosen])
        return snapshot(self.design.system, cells, time, direction, record.last_turns[:, chosen])


class Report:
    remedies: ClassVar[Mapping[Cause, str]] = {}
    """The warning for each cause that it may give a cell. Each text follows the words "N cells",
    and goes through `wording.counted`."""
    pictures: ClassVar[Mapping[str, Painter]] = {}
    """The pictures that it paints itself, by the names that `plot` takes."""
    derived_fields: ClassVar[Mapping[str, DerivedField]] = {}

    def __init_subclass__(cls) -> None:
        check_hooks(cls)

    def doubts(self, orbits: Ended) -> np.ndarray:
        """Return for each orbit the Cause for which its values are in doubt, or 0."""
        return np.zeros(orbits.record.time.shape[1])

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        return {}

    def last_axes(self, settings: CommonSettings, system: System) -> dict[str, LastAxis]:
        """The axes that its datasets have beyond the grid's."""
        return {}

    def read_out(self, orbits: Ended) -> Arrays:
        """Return its datasets, with one row an orbit."""
        return {}

    def summary_lines(self, result: ResultView) -> Iterable[str]:
        return ()

    def warnings(self, result: ResultView) -> Iterable[str]:
        """About a whole result. Those about single cells come from `remedies`."""
        return ()

    def leading_panels(self, result: ResultView) -> list[str]:
        """The panels with which the overview begins, as they are what the run was made for."""
        return []

    def overview(self, result: ResultView) -> list[str]:
        """The panels that it adds to the overview, after the indicators' own values."""
        return []

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        """How `check` compares each of its datasets between two methods."""
        return {}

    def at_half_dt(self, settings: CommonSettings) -> tuple[list[str], dict[str, Any]]:
        """Name the datasets that must not change when `check` halves dt, and the other settings
        to change with it."""
        return [], {}
