"""The deviation vector that the verdict follows, which must not depend on the units.

The indicators' vectors start orthonormal in the user's units, so their directions change with
those. But where a run follows a full set, any other vector is a fixed sum of them. The verdict then
follows the sum that starts in the natural direction: the one that `deviations = "auto"` would take
if each component were measured in its own size. With fewer vectors it follows the first.
"""

import numpy as np

from gpumap.kernels.design import Design, Fields
from gpumap.kernels.orbit import Orbit, Vector
from gpumap.trace.control import Flag, loop, when
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, dot, maximum, where
from gpumap.trace.memory import variables
from gpumap.trace.vector_math import exp, log

_SCALE, _SCALES_SUM = range(2)
"""The slots of `blend_scale`. The natural vector is exp(_SCALE) times the sum of the frame's scaled
vectors, each times its `blend`. `natural_shares` are the same factors for the unscaled vectors."""


def start(fields: Fields, shares: np.ndarray | None) -> None:
    """Without `shares`, the verdict follows the first vector."""
    if len(fields["blend"]):
        fields["natural_shares"][:] = np.eye(len(fields["blend"]), 1) if shares is None else shares
        fields["blend_scale"][_SCALES_SUM] = np.nan  # So the first step works the blend out.


def _renew_blend(orbit: Orbit, moved: Flag) -> None:
    frame, record = orbit.frames[0], orbit.record
    total = variables([frame.log_scale[0]])
    for j in frame.each(start=1):
        total.set(total.get() + frame.log_scale[j])
    rescaled = moved & ~total.get().equals(record.blend_scale[_SCALES_SUM])
    with when(rescaled.any(), rare=True):
        top = variables([frame.log_scale[0] - 700.0])
        for j in loop(0, frame.count):
            top.set(maximum(frame.log_scale[j] + log(abs(record.natural_shares[j])), top.get()))
        for j in loop(0, frame.count):
            share = record.natural_shares[j]
            gap = frame.log_scale[j] + log(abs(share)) - top.get()
            size = where(gap > float_format().pick(-300.0, -30.0), exp(maximum(gap, -300.0)), 0.0)
            record.blend.put(j, where(share < 0.0, -size, size), rescaled)
        record.blend_scale.write([top.get(), total.get()], rescaled)


def _blended(orbit: Orbit) -> Vector:
    frame, blend = orbit.frames[0], orbit.record.blend
    total = variables([0.0] * orbit.size)
    for i in frame.each():
        factor = variables([0.0 if frame.factored else blend[i]])
        for j in frame.each(start=i) if frame.factored else ():
            factor.set(factor.get() + blend[j] * frame.column(j)[i])
        total.write(a + factor.get() * b for a, b in zip(total.read(), frame.vector(i).read()))
    return total.read()


def squared_norm(orbit: Orbit, moved: Flag) -> tuple[Lanes, Lanes]:
    """With each component in its own size: the norm is exp(second) times the root of the first."""
    frame, record = orbit.frames[0], orbit.record
    if record.blend.size:
        _renew_blend(orbit, moved)
    vector = _blended(orbit) if record.blend.size else frame.vector(0).read()
    weighted = [a * b for a, b in zip(vector, record.growth_weights.read())]
    square = dot(weighted, weighted)
    if record.blend.size:
        return square, record.blend_scale[_SCALE]
    return square * frame.squares[0] if frame.factored else square, frame.log_scale[0]


def last_log_norm(design: Design, fields: Fields) -> np.ndarray:
    """The logarithm of its largest component, each in its own size, at the orbit's end."""
    count, log_scale = design.vectors, fields["log_scale"]
    shares = fields["natural_shares"] if len(fields["blend"]) else np.eye(count, 1)
    logs = log_scale + np.log(abs(shares))
    top = logs.max(axis=0)
    factors = np.sign(shares) * np.exp(logs - top)
    if "triangle" in fields:
        factors = sum(factors[:, None] * fields["triangle"].reshape(count, count, -1))
    vector = sum(factors[:, None] * fields["vectors"].reshape(count, design.size, -1))
    return np.asarray(top + np.log(abs(vector * fields["growth_weights"]).max(axis=0)))
