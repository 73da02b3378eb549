"""What the methods with a fixed step share.

They take runs of several steps in registers. Unless the user gives the step, the energy error is
held to the tolerance: an orbit that exceeds it starts again with a shorter step.
"""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from gpumap.drivers.sampling import take_sample, track_energy
from gpumap.errors import InputError
from gpumap.formula.system import System
from gpumap.hybrid import jumps, resets
from gpumap.hybrid.search import Detection
from gpumap.integrators.base import Integrator, integrator_of
from gpumap.integrators.inspection import SparingInspector, StepInspector
from gpumap.integrators.stepper import Stepper
from gpumap.numerics import recorder
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.feature import Changes
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers import outputs, section, verdict
from gpumap.observers.indicators.base import renormalise
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import POSITIVE, Setting
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, ceil, dot, floor, maximum, minimum, narrow, where
from gpumap.trace.memory import variables

STEP = Setting[float | None](
    "step",
    POSITIVE,
    "The step of a fixed-step method. It is shortened if need be to divide `dt`.",
    shown_default="from `tolerance`",
    flag="H",
    dropped_by=("tolerance",),
)
_STEPS_PER_CHECK = 16
"""The most steps between two checks of the energy."""
_ROUNDING_VARIANCE = 16
"""What one step's rounding may add to the squared energy error, at six sigma, in epsilon^2."""
MAX_REFINEMENT = 4096
"""An orbit fails when it needs a step this much shorter than its first."""


def _dividing(step: np.ndarray | float, span: float) -> np.ndarray:
    """Return the longest step up to this one that fits a whole number of times into the span."""
    return np.asarray(span / np.ceil(span / step * (1 - 1e-12)).clip(1))


def _divided(orbit: TracedOrbit, remaining: Lanes) -> tuple[Lanes, Lanes]:
    """Return the number of steps that fill the remaining time, and their length.

    The time is mostly the same as before. The record keeps the last answer, so that the next steps
    need not wait for two divisions.
    """
    kept = orbit.record.division
    with when((~remaining.equals(kept[0])).any()):
        pieces = maximum(ceil(remaining / orbit.record.step.get() - 1e-3), 1.0)
        kept.write([remaining, pieces, remaining / pieces])
    return kept[1], kept[2]


def _breaks_energy_bound(orbit: TracedOrbit, terms: Vector, steps: Lanes) -> Flag:
    """Whether the energy error exceeds the bound plus what rounding alone explains."""
    record = orbit.record
    noise = record.energy_noise.get() + steps * dot(terms, terms)
    record.energy_noise.set(noise)
    excess = maximum(0.0, record.energy_drift.get() - record.energy_bound.get())
    return ~(excess * excess <= _ROUNDING_VARIANCE * float_format().epsilon ** 2 * noise)


