"""The digits on which the weighted Birkhoff averages of the run's two halves agree.

    dig = -log10 |first average - second average|,    with the weight exp(-1/(s (1 - s)))

Here s runs from 0 to 1 over each half. See Sander and Meiss, Physica D 411, 132569 (2020).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gpumap.formula import angles, graph
from gpumap.formula.graph import Node
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import parse
from gpumap.formula.system import System
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import Owner, Role, Widths
from gpumap.numerics.report import Ended
from gpumap.numerics.sample import Sample
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.report import IndicatorReport, Times
from gpumap.settings.choice import Choice
from gpumap.settings.common import CommonSettings
from gpumap.settings.declaration import FORMULA, Setting
from gpumap.trace.lanes import Lanes, maximum, where
from gpumap.trace.vector_math import exp

OBSERVABLE = Setting[str | None](
    "observable",
    FORMULA,
    "The formula that `dig` averages.",
    shown_default="the coordinates' sum, with the cosine of each angle",
    flag="FORMULA",
)
_OWN = Owner("dig")
SUMS = _OWN.field("sums")
"""The sums of the weights and of the weighted values, for each half."""
_AVERAGED = _OWN.role("observable")


def usual_observable(system: System) -> str:
    """The sum of the coordinates, with the cosine of each angle."""
    count = system.size // 2 if system.is_mechanical else system.size
    periods = system.document.get("periods", {})
    terms = {x: f"cos(2*pi*{x}/({period}))" for x, period in periods.items()}
    if (
        not system.is_map and input_traits(system).may_have_angles
    ):  # An angle need not have been declared.
        turn = graph.scaled(2, graph.PI)
        trial = replace(system, periods=tuple((i, turn) for i in range(count)))
        plain = angles.not_periodic(trial, system.right_sides)
        found = (x for i, x in enumerate(system.variables[:count]) if i not in plain)
        terms = {x: f"cos({x})" for x in found} | terms
    return " + ".join(terms.get(name, name) for name in system.variables[:count])


class DigitsReport(IndicatorReport):
    meaning = "-log10 of the difference between two weighted averages"
    style: ClassVar = {"falls_with_chaos": True}

    def read_out(self, orbits: Ended) -> Arrays:
        early, late = orbits.record[SUMS][1::2] / orbits.record[SUMS][::2]
        # Two averages that are equal to the last bit should not give infinitely many digits.
        rounding = 2.0**-54 * np.where(early == 0, 1, abs(early))
        return {
            "dig": np.where(orbits.lost, np.nan, -np.log10(np.maximum(abs(early - late), rounding)))
        }

    def differ(self, first: np.ndarray, second: np.ndarray, time: Times) -> np.ndarray:
        """Beyond a few digits, each method's own error counts."""
        return np.asarray(abs(first.clip(max=4) - second.clip(max=4)) > 1.5)


class Digits(Indicator):
    report_class = DigitsReport
    settings = (OBSERVABLE,)
    extends = False

    @classmethod
    def of_size(cls, size: int) -> list[Indicator]:
        return [cls("dig", "digits", 0)]

    def implied(self, settings: CommonSettings, system: System) -> Iterator[Choice]:
        if not settings[OBSERVABLE]:
            reason = "It is the sum of the coordinates, with the cosine in place of any angle."
            yield Choice(OBSERVABLE.key, usual_observable(system), reason)

    def formulas(self, settings: CommonSettings, system: System) -> dict[Role, list[Node]]:
        node = parse(str(settings[OBSERVABLE]), system.names)
        return {_AVERAGED: [angles.as_observed(system, node)]}

    def width(self, size: int) -> int:
        return 0

    def fields(self, design: Design) -> Widths:
        return {SUMS: 4}

    def update(self, sample: Sample) -> None:
        state = sample.frame.state.read()
        sums = sample.record[SUMS]
        (value,) = sample.orbit.evaluate(
            sample.design.extras(_AVERAGED), state, sample.time, sample.frame
        )
        share = 2.0 * sample.time / sample.record.stop.get()
        is_late = share > 1.0
        s = where(is_late, share - 1.0, share)
        weight = exp(-1.0 / maximum(s * (1.0 - s), 1e-3))
        for half, due in enumerate((sample.due & ~is_late, sample.due & is_late)):
            own = sums.row(half, 2)
            own.write([own[0] + weight, own[1] + weight * value], due)

    def values(self, sample: Sample) -> list[Lanes]:
        return []
