"""Finds the vectors that have grown by numerical errors, as if their orbits were chaotic.

On a regular orbit, a deviation in a conserved quantity changes the frequencies, and so makes the
vector grow in proportion to t. If errors keep turning a share of the grown vector into such a
deviation, that growth feeds itself. It takes a place where many digits are lost: a saddle that the
orbit passes within rounding, or a near collision.
"""

import math
from enum import IntEnum
from functools import reduce
from typing import ClassVar

import numpy as np

from gpumap.formula.system import Cells
from gpumap.numerics.design import Design
from gpumap.numerics.deviations import scales_of
from gpumap.numerics.invariant_values import invariant_values
from gpumap.numerics.orbit import TracedOrbit
from gpumap.numerics.record import HostRecord, Owner, Widths
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.snapshot import snapshot
from gpumap.observers import natural_vector
from gpumap.status import Cause
from gpumap.trace.control import Flag
from gpumap.trace.formats import FORMATS
from gpumap.trace.lanes import maximum, minimum, where

_SLOW = 3.0
"""An orbit that misses a separatrix by the tolerance slows to about the root of that. It counts as
having started on it if its speed falls below this many times that share."""
_LEAST_SLOW, _MOST_SLOW = 1e-6, (1e-4, 1e-3)
"""The limits of that share. The upper one is for double and for single precision."""
_SEED = 1e-30
_SLOW_PASSAGE, _RADIANS_IN_E_FOLD = 1e-3, 10.0
"""A passage is slow below this share of the speed. Its way in and out lasts up to so many time
scales for each e-fold by which the speed falls."""
_LEAST_SHEAR = 0.1
"""A false deviation of the energy counts if it explains this share of the vector."""
_LEAST_EXCESS = 100.0
"""It must also be this many times the most that the first vector could have had."""


class _Speed(IntEnum):
    """The slots of SPEEDS. Each component counts in its own size."""

    TOP = 0
    LEAST = 1
    """The least share of the TOP before it that the speed has had."""
    REVIVAL = 2
    """The most that this share has been, in units of the LEAST before it."""


SPEEDS = Owner("verdict").field("speeds")


def fields(design: Design) -> Widths:
    system = design.system
    has_saddles = not (system.is_map or system.formulas_use_time or system.resets)
    is_wanted = design.rules.tells_growth_from_chaos and design.is_adaptive and system.size > 2
    return {SPEEDS: len(_Speed) * (is_wanted and has_saddles and not system.is_mechanical)}


def start(record: HostRecord) -> None:
    if SPEEDS in record:
        record[SPEEDS][[_Speed.LEAST, _Speed.REVIVAL]] = 1


def note_speed(orbit: TracedOrbit, due: Flag) -> None:
    """A population counts in its present size, as it passes a saddle with all its digits."""
    record = orbit.record
    if SPEEDS not in record:
        return
    state = record.state.read()
    changes = orbit.right_sides(orbit.frames[0], state, orbit.now)
    sizes = record.amplitude.read()
    for found in invariant_values(orbit.design.system.without_data):
        if len(found.members) == 1:
            (index,) = found.members
            sizes[index] = where(state[index].equals(0.0), sizes[index], abs(state[index]))
    speed = reduce(maximum, (abs(change) / size for change, size in zip(changes, sizes)))
    top, least, revival = record[SPEEDS].read()
    top = maximum(speed, top)
    share = where(top > 0.0, speed / top, 1.0)
    revival = where(share > revival * least, share / least, revival)
    record[SPEEDS].write([top, minimum(share, least), revival], due)


def is_mostly_at_saddle(record: HostRecord, radians: np.ndarray) -> np.ndarray | bool:
    """Mark the orbits so short that one slow passage, even an unfinished one, is most of them."""
    if SPEEDS not in record:
        return False
    least = record[SPEEDS][_Speed.LEAST]
    return np.asarray((least < _SLOW_PASSAGE) & (radians < -_RADIANS_IN_E_FOLD * np.log(least)))


def _has_passed_saddle(orbits: Ended) -> np.ndarray | bool:
    if SPEEDS not in orbits.record:
        return False
    most_slow = FORMATS[orbits.design.precision].pick(*_MOST_SLOW)
    share = np.clip(_SLOW * math.sqrt(orbits.settings.tolerance), _LEAST_SLOW, most_slow)
    # A start far below its own size keeps its digits, and those choose the way on.
    first = orbits.first
    is_seed = (first.state != 0) & (abs(first.state) < _SEED * first.sizes(orbits.settings.span))
    return np.asarray((share * orbits.record[SPEEDS][_Speed.REVIVAL] > 1) & ~is_seed.any(axis=0))


def _has_false_shear(orbits: Ended, time: np.ndarray) -> np.ndarray | bool:
    """A true vector keeps its deviation of the energy, which is then nothing beside its length.

    A neighbour whose energy differs by some share falls behind by about that share of the time. So
    the length is measured as such a lag, which a close passage at the end does not inflate.
    """
    design, record, first = orbits.design, orbits.record, orbits.first
    # A reset may change the energy, and with it the vector's deviation of the energy.
    keeps_energy = design.system.conserves_energy and not design.system.resets
    if not (keeps_energy and design.is_adaptive) or first.knows_scales:
        return False
    # The vectors belong to this state, which may lie a step before the last one.
    there = snapshot(design.system, Cells(record.state, orbits.parameters))
    vector, log_scale = natural_vector.last_vector(design, record)
    sizes = first.sizes(orbits.settings.span)
    change = abs((there.gradient * vector).sum(axis=0))
    scales = scales_of(design, orbits.controls, first)
    most_at_start = _LEAST_EXCESS * abs(first.gradient * scales).sum(axis=0)
    is_false = (np.log(change / most_at_start) + log_scale > 0) & (time == record.time[0])
    lag = abs(vector / sizes).max(axis=0) / abs(there.right_sides / sizes).max(axis=0)
    share = change / abs(first.gradient * sizes).sum(axis=0)
    return np.asarray(is_false & (share * time > _LEAST_SHEAR * lag))


def causes(orbits: Ended, time: np.ndarray) -> np.ndarray:
    """Return why each orbit's growth proves no chaos, or 0. It has had its vectors for this
    `time`."""
    others = np.where(_has_false_shear(orbits, time), Cause.VECTOR_ERROR, Cause.NONE)
    return np.where(_has_passed_saddle(orbits), Cause.SEPARATRIX, others)


class FalseGrowthReport(Report):
    remedies: ClassVar = {
        Cause.SEPARATRIX: (
            "passed a saddle so closely that rounding chose the way on, so [it is|they are] "
            "undecided and [its|their] indicators are false; move the grid off the separatrix"
        ),
        Cause.DEPARTED: (
            "[is|are] undecided, as [it has|they have] flown far off and never turned back; end "
            "such orbits with model.escape"
        ),
        Cause.VECTOR_ERROR: (
            "[is|are] undecided, as errors in the deviation vector can explain its growth, and "
            "with it the indicators; if orbits nearly collide, soften or regularise the force or "
            "end them with model.events, and otherwise lower run.tolerance in double precision"
        ),
    }
