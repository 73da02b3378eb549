"""Step control for the methods that estimate their error."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from gpumap.kernels.design import Controls, Design, Fields, Widths
from gpumap.kernels.frame import TINY, Frame
from gpumap.kernels.integrators.base import Integrator
from gpumap.kernels.observer import observe
from gpumap.kernels.orbit import Orbit
from gpumap.kernels.scales import Start
from gpumap.status import Status
from gpumap.trace.control import when
from gpumap.trace.lanes import Lanes, all_finite, ceil, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Slots, local, shared, variables
from gpumap.trace.vector_math import rough_root

SAFETY = 0.9
MAX_GROWTH = 4.0
_MAX_SHRINKAGE = 0.2


class Adaptive(Integrator):
    """A method that chooses its steps from an estimate of their error."""

    adaptive = True
    first_step: ClassVar[float] = 0.05
    """As a share of the time scale."""

    def fields(self, design: Design) -> Widths:
        return {"amplitude": design.size}  # scales the error

    def start(self, design: Design, fields: Fields, start: Start, controls: Controls) -> None:
        fields["step"][:] = self.first_step * np.minimum(start.timescale, controls["span"])
        fields["amplitude"][:] = start.amplitude(controls["span"])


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


class Embedded(Adaptive):
    """A method that lands on every sample. It writes its attempt, and this class does the rest."""

    @property
    def error_order(self) -> int:
        """The local error estimate grows as this power of the step."""
        raise NotImplementedError

    def attempt(self, orbit: Orbit, frame: Frame, step: Lanes, trial: Trial) -> None:
        raise NotImplementedError

    def step(self, orbit: Orbit) -> None:
        _try_step(orbit, self)


def _try_step(orbit: Orbit, method: Embedded) -> None:
    record, running, target = orbit.record, orbit.running, orbit.next_sample
    remaining = orbit.time_until(target)
    pieces = maximum(ceil(remaining / record.step.get()), 1.0)
    step = remaining / pieces
    trials = [
        Trial(local(orbit.size), shared(frame.vectors.size), variables([0.0]), record.amplitude)
        for frame in orbit.frames
    ]
    for frame, trial in zip(orbit.frames, trials):
        method.attempt(orbit, frame, step, trial)

    # The shadow orbit shares the steps, and has a say only by being finite.
    tolerance, state = orbit.control("tolerance"), trials[0].state.read()
    error = trials[0].error.get() / (tolerance * tolerance)
    for trial in trials[1:]:
        error += 0.0 * trial.error.get()
    factor = minimum(MAX_GROWTH, SAFETY / rough_root(error, 2 * method.error_order))
    factor = where(error.is_finite, maximum(factor, _MAX_SHRINKAGE), _MAX_SHRINKAGE)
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
