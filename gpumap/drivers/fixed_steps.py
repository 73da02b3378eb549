"""The driver of the methods with a fixed step. It takes runs of several steps in registers."""

from functools import partial
from typing import NamedTuple

from gpumap.drivers.base import Driver, TakenStep
from gpumap.drivers.inspection import SparingInspector, StepInspector
from gpumap.drivers.sampling import Arrival
from gpumap.drivers.scans import Scans
from gpumap.hybrid import ticks
from gpumap.hybrid.borders import Reached
from gpumap.hybrid.search import Detection
from gpumap.integrators.fixed_step import DIVISION, ENERGY_BOUND, ENERGY_NOISE, FixedStep
from gpumap.integrators.stepper import Stepper
from gpumap.numerics.energy import track_energy
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.watcher import Moment
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, ceil, dot, floor, maximum, minimum, narrow, where
from gpumap.trace.memory import Slots, variables

_STEPS_PER_CHECK = 16
"""The most steps between two checks of the energy."""
_ROUNDING_VARIANCE = 16
"""What one step's rounding may add to the squared energy error, at six sigma, in epsilon^2."""


class _Run(NamedTuple):
    """What has come of a run of steps."""

    taken: Lanes
    """How many of them stand."""
    detected: Detection
    """What the last one has met."""
    is_coarse: Flag


def _divided(orbit: TracedOrbit, remaining: Lanes) -> tuple[Lanes, Lanes]:
    """Return the number of steps that fill the remaining time, and their length.

    The time is mostly the same as before. The record keeps the last answer, so that the next steps
    need not wait for two divisions.
    """
    kept = orbit.record[DIVISION]
    with when((~remaining.equals(kept[0])).any()):
        pieces = maximum(ceil(remaining / orbit.record.step.get() - 1e-3), 1.0)
        kept.write([remaining, pieces, remaining / pieces])
    return kept[1], kept[2]


def _breaks_energy_bound(orbit: TracedOrbit, terms: Vector, steps: Lanes) -> Flag:
    """Whether the energy error exceeds the bound plus what rounding alone explains."""
    record = orbit.record
    noise = record[ENERGY_NOISE].get() + steps * dot(terms, terms)
    record[ENERGY_NOISE].set(noise)
    excess = maximum(0.0, record.energy_drift.get() - record[ENERGY_BOUND].get())
    return ~(excess * excess <= _ROUNDING_VARIANCE * float_format().epsilon ** 2 * noise)


