"""The section as a feature of a run: its record fields and its controls."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Record, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.section.report import SectionReport
from gpumap.observers.section.ring import CrossingRing
from gpumap.observers.section.setting import (
    SECTION,
    USUAL_KEEP,
    ring_length,
    surface_of,
    table_of,
)
from gpumap.observers.section.watcher import SectionWatcher
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings


@dataclass(frozen=True)
class Section(Recorder):
    report_class = SectionReport
    settings = (SECTION,)
    outlasts_saturation = True
    usual_indicators = Choice(
        "indicators", ["li"], "The run is for its section, so it takes the cheapest sign of chaos."
    )
    stops: bool = False
    ring: CrossingRing = field(default_factory=lambda: CrossingRing(USUAL_KEEP))

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return bool(settings[SECTION])

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        for indicator in (
            settings.by_key["indicators"] if "stop_after" in table_of(settings) else ()
        ):
            if indicator.needs_whole_run:
                raise InputError(
                    f"run.section: {indicator.name} needs the whole run; remove stop_after"
                )

    def configured(self, settings: CommonSettings) -> Self:
        stop_after = table_of(settings).get("stop_after", np.inf)
        ring = CrossingRing(ring_length(settings), stop_after)
        return replace(self, stops=stop_after < np.inf, ring=ring)

    def compiled(self, settings: CommonSettings, system: System) -> System:
        with values.knowing(system):
            return replace(system, section=surface_of(table_of(settings), system))

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return self.ring.controls(settings)

    def fields(self, design: Design) -> Widths:
        return self.ring.fields(design) | ({Record.own_stop: 1} if self.stops else {})

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        return self.ring.growing_fields(system)

    def size_setting(self, settings: CommonSettings) -> str | None:
        return "lower keep in run.section"

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        return self.ring.unusable(design, start, controls)

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        if self.stops:
            record.own_stop[:] = np.inf

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        self.ring.start(design, record, start, controls)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        return [SectionWatcher(orbit)]
