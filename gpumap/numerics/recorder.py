"""What a feature declares that keeps something along the orbits, but is no indicator."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.feature import Feature
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes

UNSTORED = "unstored/"
"""A recorder's arrays with this prefix go into the journal for later work, but not into the
result."""


class Ended(NamedTuple):
    """Some orbits, as a recorder reads them out."""

    settings: CommonSettings
    design: Design
    fields: Arrays
    first: Snapshot
    """The model at their initial states."""
    lost: np.ndarray
    """Marks the orbits that did not complete or saturate."""


@dataclass(frozen=True)
class Recorder(Feature):
    """Its attributes are compiled into the kernel."""

    outlasts_saturation: ClassVar[bool] = False
    """Whether it needs the orbits to go on when their indicators have saturated."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return True

    def compiled(self, settings: CommonSettings, system: System) -> System:
        """The system with the formulas that the kernel needs for it."""
        return system

    def fields(self, design: Design) -> Widths:
        """Return its fields of the record, with their widths. They start as zeros."""
        return {}

    def progress_fields(self, design: Design) -> Widths:
        """Return the fields that `at_crossing` changes. They are undone with the steps."""
        return {}

    def tile_rows(self, settings: CommonSettings, system: System) -> Widths:
        """Return its large fields. They follow the history in the tile, and the control `NAME_row`
        says where. Another width therefore compiles nothing."""
        return {}

    def unusable(self, design: Design, start: Snapshot, controls: Controls) -> np.ndarray | bool:
        """Mark the cells whose parameters make no sense for it. They fail at the start."""
        return False

    def start_motion(
        self, design: Design, fields: Arrays, start: Snapshot, controls: Controls
    ) -> None:
        """Set its fields at the initial states, with NumPy."""

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        """Set its fields at the end of the transient."""

    def at_crossing(self, orbit: TracedOrbit, state: Vector, time: Lanes, only: Flag) -> None:
        """Trace its work at a crossing of the section, which has been counted already."""

    def after_step(self, orbit: TracedOrbit, state: Vector, time: Lanes, moved: Flag) -> None:
        """Trace its work after each step of a flow, also in the transient."""

    def at_sample(
        self, orbit: TracedOrbit, state: Vector, flow: Vector, time: Lanes, due: Flag
    ) -> None:
        """Trace its work at a sample, also in the transient. It may make this one the last."""

    def is_regular(self, fields: Arrays) -> np.ndarray | bool:
        """Mark the orbits that it knows to be regular, whatever their vectors have done."""
        return False

    def read_out(self, orbits: Ended) -> Arrays:
        """Return its datasets, with one row an orbit."""
        return {}


def recorders_of(design: Design) -> tuple[Recorder, ...]:
    """A design knows only its recorders' layout, so that it need not import this module."""
    return cast(tuple[Recorder, ...], design.recorders)


def after_step(orbit: TracedOrbit, state: Vector, time: Lanes, moved: Flag) -> None:
    for recorder in recorders_of(orbit.design):
        recorder.after_step(orbit, state, time, moved)
