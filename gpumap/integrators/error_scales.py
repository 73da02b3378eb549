"""The size against which each component's error is measured.

It is the largest size that the component has had, so that a swing through zero costs no short
steps. But a component that has become far smaller than that, and changes little, is measured
against its present size. It then keeps its digits, and is right when it grows again. No scale falls
below what rounding leaves of the terms in the component's rate. None depends on the units.
"""

from typing import NamedTuple

import numpy as np

from gpumap.formula.evaluate import weighted_sum
from gpumap.formula.graph import Node
from gpumap.formula.kernel_traits import kernel_traits
from gpumap.numerics.design import Design
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostRecord, Owner, Record, Widths
from gpumap.numerics.report import Ended
from gpumap.numerics.rolled_loops import evaluate_in_loops
from gpumap.numerics.terms import sizes_of_terms
from gpumap.trace.control import Flag, everywhere, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, maximum, minimum, narrow, where
from gpumap.trace.memory import shared, variables
from gpumap.trace.tracer import current

SCALES = Owner("error").field("scales", is_narrow=True)
_MARKS = Owner("error").field("marks", is_narrow=True)
"""A scale is looked at again when its component has fallen well below this. It is the scale itself,
unless rounding holds that up."""
_MARGIN = 8.0
"""A small component's scale is this many times its size, or its change in one step."""
_SLACK = 8.0
"""A scale falls only once it is this many times too large, so that most steps need not look."""
_QUICKEST_FALL = 1 / 64
"""A scale keeps this share at each step. A component that starts from zero as a high power of the
time has no digits at first, whatever the step, and so gets time to grow."""
_LEAST_SHARE_OF_TERMS, _NOISE_IN_TOLERANCE = 0.02, 100.0
"""A scale is at least the first share of what the terms of the rate add in a step. At a tight
tolerance it is more, so that their rounding stays so many times below the tolerance."""
_LINKS = 5
"""Rounding in one rate is followed through so many further components. Beyond those, a slightly
shorter step makes it harmless."""
_SHORTEST_STEP = 2.0**-40
"""Below this share of dt, the scales are the largest sizes again. A force that sets in abruptly
leaves no digits to keep."""
_SHRUNK_VECTOR = -100.0
"""A vector whose logarithm has fallen below this shows that the orbit's end is stable."""


class Move(NamedTuple):
    """An attempt at a step."""

    start: Vector
    end: Vector
    step: Lanes
    accepted: Flag
    rejected: Flag
    """Marks the lanes whose error was too large."""


def fields(design: Design) -> Widths:
    may_fade = kernel_traits(design.system).has_fading_variables
    is_wanted = design.rules.keeps_small_digits and may_fade
    return dict.fromkeys((SCALES, _MARKS), design.size if is_wanted else 0)


def start(record: HostRecord) -> None:
    if SCALES in record:
        record[SCALES][:] = record[_MARKS][:] = record.amplitude


def of(orbit: TracedOrbit) -> Vector:
    record = orbit.record
    return record[SCALES if SCALES in record else Record.amplitude].read()


def _floors_in_loops(orbit: TracedOrbit, formulas: list[Node], share: Lanes, step: Lanes) -> Vector:
    """Written out, a network's couplings would make the kernel's code grow with its links."""
    equations, size = orbit.equations, orbit.size
    values = shared(size + len(equations.entries))
    floors, passed = shared(size), shared(size)
    inputs = orbit.inputs(orbit.record.state.read(), orbit.now, None)
    evaluate_in_loops([*formulas, *equations.entries], inputs, values)
    for i in loop(0, size):
        floors[i] = share * values[i]
    for _ in loop(0, _LINKS):
        sources = {"entry": values.part(size, len(equations.entries)), "rate": floors}
        evaluate_in_loops(equations.coupling_formulas, sources, passed)
        for i in loop(0, size):
            floors[i] = maximum(floors[i], narrow(0.5 * step) * passed[i])
    return floors.read()


def _floors(orbit: TracedOrbit, step: Lanes) -> Vector:
    """Return the least scales that rounding allows. That in a force reaches the velocity, and from
    there the position."""
    equations = orbit.equations
    formulas = sizes_of_terms(tuple(equations.right_sides), ("state", "time"))
    noise = _NOISE_IN_TOLERANCE * float_format().epsilon / orbit.controls.tolerance
    share = narrow(maximum(noise, _LEAST_SHARE_OF_TERMS) * step)
    if orbit.has_loops:
        return _floors_in_loops(orbit, formulas, share, step)
    values = orbit.evaluate([*formulas, *equations.entries], orbit.record.state.read(), orbit.now)
    entries = [abs(x) for x in values[orbit.size :]]
    floors = variables([share * size for size in values[: orbit.size]])
    for _ in loop(0, min(orbit.size - 1, _LINKS)):
        earlier = floors.read()
        for i, row in enumerate(equations.jacobian):
            couplings = [
                (abs(factor), earlier[j] if entry is None else entries[entry] * earlier[j])
                for j, factor, entry in row
                if j != i
            ]
            floors[i] = maximum(earlier[i], narrow(0.5 * step) * weighted_sum(couplings))
    return floors.read()


