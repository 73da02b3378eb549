"""The driver of the adaptive methods whose steps land on every sample."""

from functools import partial

from gpumap.drivers.base import Driver, TakenStep
from gpumap.drivers.sampling import Arrival
from gpumap.drivers.scans import Scans
from gpumap.hybrid import ticks
from gpumap.hybrid.borders import Reached
from gpumap.hybrid.search import Detection, EventDetector
from gpumap.integrators import error_scales, rounding
from gpumap.integrators.adaptive import Attempt, Embedded, growth
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, ceil, maximum, minimum, where

_CUT_SHORT = 0.45
"""A step below this share of its natural length says little about how long the next may be."""


class LandingDriver(Driver[Embedded]):
    def _length(self, target: Lanes, natural: Lanes) -> tuple[Lanes, Flag]:
        """Return the step to try, which divides the time to the target, and whether it ends
        there."""
        remaining = self.orbit.time_until(target)
        pieces = maximum(ceil(remaining / natural), 1.0)
        step = remaining / pieces
        is_last = pieces.equals(1.0)
        if not self.design.looks_ahead:
            return step, is_last
        limit = self.record.limit.get()
        return minimum(limit, step), is_last & (limit >= step)

    def _error(self, attempts: list[Attempt], step: Lanes) -> Lanes:
        """Return the squared error in units of the tolerance.

        The shadow orbit takes the same steps. Its error rejects a step only if it is not finite.
        """
        tolerance = rounding.tolerance_of(self.orbit, step)
        error = attempts[0].error.get() / (tolerance * tolerance)
        for attempt in attempts[1:]:
            error += 0.0 * attempt.error.get()
        return error

    def _search(
        self, attempts: list[Attempt], step: Lanes, natural: Lanes, only: Flag
    ) -> Detection:
        orbit = self.orbit
        detector = EventDetector(self.orbit)
        starts = [x.state.read() for x in orbit.frames]
        ends = [x.state.read() for x in attempts]
        early, late = ([x.slopes.row(i, orbit.size).read() for x in attempts] for i in range(2))
        times = [orbit.now, orbit.now + step]
        before, after = detector.at_both_ends((starts, ends), (early, late), times)
        detected = detector.look(before, after, step, natural, only)
        detector.set_limit(detected, detected.share.get() * step, only)
        detector.keep_strides(after, only)
        return detected

    def _scan(self, attempt: Attempt, step: Lanes, running: Flag, accepted: Flag) -> Flag:
        """Return the accepted lanes whose orbit has not found its end within the step."""
        orbit = self.orbit
        scans = Scans(self.orbit, self.watchers)
        state = attempt.state.read()
        radians = self.method.radians_in_step(orbit, step)
        for scanner in scans.all:
            scanner.begin(
                self.record.state.read(), attempt.slopes.row(0, orbit.size).read(), running
            )
            scanner.follow(state, step, radians, accepted, partial(self.method.dense_output, orbit))
            accepted &= ~scans.has_stopped()
            scanner.commit(accepted)
        return accepted

    def _store(self, attempts: list[Attempt], step: Lanes, accepted: Flag, rejected: Flag) -> None:
        record = self.record
        start = record.state.read()
        for frame, attempt in zip(self.orbit.frames, attempts):
            self.orbit.put_state(frame, attempt.state.read(), accepted)
            frame.vectors.copy(attempt.vectors, accepted)
        record.carry.copy(attempts[0].carry, accepted)
        record.elapsed.set(record.elapsed.get() + step, accepted)
        move = error_scales.Move(start, attempts[0].state.read(), step, accepted, rejected)
        error_scales.follow(self.orbit, move)

    def advance(self) -> TakenStep:
        orbit = self.orbit
        running = self.orbit.running
        natural = self.record.step.get()
        target, is_sample = ticks.next_landing(orbit)
        step, is_last = self._length(target, natural)
        attempts = [self.method.attempt(orbit, frame, step) for frame in orbit.frames]
        attempts[0].check_complete()
        error = self._error(attempts, step)
        accepted = running & (error <= 1.0)
        proposal = (step * growth(error, self.method.error_order)).rounded
        detected = None
        if self.design.looks_ahead:
            proposal = where(accepted & (step < _CUT_SHORT * natural), natural, proposal)
            detected = self._search(attempts, step, natural, accepted)
            accepted &= detected.stands
        self.record.step.set(minimum(proposal, orbit.controls.max_step), running)
        accepted = self._scan(attempts[0], step, running, accepted)
        rejected = running & (error > 1.0)
        self._store(attempts, step, accepted, rejected)
        arrived = accepted & is_last
        orbit.arrive(arrived, target)

        def end_unsound() -> Flag:
            # A step that the search has cut short may reach far beyond where the noise holds.
            tried = accepted | rejected if self.design.system.rounds_cusps else running
            rounding.measure(orbit, step, tried, rejected)
            return self.fail_on_underflow(running & ~arrived, ~error.is_nan)

        return TakenStep(
            tended=accepted,
            watched=accepted,
            reached=Reached(detected, natural, accepted) if detected else None,
            end_unsound=end_unsound,
            arrival=Arrival(target, arrived & is_sample, orbit.frames),
        )
