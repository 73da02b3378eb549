"""GALI as the paper computes it: the product of the singular values of the unit vectors."""

from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes, dot, sqrt, where
from gpumap.cpu.memory import shared, variables
from gpumap.cpu.trace import Counters, loop, repeat
from gpumap.cpu.vector_math import log

_MAX_SWEEPS = 30


def log_volume_by_svd(frame: Frame, order: int) -> Lanes:
    """One-sided Jacobi: rotate pairs until all are orthogonal; their norms are then the values."""
    size = frame.size
    matrix = shared(order * size)
    for j in frame.each(order):
        inverse = 1.0 / sqrt(frame.squares[j])
        matrix.row(j, size).write(x * inverse for x in frame.deviation(j))
    sweeps = Counters(1, 0)
    with repeat() as leave_if:
        rotated = variables([0.0])
        for j in loop(1, order):
            for i in loop(0, j):
                left, right = matrix.row(i, size), matrix.row(j, size)
                a, b = left.read(), right.read()
                aa, bb, ab = dot(a, a), dot(b, b), dot(a, b)
                oblique = ab * ab > 1e-28 * aa * bb
                cotangent = (bb - aa) / (2.0 * ab)
                tangent = where(cotangent < 0.0, -1.0, 1.0) / (
                    abs(cotangent) + sqrt(1.0 + cotangent * cotangent)
                )
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                left.write((cosine * (x - tangent * y) for x, y in zip(a, b)), oblique)
                right.write((cosine * (y + tangent * x) for x, y in zip(a, b)), oblique)
                rotated.set(1.0, oblique)
        sweeps[0] = sweeps[0] + 1
        leave_if(~(rotated.get() > 0.0).any() | (sweeps[0] >= _MAX_SWEEPS))
    total = variables([0.0])
    for j in loop(0, order):
        row = matrix.row(j, size).read()
        total.set(total.get() + 0.5 * log(dot(row, row)))
    return total.get()
