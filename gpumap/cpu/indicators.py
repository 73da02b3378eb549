"""The indicators' values at one sample. kernels/indicators.cuh is the CUDA twin."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

from gpumap.cpu import tile
from gpumap.cpu.frame import Frame
from gpumap.cpu.lanes import Lanes, dot, floor, maximum, minimum, sqrt, where
from gpumap.cpu.memory import variables
from gpumap.cpu.orbit import Orbit
from gpumap.cpu.svd import log_volume_by_svd
from gpumap.cpu.trace import Flag, Whole
from gpumap.cpu.vector_math import log
from gpumap.indicators import Indicator
from gpumap.numerics.coefficients import TINY


class Sample:
    """The methods named after indicators update their running sums in the lanes that are due."""

    def __init__(
        self, orbit: Orbit, frames: Sequence[Frame], flow: Sequence[Lanes], time: Lanes, due: Flag
    ) -> None:
        self.orbit, self.record, self.design = orbit, orbit.record, orbit.design
        self.frame, self.shadow = frames[0], frames[-1]
        self.flow, self.time, self.due = flow, time, due
        self.interval = time - self.record.time.get()
        self.inverse_time = 1.0 / time

    def values(self, indicator: Indicator) -> list[Lanes]:
        if indicator.family == "gali":
            return [self.log_gali(indicator.vectors)]
        value = getattr(self, indicator.name)()
        return value if isinstance(value, list) else [value]

    @cached_property
    def log_norm(self) -> Lanes:
        return self.frame.log_norm(0)

    def li(self) -> Lanes:
        return self.log_norm * self.inverse_time

    def lyapunov(self) -> list[Lanes]:
        return [total * self.inverse_time for total in self.frame.record.log_stretch.read()]

    def megno(self) -> Lanes:
        log_norm, log_integral, y, y_integral = self.record.megno_sums.read()
        half = 0.5 * self.interval
        log_integral += half * (log_norm + self.log_norm)
        new_y = 2.0 * (self.log_norm - log_integral * self.inverse_time)
        y_integral += half * (y + new_y)
        self.record.megno_sums.write([self.log_norm, log_integral, new_y, y_integral], self.due)
        return y_integral * self.inverse_time

    def _peak(self, name: str, square: Callable[[Whole], Lanes]) -> Lanes:
        """log10 of the largest norm so far, given this sample's squared norms."""
        fields, largest = self.frame.record, variables([0.0])
        for j in self.frame.each():
            largest.set(maximum(fields.weight[j] * square(j), largest.get()))
        value = (fields.log_top.get() + 0.5 * log(largest.get())) * (1 / math.log(10))
        return maximum(value, self.record.values[self.design.value_slots[name].start])

    def fli(self) -> Lanes:
        return self._peak("fli", self.frame.squares.__getitem__)

    def ofli(self) -> Lanes:
        speed = dot(self.flow, self.flow)
        inverse = where(speed > TINY, 1.0 / speed, 0.0)

        def orthogonal_square(j: Whole) -> Lanes:
            vector = self.frame.deviation(j)
            along = dot(vector, self.flow) * inverse
            rest = [x - along * f for x, f in zip(vector, self.flow)]
            return dot(rest, rest)

        return self._peak("ofli", orthogonal_square)

    def _log_volume(self, order: int, conserved: bool) -> Lanes:
        frame, total, squares = self.frame, variables([0.0]), variables([1.0])
        for j in frame.each(order):
            stretch = 0.0 if conserved else frame.record.log_stretch[j]
            total.set(total.get() + (stretch - frame.log_scale[j]))
            squares.set(squares.get() * frame.squares[j])
        return total.get() - 0.5 * log(squares.get())

    def log_gali(self, order: int) -> Lanes:
        if self.design.svd:
            return log_volume_by_svd(self.frame, order)
        return self._log_volume(order, self.design.volume_is_conserved(order))

    def sali(self) -> Lanes:
        """Its logarithm, from SALI = sin(a) * sqrt(2 / (1 + abs(cos(a)))), which cannot cancel."""
        cosine = abs(self.frame.column(1)[0]) / sqrt(self.frame.squares[1])
        return self._log_volume(2, conserved=False) - 0.5 * log(0.5 + 0.5 * cosine)

    def rli(self) -> Lanes:
        total, samples = self.record.rli_sums.read()
        total += abs(self.shadow.log_norm(0) - self.log_norm) * self.inverse_time
        self.record.rli_sums.write([total, samples + 1.0], self.due)
        return total / (samples + 1.0)

    def count_stretching(self) -> None:
        """Put the stretching numbers in their bins, and keep the sums that `sd` needs."""
        record, orbit, bins = self.record, self.orbit, self.design.bins
        first_row = self.design.layout["spectrum"].start
        for j in range(self.design.spectra):
            log_norm = self.frame.log_norm(j)
            stretching = (log_norm - record.ssn_log_norm[j]) / self.interval
            record.ssn_log_norm.put(j, log_norm, self.due)
            place = (stretching - orbit.control("ssn_low")) * orbit.control("ssn_density")
            inside = self.due & (place >= 0.0) & (place <= bins)
            row = minimum(floor(place), bins - 1.0) + first_row
            before = tile.gather(orbit, row + j * bins, inside)
            tile.scatter(orbit, row + j * bins, variables([before + 1.0]), inside)
            record.ssn_inside.put(j, record.ssn_inside[j] + 1.0, inside)
            record.ssn_outside.set(record.ssn_outside.get() + 1.0, self.due & ~inside)
            if self.design.spectra == 2:
                other = tile.gather(orbit, row + (1 - j) * bins, inside)
                record.sd_sums.put(j, record.sd_sums[j] + 2.0 * before + 1.0, inside)
                record.sd_sums.put(2, record.sd_sums[2] + other, inside)

    def ssn(self) -> list[Lanes]:
        return []

    def sd(self) -> Lanes:
        (first, second, cross), (a, b) = self.record.sd_sums.read(), self.record.ssn_inside.read()
        square = first / (a * a) + second / (b * b) - 2.0 * cross / (a * b)
        return sqrt(maximum(0.0, square) * self.orbit.control("ssn_density"))
