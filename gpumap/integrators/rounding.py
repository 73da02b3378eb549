"""Keeps step control from chasing rounding noise.

A time of 2.4e6, or a coordinate near a singularity that lies away from the origin, has few digits
left for what the right sides depend on. The error estimate then holds noise that shrinks only in
proportion to the step, and steps become hundreds of times too short for no gain. So after a
rejected step the noise is measured, and no step is asked to err by less.
"""

import math

from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import Owner
from gpumap.status import Cause, Status
from gpumap.trace.control import Flag, when
from gpumap.trace.formats import FORMATS, float_format
from gpumap.trace.lanes import Lanes, dot, maximum, minimum, sqrt, where
from gpumap.trace.memory import Slots, shared
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import current

_NOISE_IN_ESTIMATE = 8.0
"""What an error estimate makes of the noise of its stages. With this, DOPRI8 and Bulirsch-Stoer
take as many steps on a driven oscillator from t = 2.46e6 as from 0."""
_MEMORY = 0.7
"""The share of the noise that lasts to the next step. A wave's noise passes zero with its slope."""
_NUDGE = 16.0
"""The state is nudged by this many units of its last digit. A nudge of one might be lost in the
formulas' own rounding."""
_DOUBTFUL_NOISE, _BLIND_NOISE = 1e-6, 1e-3
"""A step with only six digits left puts its orbit in doubt, and one with three fails it."""
_MOST_SINGLE_NOISE = 1e-4
"""In float32 every close approach is noisy, and many short steps average the noise out. Allowing
more made orbits of the `three-body` preset fail that double precision follows to their end."""
NOISE = Owner("rounding").field("noise")
"""The error that rounding fakes in each unit of time, or 0 where that does not matter."""


def tolerance_of(orbit: TracedOrbit, step: Lanes) -> Lanes:
    allowed = orbit.record[NOISE].get() * step
    if float_format().pick(False, True):
        allowed = minimum(allowed, _MOST_SINGLE_NOISE)
    return maximum(allowed, orbit.controls.tolerance)


def _nudged(orbit: TracedOrbit, state: Vector, time: Lanes) -> tuple[Vector, Lanes]:
    """The nudges are unequal, or they would cancel in the distance between two nearby points."""
    share, clock = _NUDGE * float_format().epsilon, abs(orbit.controls.origin) + abs(time)
    beside = [x + x * (share * math.cos(i + 0.5)) for i, x in enumerate(state)]
    return beside, time + clock * (_NUDGE * FORMATS[REAL].epsilon)


def _stage(orbit: TracedOrbit, state: Vector, time: Lanes) -> tuple[Vector, Vector | Slots]:
    """A model in loops leaves its entries in memory, as a network has one for each link."""
    frame, size, count = orbit.frames[0], orbit.size, len(orbit.vector_entries)
    if not orbit.has_loops:
        return orbit.stage(frame, state, time)
    given, found = shared(size), shared(size + count)
    given.write(state)
    orbit.stage_into(found, frame, given, time)
    return found.part(0, size).read(), found.part(size, count)


def noise_at(orbit: TracedOrbit, state: Vector, time: Lanes, with_vector: bool) -> Lanes:
    """The error that rounding fakes in each unit of time, as a share of the state's or the first
    vector's size."""
    frame = orbit.frames[0]
    sizes = orbit.record.amplitude.read()
    sides, entries = _stage(orbit, state, time)
    other_sides, other_entries = _stage(orbit, *_nudged(orbit, state, time))
    gaps = [(a.rounded - b.rounded) / size for a, b, size in zip(sides, other_sides, sizes)]
    square = dot(gaps, gaps)
    if with_vector:
        vector = frame.vector(0).read()
        slopes = (orbit.tangent(x, vector) for x in (entries, other_entries))
        gaps = [a.rounded - b.rounded for a, b in zip(*slopes)]
        share = frame.dot(gaps, gaps) / frame.dot(vector, vector)
        square = maximum(share * orbit.equations.vector_slack**-2, square)
    return sqrt(square) * (_NOISE_IN_ESTIMATE / _NUDGE)


def measure(orbit: TracedOrbit, step: Lanes, tried: Flag, rejected: Flag) -> None:
    """Renew the noise for each unit of time, where a step failed or where the noise rules."""
    record = orbit.record
    due = rejected | (tried & (record[NOISE].get() > 0.0))
    with when(due.any(), rare=True):
        current().forget()
        noise = noise_at(orbit, record.state.read(), orbit.now, orbit.frames[0].count > 0)
        noise = maximum(noise, _MEMORY * record[NOISE].get())
        error = (noise * step).rounded
        rules = error.is_finite & (error > 0.1 * orbit.controls.tolerance)
        record[NOISE].set(where(rules, noise, 0.0), due)
        if float_format().pick(True, False):
            has_stood = due & ~rejected & rules & (error > orbit.controls.tolerance)
            record.doubt.set(float(Cause.ROUNDING), has_stood & (error > _DOUBTFUL_NOISE))
            # With no digit left, a step could leap over the singularity itself.
            is_blind = has_stood & orbit.running & (error > _BLIND_NOISE)
            orbit.end(is_blind, Status.FAILED, Cause.SINGULARITY)
