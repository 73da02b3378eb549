"""The driver of maps.

Where no observer needs every iterate, many iterations run at once in registers. That is a stride.
"""

from functools import reduce

from gpumap.drivers.base import Driver, TakenStep
from gpumap.drivers.overflow import overflow_from
from gpumap.drivers.sampling import Arrival
from gpumap.hybrid.borders import escape
from gpumap.integrators.iteration import SINGLE_UNTIL, Iteration, iterate
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import Vector
from gpumap.observers.indicators.base import StrideSampler
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, everywhere, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, dot, floor, lanes, where
from gpumap.trace.memory import Slots, local, variables


def _stride_length() -> int:
    """Return the number of iterations in a stride."""
    return float_format().pick(64, 32)


def _is_aligned(time: Lanes) -> Flag:
    return (floor(time * (1 / _stride_length())) * _stride_length()).equals(time)


def _is_in_range(frame: Frame, vectors: Slots) -> Flag:
    square = frame.dot(vectors.read(), vectors.read()) if frame.count else lanes(1.0)
    bound = float_format().pick(1e200, 1e30)
    return (square > 1 / bound) & (square < bound)


class IteratingDriver(Driver[Iteration]):
    judges_overflow = True
    """Whether an iteration that overflows can be repeated, to tell which event it has passed."""

    @property
    def _samplers(self) -> list[type[StrideSampler]]:
        wanted = (x.stride_sampler for x in self.design.indicators)
        return list(dict.fromkeys(x for x in wanted if x))

    def _watchers_allow_stride(self) -> Flag:
        return reduce(Flag.__and__, (x.allows_stride() for x in self.watchers), everywhere(True))

    def _can_ever_stride(self) -> bool:
        orbit = self.orbit
        return (
            self.design.vectors <= 1
            and not orbit.frames[0].factored
            and not orbit.equations.counts_turns
            and not any(x.needs_every_sample for x in self.design.indicators)
            and all(x.fits(orbit, _stride_length()) for x in self._samplers)
            and self._watchers_allow_stride().known is not False
        )

    def _can_stride(self) -> Flag:
        orbit = self.orbit
        record = self.record
        now = self.orbit.now
        end = now + _stride_length()
        can = _is_aligned(now) & (end <= record.stop.get()) & (now >= record[SINGLE_UNTIL].get())
        if self.design.vectors:
            can &= ~now.equals(0.0)  # Watchers see the first iterations one by one.
        can &= self._watchers_allow_stride()
        for kind in self._samplers:
            can &= kind.allows(orbit, _stride_length())
        if self.design.history:
            every = orbit.controls.record_every
            can &= end <= (floor(now / every) + 1.0) * every
        return can

    def _stride(self, wanted: Flag) -> Flag:
        """Try a whole stride, and return the lanes where it stands.

        It does not stand where an event or an overflow happened on the way. Those lanes repeat it
        one iteration at a time.
        """
        orbit = self.orbit
        frame = self.orbit.frames[0]
        state, vectors = local(orbit.size), local(frame.vectors.size)
        state.copy(frame.state)
        vectors.copy(frame.vectors)
        events = variables([0.0])
        start = orbit.now
        samplers = []
        for kind in self._samplers:
            samplers.append(kind(orbit, wanted))
            wanted = samplers[-1].served
        for done in loop(0, _stride_length()):
            time = start + lanes(done)
            iterate(orbit, frame, state, vectors, time, everywhere(True))
            for sampler in samplers:
                sampler.take(done, state.read(), time + 1.0)
            for holds in orbit.evaluate(orbit.equations.events, state.read(), time + 1.0):
                events.set(1.0, holds > 0.0)
        stands = wanted & all_finite(state.read()) & events.get().equals(0.0)
        stands &= _is_in_range(frame, vectors)
        frame.state.copy(state, stands)
        frame.vectors.copy(vectors, stands)
        self.record[SINGLE_UNTIL].set(start + _stride_length(), wanted & ~stands)
        return stands

    def _iterate_once(self, only: Flag) -> Flag:
        """Make one iteration in these lanes, and return whether their states are still finite."""
        orbit = self.orbit
        finite = everywhere(True)
        for frame in orbit.frames:
            finite &= all_finite(iterate(orbit, frame, frame.state, frame.vectors, orbit.now, only))
        return finite

    def _stride_or_iterate(self, running: Flag) -> Lanes:
        """Make a stride if all lanes can, and otherwise one iteration in those that cannot.

        Returns how many iterations each lane has made.
        """
        single = running & ~self._can_stride()
        count = variables([where(single, 1.0, 0.0)])
        with when(single.any()):
            self._iterate_once(single)
        with when(~single.any()):
            count.set(float(_stride_length()), self._stride(running))
        return count.get()

    def _end_lost(
        self, preimage: Vector, moved: Flag, finite: Flag, event: Lanes, escaped: Flag
    ) -> Flag:
        orbit = self.orbit
        for frame in orbit.frames:
            if frame.count:
                finite &= all_finite(frame.squares.read())
        failed = moved & ~finite & ~escaped
        with when((failed | escaped).any(), rare=True):
            is_huge = dot(preimage, preimage) > float_format().pick(1e60, 1e18)
            events = variables([event])
            overflows = variables([where(is_huge, 1.0, 0.0)])
            if self.design.rules.tests_labels and self.judges_overflow:
                with when(failed.any(), rare=True):
                    overflow = overflow_from(orbit, preimage)
                    has_overflowed = failed & overflow.has_happened
                    overflows.set(1.0, has_overflowed)
                    events.set(where(has_overflowed, overflow.event, -1.0), failed)
                    is_unsure = has_overflowed & (overflow.event >= 0.0) & ~overflow.is_event_sure
                    self.record.doubt.set(float(Cause.UNKNOWN_EXIT), is_unsure)
                has_left = escaped | (failed & (events.get() >= 0.0))
            else:
                has_left = escaped
            cause = where(overflows.get() > 0.0, float(Cause.OVERFLOW), float(Cause.LEFT_DOMAIN))
            orbit.end(failed & ~has_left, Status.FAILED, cause)
            escape(orbit, self.watchers, events.get(), has_left)
        return ~failed & ~escaped

    def _event(self, time: Lanes) -> Lanes:
        return self.orbit.event_at(self.record.state.read(), time)

    def advance(self) -> TakenStep:
        orbit = self.orbit
        record = self.record
        frame = self.orbit.frames[0]
        moved = orbit.running
        now = orbit.now
        preimage = record.state.read()
        # Rescaling is dear beside one iteration, so the vectors may stray further than a flow's.
        frame.headroom = float_format().pick(300 if self.design.vectors == 1 else 160, 40)
        if self._can_ever_stride():
            count = self._stride_or_iterate(moved)
            moved = count > 0.0
            finite = all_finite(record.state.read())
            # Single iterations are rescaled only where a stride would be. The bits then do not
            # depend on where a run has paused.
            watched = moved & (_is_aligned(now + count) | (now < _stride_length()))
            tended = watched | (moved & ~_is_in_range(frame, record.vectors))
        else:
            count = lanes(1.0)
            finite = self._iterate_once(moved)
            tended = watched = moved
        target = now + count
        orbit.arrive(moved, target)
        event = self._event(target)
        escaped = moved & (event >= 0.0) & all_finite(record.state.read())
        return TakenStep(
            tended=tended,
            watched=watched,
            reached=None,  # A map has no borders between its iterates.
            end_unsound=lambda: self._end_lost(preimage, moved, finite, event, escaped),
            arrival=Arrival(target, moved, orbit.frames, intervals=count, preimage=preimage),
        )

    def observe(self, step: TakenStep, is_sound: Flag) -> None:
        """Every iterate is a sample. Within this block a GPU's thread knows that it is due, and
        masks nothing."""
        assert step.arrival is not None
        due = step.arrival.due & is_sound
        with when(due.any()):
            super().observe(step._replace(watched=due & step.watched), is_sound)
