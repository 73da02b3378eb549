"""Step control for the methods that estimate their error.

    next step = step * SAFETY * (tolerance / error)^(1/order)

See Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I (1993).
"""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from gpumap.drivers.sampling import take_sample
from gpumap.hybrid import jumps, resets
from gpumap.hybrid.search import Detection, EventDetector
from gpumap.integrators import rounding
from gpumap.integrators.base import Integrator
from gpumap.numerics import recorder
from gpumap.numerics.design import Arrays, Controls, Design, Widths
from gpumap.numerics.frame import Frame
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.snapshot import Snapshot
from gpumap.observers import outputs, section, verdict
from gpumap.observers.indicators.base import renormalise
from gpumap.settings.common import CommonSettings
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, Whole, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, all_finite, ceil, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Slots, local, shared, variables
from gpumap.trace.vector_math import rough_root

SAFETY = 0.9
MAX_GROWTH = 4.0
_MAX_SHRINKAGE = 0.2
"""These three are within the textbook's usual ranges, and are not tuned to any model."""


class Adaptive(Integrator):
    """A method that chooses its steps from an estimate of their error."""

    adaptive = True
    remedies: ClassVar = {
        Cause.ROUNDING: (
            "lost many digits to the rounding of a large time or coordinate; count it from nearer "
            "by"
        )
    }
    narrow_fields: ClassVar[tuple[str, ...]] = ("amplitude",)
    first_step: ClassVar[float] = 0.05
    """The first step is this share of the orbit's time scale."""

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        return f"{self.name} gains only at tolerances beyond float32; use dopri8"

    def fields(self, design: Design) -> Widths:
        """`amplitude` is the largest size that each component has had, which scales its error."""
        return {"amplitude": design.size}

    def start(self, design: Design, fields: Arrays, start: Snapshot, controls: Controls) -> None:
        longest = np.minimum(start.timescale, controls["span"])
        fields["step"][:] = np.minimum(self.first_step * longest, controls["max_step"])
        fields["amplitude"][:] = start.amplitude(controls["span"])


class Trial(NamedTuple):
    """A method leaves its attempt at a step here. `error` is the squared relative error."""

    state: Slots
    vectors: Slots
    error: Slots
    amplitude: Slots
    slopes: Slots
    """The state's derivative at both ends of the step; a rough one will do at the far end."""
    carry: Slots
    """What rounding has dropped from the state, if the method keeps that."""
    vector_slack: float

    def set_state(self, state: Sequence[Lanes], error: Sequence[Lanes]) -> None:
        self.state.write(state)
        scales = [maximum(abs(x), size) for x, size in zip(state, self.amplitude.read())]
        relative = [e / scale for e, scale in zip(error, scales)]
        self.error.set(where(all_finite(state), dot(relative, relative), float("nan")))

    def set_vector(self, frame: Frame, j: Whole, vector: Vector, error: Vector) -> None:
        self.vectors.row(j, frame.size).write(vector)
        square = frame.dot(vector, vector)
        relative = frame.dot(error, error) / maximum(float_format().tiny, square) + 0.0 * square
        self.error.set(worst(self.error.get(), relative * self.vector_slack**-2))


def fail_on_underflow(orbit: TracedOrbit, tried: Flag, finite: Flag) -> None:
    failed = tried & orbit.step_underflows
    with when(failed.any(), rare=True):
        cause = where(finite, float(Cause.SINGULARITY), float(Cause.LEFT_DOMAIN))
        orbit.end(failed & orbit.running, Status.FAILED, cause)


class Embedded(Adaptive):
    """A method that lands on every sample. It writes its attempt, and this class does the rest."""

    @property
    def error_order(self) -> int:
        """The local error estimate grows as this power of the step."""
        raise NotImplementedError

    def attempt(self, orbit: TracedOrbit, frame: Frame, step: Lanes, trial: Trial) -> None:
        raise NotImplementedError

    def fields(self, design: Design) -> Widths:
        return super().fields(design) | {"noise": 1}  # see rounding.py

    def step(self, orbit: TracedOrbit) -> None:
        _try_step(orbit, self)


