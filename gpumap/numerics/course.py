"""What a smooth quantity can do within a step, given its values and rates at both ends.

The tangents at the ends bound it in between, if it is convex or concave. The mismatch between the
rates and the change widens that bound for a quantity that is neither.
"""

from collections.abc import Sequence
from typing import NamedTuple

from gpumap.formula.narrow_features import PEAK, POLE, STRIDE, TAIL, TURN, NarrowFeature
from gpumap.trace.control import Flag
from gpumap.trace.lanes import Lanes, maximum, minimum, sqrt, where

_TANGENT_REACH = 0.6
"""Each end's tangent is followed for this share of the step. Together they cover it, with some
overlap."""
_TAIL_END, _MOST_E_FOLDS, _MOST_RADIANS, _DEEPEST_DIP = 40.0, 8.0, 2.0, 0.25
"""An exponent beyond the first is flat to double precision. In one step an exponent may change
by the second, a phase by the third, and a divisor may fall to the last share of its values at
the ends. The tests of narrow features hold the pulses and hills that these must catch."""


class Course(NamedTuple):
    """A quantity at the ends of a step, and its rates there times the step."""

    start: Lanes
    start_slope: Lanes
    end: Lanes
    end_slope: Lanes

    @staticmethod
    def between(before: Sequence[Lanes], after: Sequence[Lanes], step: Lanes) -> list["Course"]:
        """Both lists hold each quantity followed by its rate. The step is signed."""
        step = step.rounded
        pairs = zip(before[::2], before[1::2], after[::2], after[1::2])
        return [Course(a, (step * da).rounded, b, (step * db).rounded) for a, da, b, db in pairs]

    def times(self, factor: Lanes | float) -> "Course":
        return Course(*((factor * x).rounded for x in self))

    def less(self, level: Lanes) -> "Course":
        return self._replace(start=self.start - level, end=self.end - level)

    @property
    def mismatch(self) -> Lanes:
        return abs(0.5 * (self.start_slope + self.end_slope) - (self.end - self.start))

    @property
    def _tangents(self) -> tuple[Lanes, Lanes]:
        return (
            self.start + _TANGENT_REACH * self.start_slope,
            self.end - _TANGENT_REACH * self.end_slope,
        )

    @property
    def lowest(self) -> Lanes:
        return minimum(minimum(*self._tangents) - self.mismatch, minimum(self.start, self.end))

    @property
    def highest(self) -> Lanes:
        return maximum(maximum(*self._tangents) + self.mismatch, maximum(self.start, self.end))

    @property
    def is_monotonic(self) -> Flag:
        change = self.end - self.start
        sign = where(change < 0.0, -1.0, 1.0)
        agree = (sign * self.start_slope >= 0.0) & (sign * self.end_slope >= 0.0)
        return agree & (self.mismatch <= 0.25 * abs(change))

    @property
    def root(self) -> Lanes:
        """Estimate the share of the step at which it is zero, by cubic interpolation of the
        inverse function.

        After a flat start that would fall short again and again, as it does near the top of a
        ball's flight. The parabola with the start's slope serves there.
        """
        fall = self.start - self.end
        linear = self.start / fall
        early, late = (
            minimum(fall / abs(x), 3.0) - 1.0 for x in (self.start_slope, self.end_slope)
        )
        cubic = linear + linear * (1.0 - linear) * (early * (1.0 - linear) - late * linear)
        slope = abs(self.start_slope / fall)
        parabola = 2.0 * linear / (slope + sqrt(slope * slope + 4.0 * (1.0 - slope) * linear))
        return where((slope < 0.2) & (linear > 0.0), parabola, cubic)


def hides(
    feature: NarrowFeature,
    course: Course,
    most_e_folds: float = _MOST_E_FOLDS,
    deepest_dip: float = _DEEPEST_DIP,
) -> Flag:
    """Whether a narrow feature may lie unseen between the ends.

    The usual limits only make sure that an error estimate sees the feature.
    """
    if feature.kind == TAIL:
        span = minimum(course.highest, _TAIL_END) - maximum(course.lowest, -_TAIL_END)
        return span > most_e_folds
    if feature.kind == TURN:
        return maximum(abs(course.start_slope), abs(course.end_slope)) > _MOST_RADIANS
    if feature.kind == STRIDE:
        return maximum(abs(course.start_slope), abs(course.end_slope)) > 1.0
    if feature.kind == PEAK:
        ends = maximum(abs(course.start), abs(course.end))
        return maximum(course.highest, -course.lowest) > (1 + 4 / feature.power) * ends
    negative = course.start < 0.0
    nearest = where(negative, -course.highest, course.lowest)
    dips = nearest < deepest_dip * minimum(abs(course.start), abs(course.end))
    # A simple pole shows from afar, and may be a removable one.
    return dips if feature.kind == POLE else dips & (where(negative, -course.end, course.end) > 0.0)
