"""The generalised alignment index, GALI_k = |u1 ^ ... ^ uk|: the volume of k unit vectors.

See Skokos, Bountis and Antonopoulos, Physica D 231, 30 (2007). The volume is the product of the
diagonal of the vectors' QR factor R, each over its vector's norm.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.frame import LOG_STRETCH, STRETCH, Frame, factor_fields
from gpumap.numerics.record import Widths
from gpumap.numerics.sample import Sample
from gpumap.numerics.svd import squared_singular_values
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import Setting, one_of
from gpumap.trace.control import Flag, Whole, loop
from gpumap.trace.lanes import Lanes, narrow, sqrt
from gpumap.trace.memory import local, variables
from gpumap.trace.operations import REAL
from gpumap.trace.vector_math import ROUGH_LOG_ERROR, log, rough_log
from gpumap.wording import subscripted

METHOD = Setting[str](
    "gali_method",
    one_of(("qr", "svd")),
    'How GALI is computed: `"qr"` or [`"svd"`](indicators.md#range-and-digits).',
    "qr",
    flag="NAME",
    always_stored=True,
)


def log_volume(
    frame: Frame, order: int, conserved: bool, logarithm: Callable[[Lanes], Lanes]
) -> Lanes:
    """Return ln(GALI). A `conserved` volume is 1, so that only the vectors' norms count."""
    total = local(1, REAL)
    squares = variables([frame.squares[0]])

    def log_share(j: Whole) -> Lanes:
        if conserved:
            return -frame.log_scale[j]
        return (
            frame.record[LOG_STRETCH][j] + logarithm(frame.record[STRETCH][j]) - frame.log_scale[j]
        )

    total.set(log_share(0))
    for j in frame.each(order, start=1):
        total.set(total.get() + log_share(j))
        squares.set(squares.get() * frame.squares[j])
    return narrow(total.get()) - 0.5 * logarithm(squares.get())


def _log_volume_by_svd(frame: Frame, order: int) -> Lanes:
    """The paper's way: the product of the singular values of the unit vectors."""
    total = variables([0.0])
    squares = squared_singular_values(frame, order, lambda j: 1.0 / sqrt(frame.squares[j]))
    for j in loop(0, order):
        total.set(total.get() + 0.5 * log(squares[j]))
    return total.get()


def _power_on_torus(order: int, dimension: int, size: int) -> int:
    """On a torus of s dimensions, GALI_k decays as t^-(k - s), and beyond k = size - s as
    t^-(2k - size)."""
    return max(order - dimension, 2 * order - size, 0)


def _torus_dimension(size: int, times: np.ndarray, curves: Arrays) -> int:
    """Return the dimension whose laws best fit all of the orbit's GALIs together. Where they cannot
    tell several apart, it is the highest."""
    galis = {k: curves[f"gali{k}"] for k in range(2, size + 1) if f"gali{k}" in curves}

    def misfit(dimension: int) -> float:
        with np.errstate(all="ignore"):
            logs = [
                np.log(curve) + _power_on_torus(k, dimension, size) * np.log(times)
                for k, curve in galis.items()
            ]
            return float(np.nan_to_num(np.var(logs, axis=1)).sum())

    return min(range(max(size // 2, 1), 0, -1), key=misfit)


class GaliReport(IndicatorReport):
    needs_fine_samples = False

    def laws(self, size: int, times: np.ndarray, curves: Arrays, rate: float | None) -> Arrays:
        if rate and "lyapunov" in curves:
            exponents = np.sort(curves["lyapunov"][:, -1])[::-1][: self.indicator.vectors]
            decay = float((exponents[0] - exponents).sum())
            return {f"chaotic: exp(-{decay:.3g} t)": np.exp(-decay * times)}
        k = self.indicator.vectors
        late = times >= times[-1] / 10
        dimension = _torus_dimension(
            size, times[late], {x: y[..., late] for x, y in curves.items()}
        )
        power = _power_on_torus(k, dimension, size)
        law = times ** -float(power)
        label = f"regular: t^-{power}" if power else "regular: constant"
        if dimension < size // 2:
            label += f", on a {dimension}-torus"
        return {label: law * np.median(curves[self.indicator.name][late] / law[late])}


@dataclass(frozen=True)
class Gali(Indicator):
    report_class = GaliReport
    settings = (METHOD,)
    by_svd: bool = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [
            cls(
                f"gali{order}",
                subscripted("GALI", order),
                order,
                saturation=1e-16,
                threshold=f"t^-{max(2 * order - size, 1)}",
                decays=True,
                logarithmic=True,
            )
            for order in range(2, size + 1)
        ]

    @classmethod
    def refuse_name(cls, name: str, size: int, is_map: bool) -> None:
        if not re.fullmatch(r"gali\d*", name) or name in (x.name for x in Gali.of_size(size)):
            return
        if size == 1:
            raise InputError(f"{quoted(name)} needs two or more dimensions; use li, megno or fli")
        raise InputError(
            f"there is no {quoted(name)} in {size} dimensions; use gali2 to gali{size}"
        )

    def configured(self, settings: CommonSettings) -> Self:
        return replace(self, by_svd=settings[METHOD] == "svd")

    def single_precision_problem(self, settings: CommonSettings) -> str | None:
        problem = 'singular values end at 1e-7 in float32; use gali_method = "qr"'
        return problem if self.by_svd else None

    def _is_conserved(self, design: Design) -> bool:
        """Whether Liouville's theorem gives the volume from the vectors' norms alone."""
        keeps_volume = (
            design.system.is_map and design.rules.maps_keep_volume and design.equations.keeps_volume
        )
        return (design.system.is_hamiltonian or keeps_volume) and self.vectors == design.size

    def resolved_directions(self, size: int) -> int:
        return self.vectors if self.vectors < size else 0

    def fields(self, design: Design) -> Widths:
        return {} if self.by_svd or self._is_conserved(design) else factor_fields(design.vectors)

    def values(self, sample: Sample) -> list[Lanes]:
        if self.by_svd:
            return [_log_volume_by_svd(sample.frame, self.vectors)]
        return [log_volume(sample.frame, self.vectors, self._is_conserved(sample.design), log)]

    def may_reach(self, sample: Sample, limit: Lanes) -> Flag:
        if self.by_svd:
            return super().may_reach(sample, limit)
        conserved = self._is_conserved(sample.design)
        return (
            log_volume(sample.frame, self.vectors, conserved, rough_log)
            <= narrow(limit) + ROUGH_LOG_ERROR
        )