def _new_trial(orbit: TracedOrbit, frame: Frame) -> Trial:
    size, amplitude = orbit.size, orbit.record.amplitude
    return Trial(
        local(size),
        shared(frame.vectors.size),
        variables([0.0]),
        amplitude,
        local(2 * size),
        local(orbit.record.carry.size),
        orbit.equations.vector_slack,
    )


def _look(
    detector: EventDetector, trials: list[Trial], step: Lanes, natural: Lanes, only: Flag
) -> Detection:
    orbit = detector.orbit
    starts, ends = [x.state.read() for x in orbit.frames], [x.state.read() for x in trials]
    early, late = ([x.slopes.row(i, orbit.size).read() for x in trials] for i in range(2))
    times = [orbit.now, orbit.now + step]
    before, after = detector.at_both_ends((starts, ends), (early, late), times)
    seen = detector.look(before, after, step, natural, only)
    detector.set_limit(seen, seen.share.get() * step, only)
    detector.keep_strides(after, only)
    return seen


def _try_step(orbit: TracedOrbit, method: Embedded) -> None:
    record, running, (target, is_sample) = orbit.record, orbit.running, resets.next_landing(orbit)
    remaining, natural = orbit.time_until(target), record.step.get()
    pieces = maximum(ceil(remaining / natural), 1.0)
    step, is_last = remaining / pieces, pieces.equals(1.0)
    if orbit.design.looks_ahead:
        is_last &= record.limit.get() >= step
        step = minimum(record.limit.get(), step)
    trials = [_new_trial(orbit, frame) for frame in orbit.frames]
    for frame, trial in zip(orbit.frames, trials):
        method.attempt(orbit, frame, step, trial)

    # The shadow orbit takes the same steps. Its error rejects a step only if it is not finite.
    tolerance = rounding.tolerance_of(orbit, step)
    error = trials[0].error.get() / (tolerance * tolerance)
    for trial in trials[1:]:
        error += 0.0 * trial.error.get()
    factor = minimum(MAX_GROWTH, SAFETY / rough_root(error, 2 * method.error_order))
    factor = where(error.is_finite, maximum(factor, _MAX_SHRINKAGE), _MAX_SHRINKAGE)
    accepted, proposal = running & (error <= 1.0), (step * factor).rounded
    if orbit.design.looks_ahead:
        # A step that was cut short says little about how long the next may be.
        proposal = where(accepted & (step < 0.45 * natural), natural, proposal)
        seen = _look(EventDetector(orbit), trials, step, natural, accepted)
        accepted &= seen.stands
    record.step.set(minimum(proposal, orbit.control("max_step")), running)

    state, stop = trials[0].state.read(), record.stop.get()
    for scanner in (section.scanner(orbit), outputs.scanner(orbit)):
        scanner.begin(record.state.read(), trials[0].slopes.row(0, orbit.size).read(), running)
        radians = method.radians_in_step(orbit, step)
        scanner.follow(state, step, radians, accepted, partial(method.dense_output, orbit))
        accepted &= ~section.has_stopped(orbit, stop)
        scanner.commit(accepted)
    for frame, trial in zip(orbit.frames, trials):
        orbit.put_state(frame, trial.state.read(), accepted)
        frame.vectors.copy(trial.vectors, accepted)
    record.carry.copy(trials[0].carry, accepted)
    record.amplitude.write(map(maximum, map(abs, state), record.amplitude.read()), accepted)
    record.elapsed.set(record.elapsed.get() + step, accepted)
    arrived = accepted & is_last
    orbit.arrive(arrived, target)
    if orbit.design.looks_ahead:
        jumps.settle(orbit, seen, natural, accepted)
    renormalise(orbit, accepted)
    verdict.follow(orbit, accepted)
    recorder.after_step(orbit, record.state.read(), orbit.now, accepted)
    rounding.measure(orbit, step, running, running & (error > 1.0))
    fail_on_underflow(orbit, running & ~arrived, ~error.is_nan)
    arrived &= is_sample & orbit.running
    with when(arrived.any()):
        take_sample(orbit, orbit.frames, target, arrived)
