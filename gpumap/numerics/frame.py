"""An orbit's deviation vectors, kept within the range of floating point.

Where an indicator needs volumes, they are kept as Q R: an orthonormal frame, and a triangular
factor that the record calls TRIANGLE. See Benettin et al., Meccanica 15, 21 (1980).
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpumap.numerics.record import HostRecord, Owner, Record, RecordField, TracedRecord, Widths
from gpumap.trace.control import Flag, Whole, loop, repeat, when
from gpumap.trace.formats import FORMATS, float_format
from gpumap.trace.lanes import Lanes, dot, lanes, maximum, minimum, sqrt, where
from gpumap.trace.memory import Slots, local, variables
from gpumap.trace.operations import REAL
from gpumap.trace.vector_math import exp, log

TINY = 1e-300
_REORTHOGONALISE = 1e-4
"""Gram-Schmidt is repeated for a vector that keeps less than this share of its squared norm."""
_MAX_PASSES = 6
"""Two passes nearly always suffice. This limit only ends a vector that has no digits left."""
_STRETCH_RANGE = 1e-60
"""A product of R's diagonal is moved into its logarithm before it gets this far from 1."""

_OWN = Owner("frame")
TRIANGLE = _OWN.field("triangle", is_narrow=True, needs_mask=False)
LOG_STRETCH, STRETCH = _OWN.field("log_stretch"), _OWN.field("stretch", needs_mask=False)
WEIGHT, LOG_TOP = _OWN.field("weight", is_narrow=True), _OWN.field("log_top")
BLEND, BLEND_SCALE = _OWN.field("blend", is_narrow=True), _OWN.field("blend_scale")


class FrameFields(NamedTuple):
    """Where the record holds an orbit with its vectors."""

    state: RecordField
    vectors: RecordField
    log_scale: RecordField
    sides: RecordField
    turns: RecordField


OWN_FRAME = FrameFields(Record.state, Record.vectors, Record.log_scale, Record.sides, Record.turns)
SHADOW_FRAME = FrameFields(
    *(Owner("shadow").field(x, needs_mask=False) for x in FrameFields._fields)
)
"""A second, nearby orbit that takes the same steps. A feature asks for it by these fields."""
SCALE_FIELDS = (
    *(TRIANGLE, LOG_STRETCH, STRETCH, WEIGHT, LOG_TOP),
    *(x for own in (OWN_FRAME, SHADOW_FRAME) for x in (own.log_scale, own.sides, own.turns)),
)
"""All that a copy of the frames needs beside their states and vectors, to take a sample."""


def factor_fields(vectors: int) -> Widths:
    """Return the fields with which the vectors are kept as an orthonormal frame and their R factor.

    The diagonal of R may underflow, so it is also kept as exp(log_stretch) * stretch.
    """
    return {TRIANGLE: vectors * vectors, LOG_STRETCH: vectors, STRETCH: vectors}


def weight_fields(vectors: int) -> Widths:
    """Return the fields with which the vectors' norms can be compared despite their own scales.

    The weight is exp(2 * (log_scale - log_top)).
    """
    return {WEIGHT: vectors, LOG_TOP: 1}


def start_frame(record: HostRecord, vectors: np.ndarray) -> None:
    """`vectors` are orthonormal, with the axes (vector, component, orbit)."""
    record.vectors.reshape(len(vectors), vectors.shape[1], -1)[:] = vectors
    if WEIGHT in record:
        record[WEIGHT][:] = 1
    if TRIANGLE in record:
        record[TRIANGLE][:: len(vectors) + 1] = record[STRETCH][:] = 1


