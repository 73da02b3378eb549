"""The attractors' dataset, what each cell hands to the grouping, and the advice."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gpumap.numerics.datasets import Dataset, ResultView
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.report import UNSTORED, Ended, Report
from gpumap.observers.attractors import settling, table
from gpumap.observers.section.ring import latest_crossings
from gpumap.settings.common import CommonSettings

LAST_POINTS = 4
"""A cell is known by this many of its last crossings. One alone may lie near an attractor by
chance."""
POINTS, SIZES, SETTLED, PACE = (UNSTORED + x for x in ("points", "sizes", "settled", "pace"))
"""What each cell hands to the grouping. Its pace is the mean time between two crossings."""


class AttractorsReport(Report):
    pictures: ClassVar = {"basin_shares": table.paint_shares}

    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        looks: dict[str, Any] = {"categories": table.categories, "marks": table.marks}
        return {"attractor": Dataset("attractor", yields_name=True, needs_all_cells=True, **looks)}

    def read_out(self, orbits: Ended) -> Arrays:
        """The grouping replaces these labels."""
        record = orbits.record
        latest = latest_crossings(record, orbits.design.size, LAST_POINTS)
        return {
            "attractor": np.where(
                orbits.lost & (record.status[0] >= 0), table.LOST, table.NOT_SETTLED
            ).astype(np.int32),
            POINTS: latest[..., 1:],
            SIZES: (record[settling.HIGHEST] - record[settling.LOWEST]).T,
            SETTLED: record[settling.STAGE][0].astype(np.int8),
            PACE: (latest[:, -1, 0] - latest[:, 0, 0]) / (LAST_POINTS - 1),
        }

    def summary_lines(self, result: ResultView) -> Iterator[str]:
        return table.summary_lines(result)

    def warnings(self, result: ResultView) -> Iterator[str]:
        yield from table.warnings(result)
        settings = result.settings
        is_summed = any("initial" not in x for x in settings.by_key["outputs"].values())
        if is_summed and settings.early_exit:
            yield "settled orbits stop early, and so do their outputs; set early_exit = false"

    def leading_panels(self, result: ResultView) -> list[str]:
        swept = [x for x in result.parameter_axes if x in result.scales]
        has_shares = len(swept) == 1 and np.prod(result.shape) > len(result.scales[swept[0]])
        return [result.own_name("attractor"), *(["basin_shares"] if has_shares else []), "t_end"]
