"""Taylor's method, by automatic differentiation. See Jorba and Zou, Exp. Math. 14, 99 (2005).

    y(t + h) = sum over k <= p of y_k h^k,    y_(k+1) = f(y)_k / (k + 1)

The step h is the one at which the last two terms meet the tolerance. Steps ignore the samples,
which are read off the polynomial.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

from gpumap.drivers.sampling import take_sample
from gpumap.errors import InputError
from gpumap.formula import spline_calls
from gpumap.formula.equations import equations_of
from gpumap.formula.smoothness import corners
from gpumap.formula.system import System
from gpumap.hybrid import jumps, resets
from gpumap.hybrid.search import Detection, EventDetector
from gpumap.integrators import rounding
from gpumap.integrators.adaptive import MAX_GROWTH, SAFETY, Adaptive, fail_on_underflow
from gpumap.integrators.base import integrator_of
from gpumap.integrators.expansion import Expansion
from gpumap.integrators.tangent_expansion import TangentExpansion
from gpumap.numerics import recorder
from gpumap.numerics.frame import TINY
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.scan import Scanner
from gpumap.observers import outputs, section, verdict
from gpumap.observers.indicators.base import renormalise
from gpumap.settings.common import CommonSettings
from gpumap.trace.control import Flag, everywhere, repeat, when
from gpumap.trace.lanes import Lanes, all_finite, dot, maximum, minimum, where, worst
from gpumap.trace.memory import Record, Slots, local, variables
from gpumap.trace.vector_math import exp, log

_MAX_SAMPLES_PER_STEP = 64
"""This limit keeps the work of one step bounded, however short dt is."""
_MOST_NOISE = 0.1
"""Near a singularity, rounding may explain why the field leaves its series. It excuses no more
than this, or a step could leap across the singularity."""
_FRAME_SCALES = (
    "log_scale", "weight", "log_top", "triangle", "log_stretch", "stretch", "sides", "turns",
    "shadow_log_scale", "shadow_sides", "shadow_turns",
)  # fmt: skip
"""These fields of a frame are copied when a sample is taken within a step."""


def taylor_order(log_tolerance: float) -> int:
    """Jorba and Zou's order for ln(tolerance), plus 3 or 4 to make it even.

    The longer steps of a higher order spread each step's overhead.
    """
    return (math.ceil(1 - log_tolerance / 2) + 4) // 2 * 2


def _step_fraction(orbit: TracedOrbit, expansion: TangentExpansion) -> Lanes:
    """The share of the unit at which the last two terms meet the tolerance; NaN on overflow."""
    frame, orders = expansion.frame, (expansion.base.order - 1, expansion.base.order)
    scales = [1.0 / size for size in orbit.record.amplitude.read()]
    relative = [[x * s for x, s in zip(expansion.base.state_at(k).read(), scales)] for k in orders]
    squares = variables([dot(terms, terms) for terms in relative])
    for j in frame.each():
        start = frame.vector(j).read()
        scale = 1.0 / maximum(TINY, frame.dot(start, start))
        for i, k in enumerate(orders):
            terms = expansion.coefficients(k, j)
            squares[i] = worst(squares[i], frame.dot(terms, terms) * scale)
    tolerance = orbit.control("tolerance")
    excesses = [
        log(maximum(TINY, square / (tolerance * tolerance))) * (0.5 / k)
        for square, k in zip(squares.read(), orders)
    ]
    # A polynomial of the state may swing several times within the state's own step.
    safety = SAFETY * min(max(2 / max(orbit.equations.fastest_border, 1), 0.25), 1)
    fraction = minimum(1.0, safety * exp(-reduce(worst, excesses)))
    return where(all_finite(squares.read()), fraction, float("nan"))


def _observe_within(
    orbit: TracedOrbit, expansions: list[TangentExpansion], step: Lanes, valid: Flag
) -> None:
    """Take the step's samples on a copy of the frames, so that they leave the step untouched."""
    copy = Record(orbit.design.layout, "shared")
    frames = orbit.frames_of(copy)
    with repeat() as leave_if:
        target = orbit.next_sample
        delay = orbit.time_until(target)
        due = valid & orbit.running & (delay <= step) & resets.comes_before_tick(orbit, target)
        leave_if(~due.any())
        fraction = where(due, orbit.signed(delay) * expansions[0].inverse_unit, 0.0)
        for name in _FRAME_SCALES:
            getattr(copy, name).copy(getattr(orbit.record, name))
        for frame, expansion in zip(frames, expansions):
            orbit.put_state(frame, expansion.base.state_after(fraction)[0])
            expansion.write(fraction, frame.vectors)
            frame.renormalise(due)
        take_sample(orbit, frames, target, due)


def _strays(orbit: TracedOrbit, end: Vector, slope: Vector, length: Lanes) -> Flag:
    """Whether the field has left its series, as a function with a flat tail or a branch can."""
    if orbit.equations.is_polynomial:
        return everywhere(False)
    time = orbit.now + length
    field, amplitude = orbit.right_sides(orbit.frames[0], end, time), orbit.record.amplitude.read()
    defects = [
        (f - s) * length / maximum(abs(x), a) for f, s, x, a in zip(field, slope, end, amplitude)
    ]
    allowed = maximum(200.0 * orbit.control("tolerance"), 1e-11)
    if orbit.design.system.formulas_use_time:  # A late time has fewer digits.
        allowed += 1e-14 * (abs(time) + abs(orbit.control("origin"))) / length
    limit, square = variables([allowed]), dot(defects, defects)
    with when((square > allowed * allowed).any(), rare=True):
        noise = (rounding.noise_at(orbit, end, time, with_vector=False) * length).rounded
        limit.set(maximum(minimum(noise, _MOST_NOISE), allowed))
    return ~(square <= limit.get() * limit.get())