class FixedStepDriver(Driver[FixedStep]):
    def _planned(self, remaining: Lanes, pieces: Lanes, whole: Lanes) -> tuple[Lanes, Lanes]:
        """Return the length and the number of the next steps, within the search's limit."""
        length = whole
        # The angles that are formulas are noted only between two runs.
        count = minimum(pieces, 1.0 if self.orbit.equations.windings else float(_STEPS_PER_CHECK))
        limit = self.record.limit
        if not self.design.looks_ahead:
            return length, count
        plan = variables([length, count])
        with when((limit.get() < remaining).any(), rare=True):
            plan[0] = minimum(limit.get(), whole)
            plan.put(1, minimum(floor(limit.get() / whole), count), limit.get() < remaining)
        return plan[0], plan[1]

    def _take_steps(self, steppers: list[Stepper], step: Lanes, planned: Lanes) -> _Run:
        """A lane stops after a step that may have passed an event or a jump. Stopped lanes take
        steps of length 0 until all are done."""
        orbit = self.orbit
        first = steppers[0]
        time, taken, length = variables([orbit.now]), variables([0.0]), variables([narrow(step)])
        inspector_class = SparingInspector if first.can_be_calm else StepInspector
        inspector = inspector_class(orbit, steppers, time)
        planned = narrow(planned)
        scans = Scans(orbit, self.watchers)
        dense_output = partial(self.method.dense_output, orbit)
        for scanner in scans.all:
            scanner.begin(*first.peek(None, time.get()), step > 0.0)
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
            for watcher in self.watchers:
                watcher.between_fixed_steps(Moment(first.state.read(), time.get(), moving))
            for scanner in scans.all:
                reached, _ = first.peek(orbit.signed(own), time.get())
                # A final scanner waits to hear whether a suspect step stands.
                waits = scanner.is_final and self.design.looks_ahead
                held_back = inspector.suspect.get() > 0.0 if waits else None
                radians = self.method.radians_in_step(orbit, own)
                scanner.follow(reached, own, radians, moving, dense_output, held_back)
            moving &= (taken.get() < planned) & inspector.suspect.get().equals(0.0)
            length.set(where(moving, own, 0.0))
            for stepper in steppers:
                stepper.join(orbit.signed(own + length.get()), time.get())
            leave_if(~moving.any())
            inspector.go_on(mark, moving)
        detected = self._search_last_step(inspector, scans, step, taken)
        if (has_stopped := scans.has_stopped()).known is None:
            with when(has_stopped.any(), rare=True):
                for stepper in steppers:
                    stepper.undo(has_stopped)
                taken.set(0.0, has_stopped)
        scans.commit(taken.get() > 0.0)
        return _Run(taken.get(), detected, detected.stands & (inspector.coarse.get() > 0.0))

    def _search_last_step(
        self, inspector: StepInspector, scans: Scans, step: Lanes, taken: Slots
    ) -> Detection:
        """Take a closer look where it is suspect, and undo the whole run if it does not stand."""
        orbit = self.orbit
        record = self.record
        detector = inspector.detector
        detected = detector.nothing_detected()
        if not self.design.looks_ahead:
            return detected
        is_suspect = inspector.suspect.get() > 0.0
        earlier = taken.get() - 1.0
        with when(is_suspect.any(), rare=True):
            before, after = inspector.both_ends()
            detector.judge(detected, before, after, step, record.step.get(), is_suspect)
            for scanner in scans.final:
                reached = inspector.steppers[0].state.read()
                own = narrow(step)
                radians = self.method.radians_in_step(orbit, own)
                dense_output = partial(self.method.dense_output, orbit)
                scanner.follow(reached, own, radians, is_suspect & detected.stands, dense_output)
            for stepper in inspector.steppers:
                stepper.undo(~detected.stands)
            taken.set(0.0, ~detected.stands)
            if not self.design.system.conserves_energy:
                record.doubt.set(float(Cause.COARSE_STEP), detected.cut.get() > 0.0)
        with when((is_suspect | record.limit.get().is_finite).any(), rare=True):
            allowed = where(earlier > 0.0, earlier + 0.5, detected.share.get()) * step
            detector.set_limit(detected, allowed, step > 0.0)
        return detected

    def _keeps_energy(self, stepper: Stepper, right_sides: Vector, run: _Run, only: Flag) -> Flag:
        orbit, record = self.orbit, self.record
        track_energy(orbit, stepper.energy(), only)
        is_bounded = record[ENERGY_BOUND].get().is_finite
        breaks = variables([0.0])
        with when(is_bounded.any()):
            terms = self.method.rounding_terms(orbit, right_sides)
            exceeds = _breaks_energy_bound(orbit, terms, run.taken)
            breaks.set(1.0, is_bounded & (exceeds | run.is_coarse))
        return breaks.get().equals(0.0) & ~record.energy_drift.get().is_nan

    def _end_unsound(self, running: Flag, sound: Flag) -> Flag:
        """An orbit with an energy bound asks to be redone with a shorter step."""
        orbit = self.orbit
        for shadow in orbit.frames[1:]:
            sound &= all_finite(shadow.state.read())
        if self.design.vectors:
            sound &= all_finite(x for frame in orbit.frames for x in frame.squares.read())
        broken = running & ~sound
        with when(broken.any(), rare=True):
            orbit.end(broken, Status.FAILED, Cause.LEFT_DOMAIN)
            if orbit.equations.energy is not None:
                is_bounded = self.record[ENERGY_BOUND].get().is_finite
                orbit.end(broken & is_bounded, Status.REDO, Cause.ENERGY_ERROR)
        return orbit.running

    def advance(self) -> TakenStep:
        orbit = self.orbit
        record = self.record
        running = self.orbit.running
        target, is_sample = ticks.next_landing(orbit)
        remaining = orbit.time_until(target)
        pieces, whole = _divided(orbit, remaining)
        length, planned = self._planned(remaining, pieces, whole)
        steppers = [self.method.stepper(orbit, frame) for frame in orbit.frames]
        run = self._take_steps(steppers, where(running, length, 0.0), planned)
        for stepper in steppers:
            stepper.put_back()
        record.elapsed.set(record.elapsed.get() + run.taken * length, running)
        moved = run.taken > 0.0
        arrived = moved & run.taken.equals(pieces) & length.equals(whole)
        orbit.arrive(arrived, target)

        right_sides = orbit.right_sides(orbit.frames[0], record.state.read(), orbit.now)
        sound = all_finite(record.state.read())
        if orbit.equations.energy is not None:
            sound &= self._keeps_energy(steppers[0], right_sides, run, running)
        record.doubt.set(float(Cause.COARSE_STEP), run.is_coarse)
        reached = Reached(run.detected, record.step.get(), moved & sound)
        may_leap = orbit.equations.switches or orbit.equations.resets
        return TakenStep(
            tended=moved,
            watched=moved,
            reached=reached if self.design.looks_ahead else None,
            end_unsound=partial(self._end_unsound, running, sound),
            arrival=Arrival(
                target, arrived & is_sample, orbit.frames, None if may_leap else right_sides
            ),
        )
