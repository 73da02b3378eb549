"""What a feature declares that keeps something along the orbits, but is no indicator."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.feature import Feature
from gpumap.numerics.record import Control, HostControls, HostRecord, RecordField, Widths
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings


@cache
def first_row_of(field: RecordField) -> Control:
    return Control(field.owner, f"{field.name}_row")


@dataclass(frozen=True)
class Recorder(Feature):
    """Its attributes are compiled into the kernel."""

    outlasts_saturation: ClassVar[bool] = False
    """Whether it needs the orbits to go on when their indicators have saturated."""
    usual_indicators: ClassVar[Choice | None] = None
    """These take the place of the model's usual ones, in a run that uses it."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return True

    def compiled(self, settings: CommonSettings, system: System) -> System:
        """The system with the formulas that the kernel needs for it."""
        return system

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        """Return its record fields whose width compiles nothing. They lie at the end of the tile,
        from the row that the control `first_row_of(field)` gives."""
        return {}

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        """Mark the cells whose parameters make no sense for it. They fail at the start."""
        return False

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        """Set its record fields at the initial states, with NumPy."""

    def finish(self, record: HostRecord, stop: float) -> None:
        """Amend the status of the orbits that a kernel has ended. `stop` is the run's own end."""

    def has_kept_values(self, record: HostRecord) -> np.ndarray | bool:
        """Mark the failed orbits whose indicators and outputs hold all the same."""
        return False

    def is_regular(self, record: HostRecord) -> np.ndarray | bool:
        """Mark the orbits that it knows to be regular, whatever their vectors have done."""
        return False
