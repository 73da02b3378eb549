"""The dataset `row`: at which row of the model's sequence an orbit has ended."""

from dataclasses import dataclass

import numpy as np

from gpumap.numerics.comparison import CheckedRun, Comparison, columns_of
from gpumap.numerics.datasets import Dataset
from gpumap.numerics.design import Arrays, Design
from gpumap.numerics.record import HostControls, HostRecord, Owner, Widths
from gpumap.numerics.recorder import Recorder
from gpumap.numerics.report import Ended, Report
from gpumap.numerics.snapshot import Snapshot
from gpumap.settings.common import CommonSettings

LAST_ROW = Owner("sequence").field("last_row")
_NO_ROW = -1


class _LastRowReport(Report):
    def datasets(self, settings: CommonSettings, design: Design) -> dict[str, Dataset]:
        meaning = "the row of the sequence at which the orbit ended, from 0, or else -1"
        style = Dataset("row", outlasts_exit=True, yields_name=True, long_name=meaning)
        return {"row": style} if design.system.sequence else {}

    def read_out(self, orbits: Ended) -> Arrays:
        record = orbits.record
        return {"row": record[LAST_ROW][0].astype(np.int32)} if LAST_ROW in record else {}

    def comparisons(self, run: CheckedRun) -> dict[str, Comparison]:
        name = run.own_name("row")
        return {name: Comparison(columns_of(name), np.not_equal, is_code=True)}


@dataclass(frozen=True)
class LastRow(Recorder):
    report_class = _LastRowReport

    def fields(self, design: Design) -> Widths:
        return {LAST_ROW: int(design.system.sequence is not None)}

    def start_motion(
        self, design: Design, record: HostRecord, start: Snapshot, controls: HostControls
    ) -> None:
        record[LAST_ROW][:] = _NO_ROW
