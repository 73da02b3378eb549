"""What the methods with a fixed step share.

They take runs of several steps in registers. Unless the user gives the step, the energy error is
held to the tolerance: an orbit that exceeds it starts again with a shorter step.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.system import System
from gpumap.integrators.base import FALLBACK, Integrator
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.design import Design
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Control, HostControls, HostRecord, Owner, Widths
from gpumap.numerics.report import Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import POSITIVE, Setting
from gpumap.status import Cause

STEP = Setting[float | None](
    "step",
    POSITIVE,
    "The step of a fixed-step method. It is shortened if need be to divide `dt`.",
    shown_default="from `tolerance`",
    flag="H",
    dropped_by=("tolerance",),
)
MAX_REFINEMENT = 4096
"""An orbit fails when it needs a step this much shorter than its first."""

_OWN = Owner("fixed_step")
GIVEN_STEP = _OWN.control("given")
"""The user's step, or 0."""
ENERGY_BOUND = _OWN.field("energy_bound")
"""The largest change of the energy that the tolerance allows. With a given step it is infinite."""
ENERGY_NOISE = _OWN.field("energy_noise", needs_mask=False)
"""The sum of the squares of what rounding may have added to the energy, in units of epsilon."""
DIVISION = _OWN.field("division", is_kept=False, needs_mask=False)
"""A length of time, how many steps fill it, and their length."""
WAS_CALM = _OWN.field("was_calm", is_narrow=True)
"""A method whose stepper `can_be_calm` has this among its fields."""


def _dividing(step: np.ndarray | float, span: float) -> np.ndarray:
    """Return the longest step up to this one that fits a whole number of times into the span."""
    return np.asarray(span / np.ceil(span / step * (1 - 1e-12)).clip(1))


class _FixedStepReport(Report):
    remedies: ClassVar = {
        Cause.ENERGY_ERROR: (
            'failed as no fixed step kept [it|them] within run.tolerance; use integrator = "dopri8"'
        ),
        Cause.COARSE_STEP: (
            "met a feature or an encounter too quick for run.step, and may be inaccurate; lower "
            "it, or remove it"
        ),
    }


class FixedStep(Integrator):
    """A subclass gives its `stepper`, its `error_order`, and a first guess of the step."""

    report_class = _FixedStepReport

    settings: ClassVar[tuple[Setting[Any], ...]] = (STEP,)
    error_order: ClassVar[int]
    """The energy error grows as this power of the step."""
    least_refinement: ClassVar[float] = 0.85
    """An orbit that starts again keeps at most this share of its step."""

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        raise NotImplementedError

    def natural_step(self, design: Design, start: Snapshot, controls: HostControls) -> np.ndarray:
        """Return a first guess of the step that keeps the energy within the tolerance."""
        raise NotImplementedError

    def implied(self, settings: CommonSettings, system: System) -> Iterator[Choice]:
        if settings[STEP] and settings[FALLBACK]:
            reason = "With a given step no cell is ever redone, so none is handed over."
            yield Choice(FALLBACK.key, None, reason)

    def check_settings(self, settings: CommonSettings, system: System) -> None:
        if (step := settings[STEP]) and settings.span / step > 1e12:
            raise InputError("run.step: more than 1e12 steps between samples; raise it")

    def check_model(self, system: System, settings: CommonSettings) -> None:
        if settings[STEP] is None and not system.conserves_energy:
            raise InputError(
                f"run.step: a time-dependent H has no energy to steer by; give {self.name} a step"
            )

    def accuracy_setting(self, settings: CommonSettings) -> Setting[Any]:
        return STEP if settings[STEP] else super().accuracy_setting(settings)

    def step_rule(self, settings: CommonSettings) -> str:
        if not (given := settings[STEP]):
            return "each orbit has its own fixed step, which keeps its energy within the tolerance"
        step = float(_dividing(min(given, settings.max_step or given), settings.span))
        return f"{step:.10g}, the longest allowed one that divides the time between samples"

    def controls(self, settings: CommonSettings, system: System) -> dict[Control, float]:
        return {GIVEN_STEP: settings[STEP] or 0.0}

    def rounding_terms(self, orbit: TracedOrbit, right_sides: Vector) -> Vector:
        """Return how far the energy moves when each component moves by its own size. Rounding
        errs by epsilon times that."""
        half = orbit.size // 2
        state = orbit.record.state.read()
        return [
            orbit.record.energy.get(),
            *(x * slope for x, slope in zip(state, [*right_sides[half:], *right_sides[:half]])),
        ]

    def fields(self, design: Design) -> Widths:
        energy = int(design.system.conserves_energy)
        return {ENERGY_BOUND: energy, ENERGY_NOISE: energy, DIVISION: 3}

    def start(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        fixed = controls[GIVEN_STEP]
        step = np.minimum(fixed or self.natural_step(design, start, controls), controls.max_step)
        record.step[:] = _dividing(step, controls.span)
        record[DIVISION][:] = np.nan
        if design.system.conserves_energy:
            scale = np.where(start.energy_is_zero, start.energy_size.clip(max=1), abs(start.energy))
            record[ENERGY_BOUND][:] = np.inf if fixed else controls.tolerance * scale

    def refine(self, before: HostRecord, after: HostRecord, controls: HostControls) -> np.ndarray:
        """Prepare the new start of orbits that asked to be redone. Returns which can be."""
        excess = np.nan_to_num(before.energy_drift / before[ENERGY_BOUND], nan=np.inf)
        share = (0.85 * excess ** (-1 / self.error_order)).clip(0.25, 0.85)
        step = before.step * np.where(excess > 1, share.clip(max=self.least_refinement), 0.5)
        hopeful = step[0] >= after.step[0] / MAX_REFINEMENT
        after.step[:] = _dividing(step, controls.span)
        return np.asarray(hopeful)

    def is_outmatched(
        self,
        design: Design,
        start: Snapshot,
        step: np.ndarray,
        reached: Any,
        controls: HostControls,
    ) -> np.ndarray:
        """Tell for which orbits the design's fallback would serve better than this step.

        `reached` is how far each orbit had come when it asked to be redone, or 0 at its start.
        """
        raise NotImplementedError
