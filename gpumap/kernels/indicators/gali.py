"""The generalised alignment index: the volume of the first k unit vectors."""

from __future__ import annotations

import numpy as np

from gpumap.kernels.design import Design, Fields, Widths
from gpumap.kernels.frame import Frame, factor_fields
from gpumap.kernels.indicators.base import Indicator, Sample
from gpumap.trace.control import Counter, loop, repeat
from gpumap.trace.lanes import Lanes, dot, sqrt, where
from gpumap.trace.memory import shared, variables
from gpumap.trace.vector_math import log

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MAX_SWEEPS = 30


def log_volume(frame: Frame, order: int, conserved: bool = False) -> Lanes:
    total, squares = variables([0.0]), variables([1.0])
    for j in frame.each(order):
        stretch = 0.0 if conserved else frame.record.log_stretch[j]
        total.set(total.get() + (stretch - frame.log_scale[j]))
        squares.set(squares.get() * frame.squares[j])
    return total.get() - 0.5 * log(squares.get())


def _log_volume_by_svd(frame: Frame, order: int) -> Lanes:
    """The paper's way: the product of the singular values, here by one-sided Jacobi rotations."""
    size = frame.size
    matrix = shared(order * size)
    for j in frame.each(order):
        inverse = 1.0 / sqrt(frame.squares[j])
        matrix.row(j, size).write(x * inverse for x in frame.deviation(j))
    sweeps = Counter(0)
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
        sweeps.set(sweeps.get() + 1)
        leave_if(~(rotated.get() > 0.0).any() | (sweeps.get() >= _MAX_SWEEPS))
    total = variables([0.0])
    for j in loop(0, order):
        row = matrix.row(j, size).read()
        total.set(total.get() + 0.5 * log(dot(row, row)))
    return total.get()


class Gali(Indicator):
    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [
            cls(
                f"gali{order}",
                "GALI" + str(order).translate(_SUBSCRIPTS),
                order,
                saturation=1e-16,
                threshold=f"t^-{max(2 * order - size, 1)}",
                decays=True,
                logarithmic=True,
            )
            for order in range(2, size + 1)
        ]

    def _is_conserved(self, design: Design) -> bool:
        """Whether Liouville's theorem gives the volume from the vectors' norms alone."""
        return design.system.is_hamiltonian and self.vectors == design.size

    def fields(self, design: Design) -> Widths:
        return {} if design.svd or self._is_conserved(design) else factor_fields(design.vectors)

    def update(self, sample: Sample) -> list[Lanes]:
        if sample.design.svd:
            return [_log_volume_by_svd(sample.frame, self.vectors)]
        return [log_volume(sample.frame, self.vectors, self._is_conserved(sample.design))]

    def laws(self, size: int, times: np.ndarray, curves: Fields, rate: float | None) -> Fields:
        if rate and "lyapunov" in curves:
            exponents = np.sort(curves["lyapunov"][:, -1])[::-1][: self.vectors]
            decay = float((exponents[0] - exponents).sum())
            return {f"chaotic: exp(-{decay:.3g} t)": np.exp(-decay * times)}
        power = max(2 * self.vectors - size, 0)  # on a torus of full dimension
        # The law leaves a factor open, which is taken from the curve's second half.
        late = slice(len(times) // 2, None)
        law = times ** -float(power)
        label = f"regular: t^-{power}" if power else "regular: constant"
        return {label: law * np.median(curves[self.name][late] / law[late])}