def _cut_step(
    orbit: TracedOrbit, bases: list[Expansion], fraction: Slots, natural: Lanes, valid: Flag
) -> tuple[list[Slots], Detection]:
    """Shorten the step on its polynomial until it passes no event, jump or narrow feature unseen.

    Returns the state of each frame at the step's end, and what the step ends on.
    """
    detector, unit = EventDetector(orbit), orbit.record.step.get()
    seen = detector.nothing_detected()
    if (tick := resets.next_tick(orbit)) is not None:
        fraction.set(minimum(orbit.time_until(tick) / unit, fraction.get()))
    starts, ends = [x.frame.state.read() for x in bases], [local(orbit.size) for _ in bases]
    before = detector.values_and_rates(starts, [x.first_slope for x in bases], orbit.now)
    with repeat() as leave_if:
        length = (fraction.get() * unit).rounded
        states, slopes = zip(*(base.state_after(fraction.get()) for base in bases))
        for end, state in zip(ends, states):
            end.write(state)
        after = detector.values_and_rates(states, slopes, orbit.now + length)
        strays = _strays(orbit, states[0], slopes[0], length)
        suspect = detector.suspects(before, after, length) | ~seen.stands
        leave_if(~(valid & (suspect | strays)).any())
        detector.judge(seen, before, after, length, natural, valid)
        seen.share.set(0.5, valid & strays & (length > detector.shortest(natural)))
        leave_if(~(~seen.stands).any())
        fraction.set(fraction.get() * seen.share.get(), ~seen.stands)
    return ends, seen


def _scan(
    scanner: Scanner,
    base: Expansion,
    end: Vector,
    length: Lanes,
    valid: Flag,
    last_time: Lanes,
    ends_within: Flag,
) -> None:
    """Scan to the end of the step, or where the orbit `ends_within` it, to its `last_time`."""
    if not scanner.is_active:
        return
    orbit, has_ended, reached = scanner.orbit, valid & ends_within, variables([*end, length])
    with when(has_ended.any(), rare=True):
        rest = orbit.time_until(last_time)
        reached.write([*base.state_after(orbit.signed(rest) / base.unit)[0], rest], has_ended)
    *state, covered = reached.read()
    fraction = orbit.signed(covered) / base.unit
    scanner.begin(orbit.record.state.read(), base.first_slope, valid)
    radians = integrator_of(orbit.design).radians_in_step(orbit, covered)
    scanner.follow(
        state, covered, radians, valid, lambda _: lambda x: base.state_after(x * fraction)
    )


@dataclass(frozen=True)
class Taylor(Adaptive):
    name = "taylor"
    first_step = 1e-3
    order: int = 0

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, order=taylor_order(math.log(settings.tolerance)))

    def check(self, system: System, settings: CommonSettings) -> None:
        if spline_calls.calls_in(equations_of(system).right_sides):
            raise InputError("run.integrator: taylor cannot pass the knots of a field; use dopri8")
        if found := corners(equations_of(system).right_sides):
            raise InputError(
                f"run.integrator: taylor needs smooth formulas, and {found[0]} has a corner "
                "under a root or a logarithm; use dopri8"
            )

    def radians_in_step(self, orbit: TracedOrbit, length: Lanes) -> float:
        return 1.5

    def step(self, orbit: TracedOrbit) -> None:
        """An orbit that ends keeps the start of its last step in its record. An extended run
        then takes the very same step again, and so has the same bits as a straight run."""
        record, running = orbit.record, orbit.running
        unit = record.step.get()
        expansions = [
            TangentExpansion(Expansion(orbit, frame, unit, self.order)) for frame in orbit.frames
        ]
        fraction = variables([_step_fraction(orbit, expansions[0])])
        natural, finite = (fraction.get() * unit).rounded, running & (fraction.get() > 0.0)
        ends, seen = _cut_step(orbit, [x.base for x in expansions], fraction, natural, finite)
        length = (fraction.get() * unit).rounded
        finite &= all_finite(x for end in ends for x in end.read())
        # The section comes before the samples, as one of its crossings may be the orbit's end.
        scanners = section.scanner(orbit), outputs.scanner(orbit)
        base, reached, stop = expansions[0].base, ends[0].read(), record.stop.get()
        _scan(scanners[0], base, reached, length, finite, stop, orbit.time_until(stop) < length)
        _observe_within(orbit, expansions, length, finite)
        running = orbit.running
        _scan(scanners[1], base, reached, length, finite, record.time.get(), ~running)
        accepted = running & finite
        for scanner in scanners:
            scanner.commit(accepted)
        for frame, expansion, end in zip(orbit.frames, expansions, ends):
            orbit.put_state(frame, end.read(), accepted)
            expansion.write(fraction.get(), frame.vectors, accepted)
        sizes = map(abs, ends[0].read())
        record.amplitude.write(map(maximum, sizes, record.amplitude.read()), accepted)
        record.elapsed.set(length - orbit.time_until(record.time.get()), accepted)
        record.anchor.set(record.time.get(), accepted)
        longest = minimum(orbit.control("max_step"), _MAX_SAMPLES_PER_STEP * orbit.control("span"))
        proposal = minimum(where(length < natural, natural, MAX_GROWTH * length), longest)
        record.step.set(where(finite, proposal, unit / 64), running)
        if orbit.design.looks_ahead:
            jumps.settle(orbit, seen, natural, accepted)
        renormalise(orbit, accepted)
        verdict.follow(orbit, accepted)
        recorder.after_step(orbit, record.state.read(), orbit.now, accepted)
        fail_on_underflow(orbit, running, finite)
