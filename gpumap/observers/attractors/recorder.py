"""Attractors as a feature of a run: their settings, record fields and controls."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.surfaces import Trigger
from gpumap.formula.system import System
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import Control, HostControls, HostRecord, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.situation import Situation
from gpumap.numerics.snapshot import Snapshot
from gpumap.numerics.watcher import Watcher
from gpumap.observers.attractors import settling
from gpumap.observers.attractors.report import LAST_POINTS, POINTS, SETTLED, AttractorsReport
from gpumap.observers.attractors.settling import Settled
from gpumap.observers.section import period
from gpumap.observers.section.ring import CrossingRing
from gpumap.observers.section.setting import SECTION, surface_of
from gpumap.observers.section.watcher import SectionWatcher
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import TRUTH, Carry, Setting
from gpumap.settings.surfaces import forcing_period
from gpumap.status import Status

ATTRACTORS = Setting[bool](
    "attractors",
    TRUTH,
    "Whether to group the cells by the [attractors](attractors.md) on which their orbits settle.",
    False,
    flag="",
)
OWN_SECTION = Setting[dict[str, Any] | None](
    "attractor_section",
    SECTION.type,
    "The surface on which attractors are compared where the run has no `section`. Its points are "
    "not stored.",
    shown_default="a strobe, or the maxima of a variable",
    carry=Carry.CHOSEN_ONCE,
    dropped_by=("section",),
)
_MOST_TRIALS = 4
_LEAST_RANGE = 1e-3
"""A component's range counts as at least this share of its size, as it may hardly move."""


def _surfaces(system: System) -> list[dict[str, Any]]:
    """Return the surfaces that may serve a model, with the most telling first."""
    if forcing_period(system):
        return [{"strobe": True}]
    if system.is_map:
        return [{"every": "1"}]
    periods = system.document.get("periods", {})
    resets = [
        {"reset": x}
        for x, y in zip(system.reset_names, system.resets)
        if y.surface.trigger is not Trigger.CLOCK
    ]
    plain = [{"maxima": name} for name in system.variables if name not in periods]
    return [*resets, *plain, *({"maxima": f"sin(2*pi*{x}/({y}))"} for x, y in periods.items())]


def _best_by_trial(surfaces: list[dict[str, Any]], situation: Situation) -> Choice:
    """Take the first surface that all the orbits of a trial either cross or rest without."""
    misses = []
    for surface in surfaces:
        changes = {ATTRACTORS.key: True, OWN_SECTION.key: surface, "record_every": None}
        arrays = situation.trial(**changes).arrays
        is_moving = (arrays["status"] == Status.COMPLETED) & (arrays[SETTLED] != Settled.AT_REST)
        misses.append(int((is_moving & np.isnan(arrays[POINTS]).any(axis=(1, 2))).sum()))
        if not misses[-1]:
            reason = (
                f"It is the first surface that every orbit of a trial either crossed or came to "
                f"rest without. {is_moving.sum()} of {len(is_moving)} still moved at the end."
            )
            return Choice(OWN_SECTION.key, surface, reason)
    reason = (
        f"Of {len(misses)} surfaces, it was missed by the fewest orbits of a trial: "
        f"{min(misses)} of {len(is_moving)}."
    )
    return Choice(OWN_SECTION.key, surfaces[np.argmin(misses)], reason)


def settling_gap(settings: CommonSettings, system: System) -> tuple[float, float]:
    """Return the gap between two turns at which an orbit has settled, and the gap that is noise."""
    noise = period.noise_of(settings.tolerance, settings.precision == "single", system.is_map)
    return max(1e-6, noise), noise


@dataclass(frozen=True)
class Attractors(Recorder):
    report_class = AttractorsReport
    settings = (ATTRACTORS, OWN_SECTION)
    outlasts_saturation = True
    defining_controls = (settling.GAP, settling.NOISE_GAP)
    usual_indicators = Choice(
        "indicators",
        ["li"],
        "The run is for its attractors, so it takes the cheapest sign of chaos.",
    )
    ring: CrossingRing | None = None
    """This is None where the run's own section keeps the crossings."""

    @classmethod
    def is_used(cls, settings: CommonSettings) -> bool:
        return settings[ATTRACTORS]

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        if "stop_after" in (settings[SECTION] or settings[OWN_SECTION] or {}):
            raise InputError("run.attractors: orbits must run until they settle; remove stop_after")

    def implied(self, settings: CommonSettings, system: System) -> Iterator[Choice]:
        names = [x.name for x in settings.by_key["indicators"] if x.needs_whole_run]
        if names and settings.early_exit:
            reason = f"{names[0]} needs the whole run, so an orbit goes on when it has settled."
            yield Choice("early_exit", False, reason)

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, ring=None if settings[SECTION] else CrossingRing(LAST_POINTS))

    def choose(self, key: str, situation: Situation) -> Choice | None:
        if key != OWN_SECTION.key or situation.settings[SECTION]:
            return None
        surfaces = _surfaces(situation.system)[:_MOST_TRIALS]
        if len(surfaces) > 1:
            return _best_by_trial(surfaces, situation)
        if forcing_period(situation.system):
            reason = "The model is forced, so orbits are compared once in each period of that."
        elif situation.system.is_map:
            reason = "A map's orbits are compared at every iteration."
        else:
            reason = "The model has one variable, and offers no other surface."
        return Choice(key, surfaces[0], reason)

    def compiled(self, settings: CommonSettings, system: System) -> System:
        if not self.ring:
            return system
        with values.knowing(system):
            chosen = settings[OWN_SECTION]
            surface = surface_of(chosen or _surfaces(system)[0], system)
        return replace(system, section=surface)

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        """An orbit goes on longer where the result stores its section, so that its period shows."""
        gap, noise = settling_gap(settings, system)
        # Under a forcing without a period, a pause or a return promises nothing about later times.
        repeats = not system.depends_on_time or forcing_period(system) is not None
        return {
            **(self.ring.controls(settings) if self.ring else {}),
            settling.GAP: gap if self.ring else noise / 3,
            settling.NOISE_GAP: noise,
            settling.FEWEST_CROSSINGS: 2 if self.ring else 16,
            settling.STOPS: settings.early_exit and repeats,
        }

    def fields(self, design: Design) -> Widths:
        own = settling.fields(design)
        return own | (self.ring.fields(design) if self.ring else {})

    def growing_fields(self, settings: CommonSettings, system: System) -> Widths:
        return self.ring.growing_fields(system) if self.ring else {}

    def unusable(
        self, design: Design, start: Snapshot, controls: HostControls
    ) -> np.ndarray | bool:
        return self.ring.unusable(design, start, controls) if self.ring else False

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        margin = 0.5 * _LEAST_RANGE * start.sizes(controls.span)
        lowest, highest = record[settling.LOWEST], record[settling.HIGHEST]
        lowest[:] = start.state - margin
        highest[:] = start.state + margin
        for index, length in design.equations.periods.items():
            lowest[index] = 0
            highest[index] = start.evaluate([length])[0]
        record.own_stop[:] = np.inf
        record[settling.REST_SINCE][:] = record.time

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        if self.ring:
            self.ring.start(design, record, start, controls)

    def watchers(self, orbit: TracedOrbit) -> list[Watcher]:
        own_section: list[Watcher] = [SectionWatcher(orbit)] if self.ring else []
        return [*own_section, settling.SettlingWatcher(orbit)]

    def is_regular(self, record: HostRecord) -> np.ndarray:
        """An orbit stops too soon after it has settled for its vector to show that."""
        return np.asarray(record.own_stop[0] <= record.time[0])