def _take_steps(
    orbit: TracedOrbit, steppers: list[Stepper], step: Lanes, planned: Lanes
) -> tuple[Lanes, Detection, Flag]:
    """Take up to `planned` steps. Returns how many stand, what the last one met, and whether one
    was too coarse.

    A lane stops after a step that may have passed an event or a jump. Stopped lanes take steps of
    length 0 until all are done.
    """
    time, taken, length = variables([orbit.now]), variables([0.0]), variables([narrow(step)])
    inspector = (SparingInspector if steppers[0].can_be_calm else StepInspector)(
        orbit, steppers, time
    )
    detector, record, planned = inspector.detector, orbit.record, narrow(planned)
    crossings, method, stop = section.scanner(orbit), integrator_of(orbit.design), record.stop.get()
    scanners = [x for x in (crossings, outputs.scanner(orbit)) if x.is_active]
    dense_output = partial(method.dense_output, orbit)
    for scanner in scanners:
        scanner.begin(*steppers[0].peek(None, time.get()), step > 0.0)
    for stepper in steppers:
        stepper.join(orbit.signed(length.get()), time.get())
    with repeat() as leave_if:
        own = length.get()
        for stepper in steppers:
            stepper.middle(own, time.get())
        time.set(time.get() + own)
        moving = own > 0.0
        taken.set(taken.get() + 1.0, moving)
        mark = inspector.inspect(own, moving)
        # The state still lacks the last stage of its step, which moves no coordinate.
        recorder.after_step(orbit, steppers[0].state.read(), time.get(), moving)
        for scanner in scanners:
            reached, _ = steppers[0].peek(orbit.signed(own), time.get())
            # The section waits to hear whether a suspect step stands.
            waits = scanner is crossings and orbit.design.looks_ahead
            held_back = inspector.suspect.get() > 0.0 if waits else None
            radians = method.radians_in_step(orbit, own)
            scanner.follow(reached, own, radians, moving, dense_output, held_back)
        moving &= (taken.get() < planned) & inspector.suspect.get().equals(0.0)
        length.set(where(moving, own, 0.0))
        for stepper in steppers:
            stepper.join(orbit.signed(own + length.get()), time.get())
        leave_if(~moving.any())
        inspector.go_on(mark, moving)
    detected = detector.nothing_detected()
    if orbit.design.looks_ahead:
        doubt, earlier = inspector.suspect.get() > 0.0, taken.get() - 1.0
        with when(doubt.any(), rare=True):
            before, after = inspector.both_ends()
            detector.judge(detected, before, after, step, record.step.get(), doubt)
            if crossings.is_active:
                reached, own = steppers[0].state.read(), narrow(step)
                radians = method.radians_in_step(orbit, own)
                crossings.follow(reached, own, radians, doubt & detected.stands, dense_output)
            for stepper in steppers:
                stepper.undo(~detected.stands)
            taken.set(0.0, ~detected.stands)
            if not orbit.design.system.conserves_energy:
                record.doubt.set(float(Cause.COARSE_STEP), detected.cut.get() > 0.0)
        with when((doubt | record.limit.get().is_finite).any(), rare=True):
            allowed = where(earlier > 0.0, earlier + 0.5, detected.share.get()) * step
            detector.set_limit(detected, allowed, step > 0.0)
    if (has_stopped := section.has_stopped(orbit, stop)).known is None:
        with when(has_stopped.any(), rare=True):
            for stepper in steppers:
                stepper.undo(has_stopped)
            taken.set(0.0, has_stopped)
    for scanner in scanners:
        scanner.commit(taken.get() > 0.0)
    return taken.get(), detected, detected.stands & (inspector.coarse.get() > 0.0)