def follow(orbit: TracedOrbit, move: Move) -> None:
    """Renew the sizes after an attempt, which the record holds if it was accepted."""
    record = orbit.record
    amplitudes = [maximum(abs(x), size) for x, size in zip(move.end, record.amplitude.read())]
    record.amplitude.write(amplitudes, move.accepted)
    if SCALES not in record:
        return
    present = [_MARGIN * maximum(abs(x), abs(x - y)) for x, y in zip(move.end, move.start)]
    is_too_large = is_lowered = everywhere(False)
    for i, (own, amplitude) in enumerate(zip(present, amplitudes)):
        scale = record[SCALES][i]
        is_too_large |= (own > 0.0) & (_SLACK * own < record[_MARKS][i])
        is_lowered |= scale < record.amplitude[i]
        record[SCALES].put(i, minimum(maximum(own, scale), amplitude), move.accepted)
        record[_MARKS].put(i, minimum(maximum(own, record[_MARKS][i]), amplitude), move.accepted)
    falls = move.accepted & is_too_large & (move.step > _SHORTEST_STEP * orbit.controls.span)
    # The terms may have grown since, and their rounding may be why the step has failed.
    due = falls | (move.rejected & is_lowered)
    with when(due.any(), rare=True):
        current().forget()
        _renew(orbit, present, move.step, due, falls)


def _renew(orbit: TracedOrbit, present: Vector, step: Lanes, due: Flag, falls: Flag) -> None:
    """A component that leaves the range of normal numbers becomes zero. Subnormal ones are slow,
    and it has no digits left."""
    record = orbit.record
    least = float_format().pick(1e-300, 1e-30)
    for i, (own, floor) in enumerate(zip(present, _floors(orbit, step))):
        amplitude = record.amplitude[i]
        scale = record[SCALES][i]
        wanted = where(falls, maximum(own, _QUICKEST_FALL * scale), scale)
        is_held_up = ~(floor < wanted)
        wanted = where(floor < amplitude, maximum(floor, wanted), amplitude)
        has_vanished = falls & (wanted < least)
        is_zero = has_vanished | record.state[i].equals(0.0)
        scale = where(is_zero, amplitude, minimum(wanted, amplitude))
        record[SCALES].put(i, scale, due)
        record[_MARKS].put(i, where(is_held_up & ~is_zero, minimum(own, scale), scale), due)
        record.state.put(i, 0.0, has_vanished)


def relax(orbit: TracedOrbit, tried: Flag) -> None:
    """Give up the small scales of the orbits whose next step would be very short."""
    record = orbit.record
    if SCALES not in record:
        return
    shortest = _SHORTEST_STEP * orbit.controls.span
    is_short = tried & ~(record.step.get() > shortest)
    with when(is_short.any(), rare=True):
        is_lowered = everywhere(False)
        for scale, amplitude in zip(record[SCALES].read(), record.amplitude.read()):
            is_lowered |= scale < amplitude
        record[SCALES].copy(record.amplitude, is_short)
        record[_MARKS].copy(record.amplitude, is_short)
        record.step.set(shortest, is_short & is_lowered)


def has_underflown(orbits: Ended) -> np.ndarray:
    """Mark the orbits with components that have vanished, and would grow again if they had not."""
    record = orbits.record
    found = np.zeros(len(orbits.lost), bool)
    if SCALES not in record:
        return found
    is_zero = record.last_state == 0
    if not is_zero.any():
        return found
    first = orbits.first
    has_grown = record.amplitude > 2 * first.amplitude(orbits.controls.span)
    vanished = is_zero & ((first.state != 0) | has_grown)
    is_stable = (record.log_scale[:1] < _SHRUNK_VECTOR).any(axis=0)
    if len(chosen := np.flatnonzero(vanished.any(axis=0) & ~is_stable & ~orbits.lost)):
        own = vanished[:, chosen].T
        matrices = orbits.last(chosen).jacobian_matrix * own[:, :, None] * own[:, None, :]
        rates = np.linalg.eigvals(orbits.settings.direction * matrices)
        found[chosen] = rates.real.max(axis=1) > 1e-9 * abs(rates).max(axis=1)
    return found
