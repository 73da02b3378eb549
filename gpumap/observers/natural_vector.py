"""The deviation vector that the verdict follows, which must not depend on the units.

The indicators' vectors start orthonormal in the user's units, so their directions change with
those. But where a run follows a full set, any other vector is a fixed sum of them. The verdict then
follows the sum that starts in the natural direction: the one that `deviations = "auto"` would take
if each component were measured in its own size. With fewer vectors it follows the first.
"""

from typing import Any

import numpy as np

from gpumap.numerics.design import Design
from gpumap.numerics.frame import BLEND, BLEND_SCALE, TRIANGLE
from gpumap.numerics.orbit import TracedOrbit, Vector
from gpumap.numerics.record import HostRecord, Owner
from gpumap.trace.lanes import Lanes, dot
from gpumap.trace.memory import variables

WEIGHTS = Owner("verdict").field("weights", is_narrow=True)
"""One over each component's size, times a common factor."""


def start(record: HostRecord, shares: np.ndarray | None) -> None:
    """`shares` are for vectors at their start. Without them, the verdict follows the first."""
    if BLEND in record:
        shares = np.eye(len(record[BLEND]), 1) if shares is None else shares
        record[BLEND][:] = shares
        record[BLEND_SCALE][:] = record.log_scale[0]


def _blended(orbit: TracedOrbit) -> Vector:
    frame = orbit.frames[0]
    blend = orbit.record[BLEND]
    total = variables([0.0] * orbit.size)
    for i in frame.each():
        factor = variables([0.0 if frame.factored else blend[i]])
        for j in frame.each(start=i) if frame.factored else ():
            factor.set(factor.get() + blend[j] * frame.column(j)[i])
        total.write(a + factor.get() * b for a, b in zip(total.read(), frame.vector(i).read()))
    return total.read()


def squared_norm(orbit: TracedOrbit) -> tuple[Lanes, Lanes]:
    """Return the squared norm, with each component in its own size, and a logarithmic scale. The
    norm is exp(scale) times the root of the first."""
    frame = orbit.frames[0]
    record = orbit.record
    vector = _blended(orbit) if BLEND in record else frame.vector(0).read()
    weighted = [a * b for a, b in zip(vector, record[WEIGHTS].read())]
    square = dot(weighted, weighted)
    if BLEND in record:
        return square, record[BLEND_SCALE].get()
    return square * frame.squares[0] if frame.factored else square, frame.log_scale[0]


def last_vector(design: Design, record: HostRecord) -> tuple[np.ndarray, np.ndarray]:
    """Return it at the orbit's end, and the logarithm of a factor on that."""
    count = design.vectors
    factors: Any = np.eye(count, 1)
    top = record.log_scale[0]
    if BLEND in record:
        factors = record[BLEND]
        top = record[BLEND_SCALE][0]
    if TRIANGLE in record:
        factors = sum(factors[:, None] * record[TRIANGLE].reshape(count, count, -1))
    vector = sum(factors[:, None] * record.vectors.reshape(count, design.size, -1))
    return np.asarray(vector), top


def last_log_norm(
    design: Design, record: HostRecord, growth: np.ndarray | float = 1.0
) -> np.ndarray:
    """The logarithm of its largest component, each in its own size, at the orbit's end. The
    sizes count as larger by the factors `growth`."""
    vector, top = last_vector(design, record)
    return np.asarray(top + np.log(abs(vector * record[WEIGHTS] / growth).max(axis=0)))