class Frame:
    """The state and the vectors of the orbit, or of its shadow.

    Vector j is exp(log_scale[j]) * vectors[j], or, when factored, exp(log_scale[j]) * the sum over
    i of triangle[j][i] * vectors[i].

    The verdict's vector is exp(blend_scale) * the sum of blend[j] * vector j without its scale.
    """

    def __init__(
        self,
        record: TracedRecord,
        size: int,
        fields: FrameFields,
        metric: Callable[[Slots], list[Lanes]] | None,
        magnifies: bool,
    ) -> None:
        self.record = record
        self.size = size
        self.metric = metric
        self.magnifies = magnifies
        """Whether a vector is kept whose square underflows."""
        self.state, self.vectors, self.log_scale, self.sides, self.turns = (
            record[field] for field in fields
        )
        self.count = self.log_scale.size
        is_own = fields is OWN_FRAME
        self.factored = is_own and TRIANGLE in record
        self.weighted = is_own and WEIGHT in record
        self.blended = is_own and BLEND in record
        self.headroom = float_format().pick(40, 24)
        """How many powers of two a squared norm may stray from 1."""
        self.squares = local(self.count)
        """The squared norm of each column, as `renormalise` left it."""

    def each(self, stop: Whole | None = None, start: Whole = 0) -> Iterable[Whole]:
        return loop(start, self.count if stop is None else stop, self.vectors.size <= 36)

    def dot(self, left: Sequence[Lanes], right: Sequence[Lanes]) -> Lanes:
        """Return the scalar product of two deviations, in the run's scales."""
        if self.metric is not None:
            left = [x * weight for x, weight in zip(left, self.metric(self.state))]
        return dot(left, right)

    def _square_of_column(self, j: Whole) -> Lanes:
        column = self.column(j).read()
        return dot(column, column) if self.factored else self.dot(column, column)

    def vector(self, j: Whole) -> Slots:
        return self.vectors.row(j, self.size)

    def column(self, j: Whole) -> Slots:
        """Return numbers with the norm of deviation vector j, without its scale: its column of
        R, or the vector itself."""
        return self.record[TRIANGLE].row(j, self.count) if self.factored else self.vector(j)

    def deviation(self, j: Whole) -> list[Lanes]:
        """Return deviation vector j, without its scale."""
        if not self.factored:
            return self.vector(j).read()
        total = variables([0.0] * self.size)
        for i in self.each(j + 1):
            share = self.column(j)[i]
            total.write(a + share * b for a, b in zip(total.read(), self.vector(i).read()))
        return total.read()

    def log_norm(self, j: Whole) -> Lanes:
        return self.log_scale[j] + 0.5 * log(self.squares[j])

    def log_stretch(self, j: Whole) -> Lanes:
        return self.record[LOG_STRETCH][j] + log(self.record[STRETCH][j])

    def log_volume(self, count: int | None = None) -> Lanes:
        """Return the logarithm of the volume that the first vectors of a factored frame span."""
        total = local(1, REAL)
        total.set(0.0)
        for j in self.each(count):
            total.set(total.get() + self.log_stretch(j))
        return total.get()

    def set_log_volume(self, value: Lanes, only: Flag) -> None:
        """Give the last direction the stretch with which all vectors span this volume."""
        last = self.count - 1
        self.record[LOG_STRETCH].put(last, value - self.log_volume(last), only)
        self.record[STRETCH].put(last, 1.0, only)

    def share_of_direction(self, i: Whole, moved: Sequence[Lanes]) -> Lanes:
        """Return the largest share that direction i of a factored frame has in any deviation
        vector, when it has `moved` so."""
        largest = variables([0.0])
        for j in loop(i, self.count):
            part = self.column(j)[i]
            largest.set(maximum(part * part / self._square_of_column(j), largest.get()))
        return sqrt(largest.get() * minimum(self.dot(moved, moved), 1.0))

    def renormalise(self, active: Flag) -> None:
        """Bring the vectors into range. Other lanes than the active ones keep their bits."""
        if not self.count:
            return
        if self.factored:
            if self.magnifies and self.count == 1:  # Several vectors share the scales of R.
                self._magnify(0, self.vector(0), active, is_stretch=True)
            self._factor(active)
        # The product of all squares stays in range.
        bound = 2.0 ** min(self.headroom, float_format().pick(800, 100) // self.count)
        first = self.squares[0] = self._square_of_column(0)
        largest, smallest = variables([first]), variables([first])
        for j in self.each() if self.factored else ():
            largest.set(maximum(self.record[STRETCH][j] * _STRETCH_RANGE, largest.get()))
            smallest.set(minimum(self.record[STRETCH][j] * (1 / _STRETCH_RANGE), smallest.get()))
        for j in self.each(start=1):
            square = self.squares[j] = self._square_of_column(j)
            largest.set(maximum(square, largest.get()))
            smallest.set(minimum(square, smallest.get()))
        stray = active & ((largest.get() > bound) | (smallest.get() < 1 / bound))
        with when(stray.any(), rare=True):
            self._rescale(stray)

    def _rescale(self, stray: Flag) -> None:
        """Bring each vector of these lanes to unit length, and add the factor to its logarithmic
        scale."""
        top = variables([float("-inf")])
        for j in loop(0, self.count):
            if self.magnifies:
                self._magnify(j, self.column(j), stray)
            column = self.column(j).read()
            square = where(stray, self._square_of_column(j), 1.0)
            inverse = 1.0 / sqrt(maximum(float_format().tiny, square))
            self.column(j).write(x * inverse for x in column)
            self.log_scale.put(j, self.log_scale[j] + 0.5 * log(square), stray)
            top.set(maximum(self.log_scale[j], top.get()))
            if self.blended:
                self.record[BLEND].put(j, self.record[BLEND][j] * (square * inverse), stray)
            if self.factored:
                self.record[LOG_STRETCH].put(j, self.log_stretch(j), stray)
                self.record[STRETCH].put(j, 1.0, stray)
        for j in self.each():
            self.squares.put(j, 1.0, stray & self.squares[j].is_finite)
        if self.weighted:
            self.record[LOG_TOP].set(top.get(), stray)
            for j in loop(0, self.count):
                gap = 2.0 * (self.log_scale[j] - top.get())
                self.record[WEIGHT].put(
                    j, exp(maximum(gap, float_format().pick(-600.0, -60.0))), stray
                )
        if self.blended:
            self._rescale_blend(stray)

    def _magnify(self, j: Whole, numbers: Slots, only: Flag, is_stretch: bool = False) -> None:
        """Enlarge these numbers of vector j where a tiny derivative has left them too small to
        be squared."""
        square = dot(numbers.read(), numbers.read())
        is_tiny = only & (square < float_format().pick(1e-160, 1e-20))
        with when(is_tiny.any(), rare=True):
            size = reduce(maximum, map(abs, numbers.read()), lanes(float_format().tiny))
            numbers.write([x / size for x in numbers.read()], is_tiny)
            self.log_scale.put(j, self.log_scale[j] + log(size), is_tiny)
            if is_stretch:
                self.record[LOG_STRETCH].put(j, self.record[LOG_STRETCH][j] + log(size), is_tiny)
            if self.blended and self.count == 1:
                self.record[BLEND_SCALE].set(self.record[BLEND_SCALE].get() + log(size), is_tiny)
            elif self.blended:
                self.record[BLEND].put(j, self.record[BLEND][j] * size, is_tiny)
            if self.weighted and is_stretch:
                self.record[LOG_TOP].set(self.log_scale[j], is_tiny)

    def _rescale_blend(self, stray: Flag) -> None:
        blend = self.record[BLEND]
        largest = variables([float_format().tiny])
        for j in self.each():
            largest.set(maximum(abs(blend[j]), largest.get()))
        inverse = 1.0 / largest.get()
        least = float_format().pick(1e-130, 1e-13)
        for j in self.each():  # A tiny share would soon give subnormal numbers, which are slow.
            share = (blend[j] * inverse).rounded
            blend.put(j, where(abs(share) < least, 0.0, share), stray)
        self.record[BLEND_SCALE].set(self.record[BLEND_SCALE].get() + log(largest.get()), stray)

    def _factor(self, active: Flag) -> None:
        """Orthonormalise the vectors by modified Gram-Schmidt, and multiply the new R into the
        old."""
        factors = local(self.count * self.count)
        for j in self.each():
            shares = factors.row(j, self.count)
            length = sqrt(where(active, self._orthogonalise(j, shares, active), 1.0))
            inverse = 1.0 / maximum(float_format().tiny, length)
            self.vector(j).write(x * inverse for x in self.vector(j).read())
            shares[j] = length
            self.record[STRETCH][j] *= length
        for j in self.each():
            for i in self.each(j + 1):
                total = local(1, self.record[TRIANGLE].traced.kind)
                total.set(0.0)
                for k in self.each(j + 1, start=i):
                    total.set(total.get() + factors[k * self.count + i] * self.column(j)[k])
                # Subnormal numbers are slow, and far too small to matter here.
                least = FORMATS[total.traced.kind].pick(1e-140, 1e-18)
                self.column(j).put(i, where(abs(total.get()) < least, 0.0, total.get()), active)

    def _orthogonalise(self, j: Whole, shares: Slots, active: Flag) -> Lanes:
        """Remove the earlier vectors from vector j, and return its squared norm."""
        vector = variables(self.vector(j).read())
        square = variables([self.dot(vector.read(), vector.read())])
        if isinstance(j, int) and j == 0:
            return square.get()
        for i in self.each(j):
            shares[i] = 0.0
        passes = variables([where(active, float(_MAX_PASSES), 0.0)])
        with repeat() as leave_if:
            working = passes.get() > 0.0
            for i in self.each(j):
                earlier = self.vector(i).read()
                share = self.dot(earlier, vector.read())
                vector.write((a - share * b for a, b in zip(vector.read(), earlier)), working)
                shares.put(i, shares[i] + share, working)
            remaining = self.dot(vector.read(), vector.read())
            cancelled = working & (remaining < _REORTHOGONALISE * square.get())
            square.set(remaining, working)
            passes.set(where(cancelled, passes.get() - 1.0, 0.0))
            leave_if(~(passes.get() > 0.0).any())
        self.vector(j).write(vector.read())
        return square.get()