class FixedStep(Integrator):
    """A subclass gives its `stepper`, its `error_order`, and a first guess of the step."""

    settings: ClassVar[tuple[Setting[Any], ...]] = (STEP,)
    remedies: ClassVar = {
        Cause.ENERGY_ERROR: (
            'failed as no fixed step kept them within run.tolerance; use integrator = "dopri8"'
        ),
        Cause.COARSE_STEP: (
            "met a feature or an encounter too quick for run.step, and may be inaccurate; lower "
            "it, or remove it"
        ),
    }
    error_order: ClassVar[int]
    """The energy error grows as this power of the step."""
    least_refinement: ClassVar[float] = 0.85
    """An orbit that starts again keeps at most this share of its step."""

    def stepper(self, orbit: TracedOrbit, frame: Frame) -> Stepper:
        raise NotImplementedError

    def natural_step(self, design: Design, start: Snapshot, controls: Controls) -> np.ndarray:
        """Return a first guess of the step that keeps the energy within the tolerance."""
        raise NotImplementedError

    def completed(self, settings: CommonSettings, system: System) -> Changes:
        if (step := settings[STEP]) and settings.span / step > 1e12:
            raise InputError("run.step: more than 1e12 steps between samples; raise it")
        return {}

    def check(self, system: System, settings: CommonSettings) -> None:
        if settings[STEP] is None and not system.conserves_energy:
            raise InputError(
                f"run.step: a time-dependent H has no energy to steer by; give {self.name} a step"
            )

    def accuracy_setting(self, settings: CommonSettings) -> Setting[Any]:
        return STEP if settings[STEP] else super().accuracy_setting(settings)

    def controls(self, settings: CommonSettings, system: System) -> dict[str, float]:
        return {"fixed_step": settings[STEP] or 0.0}

    def rounding_terms(self, orbit: TracedOrbit, flow: Vector) -> Vector:
        """Return how far the energy moves when each component moves by its own size. Rounding
        errs by epsilon times that."""
        half, state = orbit.size // 2, orbit.record.state.read()
        return [
            orbit.record.energy.get(),
            *(x * slope for x, slope in zip(state, [*flow[half:], *flow[:half]])),
        ]

    def fields(self, design: Design) -> Widths:
        bound = {"energy_bound": 1, "energy_noise": 1} if design.system.conserves_energy else {}
        return bound | {"division": 3}

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        fixed = controls["fixed_step"]
        step = np.minimum(fixed or self.natural_step(design, start, controls), controls["max_step"])
        fields["step"][:], fields["division"][:] = _dividing(step, controls["span"]), np.nan
        if design.system.conserves_energy:
            scale = np.where(start.energy_is_zero, start.energy_size.clip(max=1), abs(start.energy))
            fields["energy_bound"][:] = np.inf if fixed else controls["tolerance"] * scale

    def refine(self, before: Arrays, after: Arrays, controls: Controls) -> np.ndarray:
        excess = np.nan_to_num(before["energy_drift"] / before["energy_bound"], nan=np.inf)
        share = (0.85 * excess ** (-1 / self.error_order)).clip(0.25, 0.85)
        step = before["step"] * np.where(excess > 1, share.clip(max=self.least_refinement), 0.5)
        hopeful = step[0] >= after["step"][0] / MAX_REFINEMENT
        after["step"][:] = _dividing(step, controls["span"])
        return np.asarray(hopeful)

    def step(self, orbit: TracedOrbit) -> None:
        record, running = orbit.record, orbit.running
        target, is_sample = resets.next_landing(orbit)
        remaining = orbit.time_until(target)
        pieces, whole = _divided(orbit, remaining)
        length, planned = whole, minimum(pieces, float(_STEPS_PER_CHECK))
        if orbit.design.looks_ahead:
            plan = variables([length, planned])
            with when((record.limit.get() < remaining).any(), rare=True):
                plan[0] = minimum(record.limit.get(), whole)
                fitting = floor(record.limit.get() / whole)
                plan.put(1, minimum(fitting, planned), record.limit.get() < remaining)
            length, planned = plan.read()
        steppers = [self.stepper(orbit, frame) for frame in orbit.frames]
        taken, detected, coarse = _take_steps(orbit, steppers, where(running, length, 0.0), planned)
        for stepper in steppers:
            stepper.put_back()
        record.elapsed.set(record.elapsed.get() + taken * length, running)
        moved = taken > 0.0
        arrived = moved & taken.equals(pieces) & length.equals(whole)
        orbit.arrive(arrived, target)

        flow = orbit.right_sides(orbit.frames[0], record.state.read(), orbit.now)
        sound = all_finite(record.state.read())
        if orbit.equations.energy is not None:
            track_energy(orbit, steppers[0].energy(), running)
            is_bounded, breaks = record.energy_bound.get().is_finite, variables([0.0])
            with when(is_bounded.any()):  # With a given step there is no bound.
                exceeds = _breaks_energy_bound(orbit, self.rounding_terms(orbit, flow), taken)
                breaks.set(1.0, is_bounded & (exceeds | coarse))
            sound &= breaks.get().equals(0.0) & ~record.energy_drift.get().is_nan
        record.doubt.set(float(Cause.COARSE_STEP), coarse)
        if orbit.design.looks_ahead:
            jumps.settle(orbit, detected, record.step.get(), moved & sound)
        renormalise(orbit, moved)
        for shadow in orbit.frames[1:]:
            sound &= all_finite(shadow.state.read())
        if orbit.design.vectors:
            sound &= all_finite(x for frame in orbit.frames for x in frame.squares.read())
        verdict.follow(orbit, moved)
        broken = running & ~sound
        with when(broken.any(), rare=True):
            orbit.end(broken, Status.FAILED, Cause.LEFT_DOMAIN)
            if orbit.equations.energy is not None:
                orbit.end(
                    broken & record.energy_bound.get().is_finite, Status.REDO, Cause.ENERGY_ERROR
                )
        due = arrived & is_sample & orbit.running
        may_leap = orbit.equations.switches or orbit.equations.resets
        with when(due.any()):
            take_sample(orbit, orbit.frames, target, due, None if may_leap else flow)
