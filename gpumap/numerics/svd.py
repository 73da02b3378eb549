"""Singular values by the one-sided Jacobi method. See Hestenes, J. SIAM 6, 51 (1958).

Each pair of vectors a, b is turned by the angle with tan(2 angle) = 2 a.b / (b.b - a.a), which
makes it orthogonal. Once all pairs are, the vectors' norms are the singular values.
"""

from collections.abc import Callable

from gpumap.numerics.frame import Frame
from gpumap.trace.control import Counter, Whole, loop, repeat
from gpumap.trace.formats import float_format
from gpumap.trace.lanes import Lanes, sqrt, where
from gpumap.trace.memory import Slots, shared, variables

_MAX_SWEEPS = 30
"""The method converges quadratically, so this only ends a lane that holds NaN."""


def squared_singular_values(frame: Frame, order: int, factor: Callable[[Whole], Lanes]) -> Slots:
    """Return those of the first `order` deviation vectors. Each vector counts without its
    logarithmic scale, and times its factor."""
    size = frame.size
    matrix = shared(order * size)
    for j in frame.each(order):
        own = factor(j)
        matrix.row(j, size).write(x * own for x in frame.deviation(j))
    sweeps = Counter(0)
    with repeat() as leave_if:
        rotated = variables([0.0])
        for j in loop(1, order):
            for i in loop(0, j):
                left, right = matrix.row(i, size), matrix.row(j, size)
                a = left.read()
                b = right.read()
                aa, bb, ab = frame.dot(a, a), frame.dot(b, b), frame.dot(a, b)
                oblique = ab * ab > float_format().pick(1e-28, 1e-12) * aa * bb
                cotangent = (bb - aa) / (2.0 * ab)
                tangent = where(cotangent < 0.0, -1.0, 1.0) / (
                    abs(cotangent) + sqrt(1.0 + cotangent * cotangent)
                )
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                left.write((cosine * (x - tangent * y) for x, y in zip(a, b)), oblique)
                right.write((cosine * (y + tangent * x) for x, y in zip(a, b)), oblique)
                rotated.set(1.0, oblique)
        sweeps.set(sweeps.get() + 1)
        leave_if(~(rotated.get() > 0.0).any() | (sweeps.get() >= _MAX_SWEEPS))
    squares = shared(order)
    for j in loop(0, order):
        row = matrix.row(j, size).read()
        squares[j] = frame.dot(row, row)
    return squares
