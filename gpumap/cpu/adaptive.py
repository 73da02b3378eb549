"""Step control for the methods that estimate their error and land on every sample."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes, all_finite, ceil, dot, maximum, minimum, where, worst
from gpumap.cpu.memory import Slots, local, shared, variables
from gpumap.cpu.observer import observe
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.trace import when
from gpumap.cpu.vector_math import rough_root
from gpumap.numerics.coefficients import MAX_GROWTH, MAX_SHRINKAGE, SAFETY, TINY
from gpumap.status import Status


class Trial(NamedTuple):
    """Where a method leaves its step, and the squared relative error."""

    state: Slots
    vectors: Slots
    error: Slots
    amplitude: Slots

    def set_state(self, state: Sequence[Lanes], error: Sequence[Lanes]) -> None:
        self.state.write(state)
        scales = [maximum(abs(x), size) for x, size in zip(state, self.amplitude.read())]
        relative = [e / scale for e, scale in zip(error, scales)]
        self.error.set(where(all_finite(state), dot(relative, relative), float("nan")))

    def set_vector(self, place: Slots, vector: Sequence[Lanes], error: Sequence[Lanes]) -> None:
        place.write(vector)
        square = dot(vector, vector)
        relative = dot(error, error) / maximum(TINY, square) + 0.0 * square
        self.error.set(worst(self.error.get(), relative))


Method = Callable[[Orbit, Frame, Lanes, Trial], None]


def adaptive_step(orbit: Orbit, method: Method, error_order: int) -> None:
    """Try one step in every lane. The local error estimate grows as step^error_order."""
    record, running, target = orbit.record, orbit.running, orbit.next_sample
    remaining = orbit.time_until(target)
    pieces = maximum(ceil(remaining / record.step.get()), 1.0)
    step = remaining / pieces
    trials = [
        Trial(local(orbit.size), shared(frame.vectors.size), variables([0.0]), record.amplitude)
        for frame in orbit.frames
    ]
    for frame, trial in zip(orbit.frames, trials):
        method(orbit, frame, step, trial)

    # The shadow orbit shares the steps, and has a say only by being finite.
    tolerance, state = orbit.control("tolerance"), trials[0].state.read()
    error = trials[0].error.get() / (tolerance * tolerance)
    for trial in trials[1:]:
        error += 0.0 * trial.error.get()
    factor = minimum(MAX_GROWTH, SAFETY / rough_root(error, 2 * error_order))
    factor = where(error.is_finite, maximum(factor, MAX_SHRINKAGE), MAX_SHRINKAGE)
    accurate = running & (error <= 1.0)
    outside = accurate & orbit.escapes(state, orbit.now + step)
    overshot = outside & ~orbit.escape_is_located(step)
    accepted = accurate & ~overshot
    record.step.set(step * where(overshot, 0.5, factor), running)

    for frame, trial in zip(orbit.frames, trials):
        frame.state.write(orbit.wrapped(trial.state.read()), accepted)
        frame.vectors.copy(trial.vectors, accepted)
        frame.renormalise(accepted)
    record.amplitude.write(map(maximum, map(abs, state), record.amplitude.read()), accepted)
    record.elapsed.set(record.elapsed.get() + step, accepted)
    escaped = accepted & outside
    arrived = accepted & ~outside & pieces.equals(1.0)
    orbit.arrive(arrived, target)
    failed = running & ~escaped & ~arrived & orbit.step_underflows
    with when((failed | escaped).any(), rare=True):
        orbit.end(failed, Status.FAILED)
        orbit.end(escaped, Status.ESCAPED)
    with when(arrived.any()):
        observe(orbit, orbit.frames, target, arrived)
