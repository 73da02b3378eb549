"""Marks the cells that start where a field has no data, so that pictures show them as land."""

from dataclasses import dataclass

import numpy as np

from gpumap.formula.graph import Node
from gpumap.formula.spline_calls import is_in_gap
from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of
from gpumap.numerics.datasets import Dataset
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended, Report
from gpumap.settings.common import CommonSettings


def _condition(design: Design) -> Node | None:
    system = design.system
    return is_in_gap(system.formulas, counts_stand_ins=True) if system.fields else None


class _LandReport(Report):
    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        style = Dataset("land", outlasts_exit=True, yields_name=True, covers_as="land")
        return {"land": style} if _condition(design) else {}

    def read_out(self, orbits: Ended) -> Arrays:
        condition = _condition(orbits.design)
        return {"land": orbits.first.evaluate([condition])[0].astype(np.int8)} if condition else {}

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        name = run.own_name("land")
        return {name: Comparison(columns_of(name), np.not_equal, is_code=True)}


@dataclass(frozen=True)
class Land(Recorder):
    """It needs nothing of the kernel."""

    report_class = _LandReport
