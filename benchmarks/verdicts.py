"""Each preset's verdicts on a sample of its cells, against a run 20 times as long."""

import os
from collections.abc import Iterator

import numpy as np

from benchmarks.report import print_table
from gpumap.advancing.side_runs import advance
from gpumap.api.sources import resolve
from gpumap.formula.system import Cells
from gpumap.inputs import library
from gpumap.inputs.cells import allowed_cells
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from gpumap.status import Verdict

CELLS = int(os.environ.get("CELLS", 1000))
LONGER = 20


def _verdicts(run: Run, cells: Cells) -> np.ndarray:
    return advance(Job.of(run), cells).arrays["verdict"]


def _rows() -> Iterator[list[object]]:
    for name in os.environ.get("PRESETS", "").split() or library.preset_names():
        run = choose_all(resolve(name, None, {}), "cpu").run
        if not Job.of(run).design.vectors or run.settings.names == ["ftle"]:  # Its time is given.
            continue
        settings, cells = run.settings, allowed_cells(run.grid, CELLS)
        end = settings.origin + settings.direction * LONGER * settings.duration
        short = _verdicts(run, cells)
        long = _verdicts(run.with_settings(t_max=end, indicators=["megno"]), cells)
        long, short = long[short != Verdict.NONE], short[short != Verdict.NONE]
        # An orbit that is lost later was not regular.
        shares = [
            short == Verdict.CHAOTIC,
            (short == Verdict.CHAOTIC) & (long == Verdict.REGULAR),
            (short == Verdict.REGULAR) & np.isin(long, (Verdict.CHAOTIC, Verdict.NONE)),
            short == Verdict.UNDECIDED,
        ]
        yield [name, f"{settings.t_max:g}", len(short), *(f"{x.mean():.2%}" for x in shares)]


def main() -> None:
    header = ["preset", "t_max", "cells", "chaotic", "falsely chaotic", "regular, later not"]
    print_table("Verdicts", [*header, "undecided"], _rows())
