"""What an integrator declares."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np

from gpumap.formula.system import System
from gpumap.numerics.dense_output import DenseOutput, Step, interpolate
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.feature import Changes, Feature
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Carry, Setting, one_of
from gpumap.trace.lanes import Lanes, Real
from gpumap.trace.operations import Program
from gpumap.trace.tracer import THREAD, trace

COEFFICIENTS = json.loads(Path(__file__).with_name("coefficients.json").read_text(encoding="utf-8"))


FALLBACK = Setting[str | None](
    "fallback",
    one_of(["dopri8"]),
    "The method that takes over the cells which the integrator serves badly.",
    shown_default='set by `integrator = "auto"`',
    carry=Carry.SETTLED,
    dropped_by=("integrator",),
)
"""An integrator that has this among its settings also writes `is_outmatched`."""


@dataclass(frozen=True)
class Integrator(Feature):
    """A method that advances the state and the deviation vectors.

    Most derive from `Embedded` or `FixedStep`, which add events, jumps, outputs and samples.
    """

    name: ClassVar[str]
    adaptive: ClassVar[bool] = False
    is_for_maps: ClassVar[bool] = False
    checked_by: ClassVar[str] = "dopri8"
    """The other method with which `check` computes cells again."""
    selftest_run: ClassVar[tuple[str, dict[str, Any]] | None] = None
    """A preset and a small grid for `gpumap selftest`, if it cannot integrate Henon-Heiles."""
    narrow_fields: ClassVar[tuple[str, ...]] = ()
    """These of its `fields` are float32 in single precision."""
    bootstrap_rounds: ClassVar[tuple[int, ...]] = (2,)
    """Each number is a round that raises the order of its dense output, with that many inner
    nodes. See dense_output.py."""
    section_rounds: ClassVar[tuple[int, ...]] = (2, 4, 4)
    """The same for a run with a section, whose points should be as accurate as the steps."""

    def check(self, system: System, settings: CommonSettings) -> None:
        """Refuse a model that the method cannot integrate."""

    def chosen(self, settings: CommonSettings, start: Snapshot, is_auto: bool) -> Changes:
        """Its choices for the settings left open, from the start of some cells.

        `is_auto` says that the user has not asked for it by name, so it may name another method.
        """
        return {"integrator": self.name}

    def accuracy_setting(self, settings: CommonSettings) -> Setting[Any]:
        """The setting to lower for more accuracy."""
        found: Setting[Any] = vars(CommonSettings)["tolerance"]
        return found

    def description(self, settings: CommonSettings) -> str:
        """Return its name as the summary shows it."""
        return self.name

    def fields(self, design: Design) -> Widths:
        """Return its own fields of the record, with their widths. They start as zeros."""
        return {}

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        """Set `step` and its own fields, with NumPy."""
        raise NotImplementedError

    def step(self, orbit: TracedOrbit) -> None:
        """Do a bounded amount of work on each running orbit, and take the samples on the way."""
        raise NotImplementedError

    def rounds_for(self, orbit: TracedOrbit) -> tuple[int, ...]:
        return self.section_rounds if orbit.equations.section else self.bootstrap_rounds

    def dense_output(self, orbit: TracedOrbit, step: Step) -> DenseOutput:
        return interpolate(orbit, step, self.rounds_for(orbit))

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> Real:
        """Return the most that the state's fastest oscillation turns in a step of this length."""
        return 1.0

    def is_outmatched(
        self, design: Design, start: Snapshot, step: np.ndarray, reached: Any, controls: Controls
    ) -> np.ndarray:
        """Tell for which orbits the design's fallback would serve better than this step.

        `reached` is how far each orbit had come when it asked to be redone, or 0 at its start.
        """
        raise NotImplementedError

    def refine(self, before: Arrays, after: Arrays, controls: Controls) -> np.ndarray:
        """Prepare the new start of orbits that asked to be redone. Returns which can be."""
        raise NotImplementedError


def integrator_of(design: Design) -> Integrator:
    """A design knows only its integrator's layout, so that it need not import this module."""
    return cast(Integrator, design.integrator)


def step_program(design: Design, named: bool = False) -> Program:
    """Trace one step of one orbit, as a GPU's thread takes it."""
    target = THREAD._replace(precision=design.precision)
    return trace(lambda: integrator_of(design).step(TracedOrbit(design)), target, named)
