"""What a feature declares that keeps something along the orbits, but is no indicator."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpumap.formula.system import System
from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.feature import Feature
from gpumap.kernels.snapshot import Snapshot
from gpumap.settings.common import CommonSettings


class Ended(NamedTuple):
    """Some orbits, as a recorder reads them out."""

    settings: CommonSettings
    design: Design
    fields: Fields
    first: Snapshot
    """The model at their initial states."""
    lost: np.ndarray
    """Marks the orbits that did not complete or saturate."""


@dataclass(frozen=True)
class Recorder(Feature):
    """Its attributes are compiled into the kernel. It goes on after the indicators have
    saturated."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return True

    def compiled(self, settings: CommonSettings, system: System) -> System:
        """The system with the formulas that the kernel needs for it."""
        return system

    def fields(self, design: Design) -> Widths:
        """Return its fields of the record, with their widths. They start as zeros."""
        return {}

    def tile_rows(self, settings: CommonSettings, system: System) -> Widths:
        """Return its large fields. They follow the history in the tile, and the control `NAME_row`
        says where. Another width therefore compiles nothing."""
        return {}

    def unusable(self, design: Design, start: Snapshot, controls: Controls) -> np.ndarray | bool:
        """Mark the cells whose parameters make no sense for it. They fail at the start."""
        return False

    def start_motion(self, design: Design, fields: Fields, start: Snapshot) -> None:
        """Set its fields at the initial states, with NumPy."""

    def start(self, design: Design, fields: Fields, start: Snapshot, controls: Controls) -> None:
        """Set its fields at the end of the transient."""

    def read_out(self, orbits: Ended) -> Fields:
        """Return its datasets, with one row an orbit."""
        return {}
