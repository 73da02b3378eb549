"""Iterates a map, x' = f(x), and its tangent map, w' = Df(x) w.

Where no indicator needs every iterate, many iterations run at once in registers. That is a stride.
"""

from gpumap.drivers.sampling import take_sample
from gpumap.hybrid import jumps
from gpumap.integrators.base import Integrator
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers import section, verdict
from gpumap.observers.indicators.base import StrideSampler, indicators_of, renormalise
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, everywhere, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, dot, floor, lanes, where
from gpumap.trace.memory import Slots, local, variables


def _stride_length() -> int:
    """Return the number of iterations in a stride."""
    return float_format().pick(64, 32)


def iterate(
    orbit: TracedOrbit, frame: Frame, state: Slots, vectors: Slots, time: Lanes, only: Flag
) -> Vector:
    image, entries = orbit.linearise(frame, state.read(), time)
    state.write(orbit.wrapped(frame, image, only), only)
    for j in frame.each():
        vector = vectors.row(j, orbit.size)
        vector.write(orbit.tangent(entries, vector.read()), only)
    return image


def _samplers(design: Design) -> list[type[StrideSampler]]:
    return list(dict.fromkeys(x.stride_sampler for x in indicators_of(design) if x.stride_sampler))


def _can_stride(design: Design) -> bool:
    each = design.outputs or any(x.needs_every_sample for x in indicators_of(design))
    # With a section, only the transient can stride.
    is_plain = not design.equations.section or design.host is not None
    is_plain &= design.vectors <= 1 and "triangle" not in design.layout
    is_plain &= all(x.fits(design, _stride_length()) for x in _samplers(design))
    return is_plain and not each and not design.equations.counts_turns


def _is_aligned(time: Lanes) -> Flag:
    return (floor(time * (1 / _stride_length())) * _stride_length()).equals(time)


def _is_safe(frame: Frame, vectors: Slots) -> Flag:
    square = frame.dot(vectors.read(), vectors.read()) if frame.count else lanes(1.0)
    bound = float_format().pick(1e200, 1e30)
    return (square > 1 / bound) & (square < bound)


def _stride(orbit: TracedOrbit, wanted: Flag) -> Flag:
    """Try a whole stride, and return the lanes where it stands.

    It does not stand where an event or an overflow happened on the way. Those lanes repeat it one
    iteration at a time.
    """
    frame, record = orbit.frames[0], orbit.record
    state, vectors = local(orbit.size), local(frame.vectors.size)
    state.copy(frame.state)
    vectors.copy(frame.vectors)
    events, start = variables([0.0]), orbit.now
    samplers = []
    for kind in _samplers(orbit.design):
        samplers.append(kind(orbit, wanted))
        wanted = samplers[-1].served
    for done in loop(0, _stride_length()):
        time = start + lanes(done)
        iterate(orbit, frame, state, vectors, time, everywhere(True))
        for sampler in samplers:
            sampler.take(done, state.read(), time + 1.0)
        for holds in orbit.evaluate(orbit.equations.events, state.read(), time + 1.0):
            events.set(1.0, holds > 0.0)
    stands = wanted & all_finite(state.read()) & events.get().equals(0.0) & _is_safe(frame, vectors)
    frame.state.copy(state, stands)
    frame.vectors.copy(vectors, stands)
    record.single_until.set(start + _stride_length(), wanted & ~stands)
    return stands


def _iterate_once(orbit: TracedOrbit, single: Flag) -> Flag:
    """Make one iteration in these lanes, and return whether their states are still finite."""
    finite = everywhere(True)
    for frame in orbit.frames:
        finite &= all_finite(iterate(orbit, frame, frame.state, frame.vectors, orbit.now, single))
    return finite


def _advance_by_strides(orbit: TracedOrbit) -> tuple[Lanes, Flag]:
    """Make a stride if all lanes can, and otherwise one iteration in those that cannot.

    Returns how many iterations each lane has made, and which lanes have moved.
    """
    record, now, running = orbit.record, orbit.now, orbit.running
    end = now + _stride_length()
    can = _is_aligned(now) & (end <= record.stop.get()) & (now >= record.single_until.get())
    if orbit.design.vectors:
        can &= ~now.equals(0.0)  # The verdict watches the first iterations one by one.
    if orbit.equations.section:
        can &= record.stop.get() <= 0.0
    for kind in _samplers(orbit.design):
        can &= kind.allows(orbit, _stride_length())
    if orbit.design.history:
        every = orbit.control("record_every")
        can &= end <= (floor(now / every) + 1.0) * every
    single = running & ~can
    count = variables([where(single, 1.0, 0.0)])
    with when(single.any()):
        _iterate_once(orbit, single)
    with when(~single.any()):
        count.set(float(_stride_length()), _stride(orbit, running))
    return count.get(), count.get() > 0.0


class Iteration(Integrator):
    name = "map"
    is_for_maps = True

    def fields(self, design: Design) -> Widths:
        return {"single_until": 1}

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        fields["step"][:], fields["single_until"][:] = 1, -float("inf")

    def step(self, orbit: TracedOrbit) -> None:
        record, moved, now = orbit.record, orbit.running, orbit.now
        count, before = lanes(1.0), record.state.read()
        tended = watched = moved
        orbit.frames[0].headroom = float_format().pick(
            300 if orbit.design.vectors == 1 else 160, 40
        )
        if _can_stride(orbit.design):
            count, moved = _advance_by_strides(orbit)
            finite = all_finite(record.state.read())
            # Single iterations are rescaled only where a stride would be. The bits then do not
            # depend on where a run has paused.
            watched = moved & (_is_aligned(now + count) | (now < _stride_length()))
            tended = watched | (moved & ~_is_safe(orbit.frames[0], record.vectors))
        else:
            finite = _iterate_once(orbit, moved)
        target = now + count
        orbit.arrive(moved, target)
        event = orbit.event_at(record.state.read(), target)
        escaped = moved & (event >= 0.0) & all_finite(record.state.read())
        renormalise(orbit, tended)
        for frame in orbit.frames:
            finite &= all_finite(frame.squares.read()) if frame.count else everywhere(True)
        failed = moved & ~finite & ~escaped
        with when((failed | escaped).any(), rare=True):
            is_huge = dot(before, before) > float_format().pick(1e60, 1e18)
            cause = where(is_huge, float(Cause.OVERFLOW), float(Cause.LEFT_DOMAIN))
            orbit.end(failed, Status.FAILED, cause)
            jumps.escape(orbit, event, escaped)
        due = moved & ~failed & ~escaped
        with when(due.any()):  # Within this a GPU's thread knows that it is due, and masks nothing.
            section.after_iteration(orbit, before, due)
            verdict.follow(orbit, due & watched)
            take_sample(orbit, orbit.frames, target, due, intervals=count)
