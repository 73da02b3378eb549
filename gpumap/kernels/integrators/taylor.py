"""Jorba and Zou's Taylor method. Steps ignore the samples, which come from the polynomial."""

import math
from functools import reduce

from gpumap.errors import InputError
from gpumap.formula.smoothness import corners
from gpumap.formula.system import System
from gpumap.kernels.frame import TINY
from gpumap.kernels.integrators.adaptive import MAX_GROWTH, SAFETY, Adaptive
from gpumap.kernels.integrators.base import Integrator
from gpumap.kernels.integrators.expansion import Expansion
from gpumap.kernels.integrators.tangent_expansion import TangentExpansion
from gpumap.kernels.observer import observe
from gpumap.kernels.orbit import Orbit, frames_of
from gpumap.status import Status
from gpumap.trace.control import Flag, repeat, when
from gpumap.trace.lanes import Lanes, all_finite, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Record, variables
from gpumap.trace.vector_math import exp, log

_MAX_SAMPLES_PER_STEP = 64
"""Keeps the work of one step bounded, however short dt is."""
_FRAME_SCALES = ("log_scale", "weight", "log_top", "triangle", "log_stretch", "shadow_log_scale")


def taylor_order(log_tolerance: float) -> int:
    """Jorba and Zou's order for ln(tolerance), plus 3 or 4 to make it even.

    The longer steps of a higher order spread each step's overhead.
    """
    return (math.ceil(1 - log_tolerance / 2) + 4) // 2 * 2


def _step_fraction(orbit: Orbit, expansion: TangentExpansion) -> Lanes:
    """The share of the unit at which the last two terms meet the tolerance; NaN on overflow."""
    frame, orders = expansion.frame, (expansion.base.order - 1, expansion.base.order)
    scales = [1.0 / size for size in orbit.record.amplitude.read()]
    relative = [[x * s for x, s in zip(expansion.base.state_at(k).read(), scales)] for k in orders]
    squares = variables([dot(terms, terms) for terms in relative])
    for j in frame.each():
        start = frame.vector(j).read()
        scale = 1.0 / maximum(TINY, dot(start, start))
        for i, k in enumerate(orders):
            terms = expansion.coefficients(k, j)
            squares[i] = worst(squares[i], dot(terms, terms) * scale)
    tolerance = orbit.control("tolerance")
    excesses = [
        log(maximum(TINY, square / (tolerance * tolerance))) * (0.5 / k)
        for square, k in zip(squares.read(), orders)
    ]
    fraction = minimum(1.0, SAFETY * exp(-reduce(worst, excesses)))
    return where(all_finite(squares.read()), fraction, float("nan"))


def _observe_within(
    orbit: Orbit, expansions: list[TangentExpansion], step: Lanes, valid: Flag
) -> None:
    """Take the step's samples on a copy of the frames, so that they leave the step untouched."""
    copy = Record(orbit.design.layout, "shared")
    frames = frames_of(copy, orbit.size)
    with repeat() as leave_if:
        target = orbit.next_sample
        delay = orbit.time_until(target)
        due = valid & orbit.running & (delay <= step)
        leave_if(~due.any())
        fraction = where(due, delay * expansions[0].inverse_unit, 0.0)
        for name in _FRAME_SCALES:
            getattr(copy, name).copy(getattr(orbit.record, name))
        for frame, expansion in zip(frames, expansions):
            frame.state.write(orbit.wrapped(expansion.base.state_after(fraction)))
            expansion.write(fraction, frame.vectors)
            frame.renormalise(due)
        observe(orbit, frames, target, due)


class Taylor(Adaptive):
    name = "taylor"
    first_step = 1e-3

    @classmethod
    def for_tolerance(cls, tolerance: float) -> Integrator:
        return cls(taylor_order(math.log(tolerance)))

    @staticmethod
    def check(system: System, fixed_step: float | None) -> None:
        if found := corners(system.formulas):
            raise InputError(
                f"run.integrator: taylor needs smooth formulas, and {found[0]} has a corner; "
                "use dopri8"
            )

    def step(self, orbit: Orbit) -> None:
        """An orbit that ends keeps the start of its last step, for an extended run to retake."""
        record, running = orbit.record, orbit.running
        unit = record.step.get()
        expansions = [TangentExpansion(Expansion(orbit, frame, unit)) for frame in orbit.frames]
        fraction = _step_fraction(orbit, expansions[0])
        length = (fraction * unit).rounded
        ends = [expansion.base.state_after(fraction) for expansion in expansions]
        finite = running & (fraction > 0.0) & all_finite(x for end in ends for x in end)
        outside = finite & orbit.escapes(ends[0], orbit.now + length)
        overshot = outside & ~orbit.escape_is_located(length)
        _observe_within(orbit, expansions, length, finite & ~overshot)

        running = orbit.running
        accepted = running & finite & ~overshot
        for frame, expansion, end in zip(orbit.frames, expansions, ends):
            frame.state.write(orbit.wrapped(end), accepted)
            expansion.write(fraction, frame.vectors, accepted)
            frame.renormalise(accepted)
        record.amplitude.write(map(maximum, map(abs, ends[0]), record.amplitude.read()), accepted)
        record.elapsed.set(length - orbit.time_until(record.time.get()), accepted)
        record.anchor.set(record.time.get(), accepted)
        longest = minimum(MAX_GROWTH * length, _MAX_SAMPLES_PER_STEP * orbit.control("span"))
        record.step.set(where(finite, where(overshot, 0.5 * length, longest), unit / 64), running)
        escaped = accepted & outside
        failed = running & ~escaped & orbit.step_underflows
        with when((failed | escaped).any(), rare=True):
            orbit.end(failed, Status.FAILED)
            orbit.end(escaped, Status.ESCAPED)
