"""A run that cannot end before it is told to stop, however fast the machine is.

`python -m tests.running.held_run CELL MODULE ARGUMENTS` runs that module's command line. All goes
as usual, but the tile with that cell is never handed in as finished.
"""

import runpy
import sys
from pathlib import Path

SIGN = Path("held")
"""This file appears once the tile is being held."""


def _hold(cell):
    from gpumap.running import pools

    work_on = pools.work_on

    def work_and_hold(engine, job, task, stop, report):
        outcome = work_on(engine, job, task, stop, report)
        if outcome.records is None and cell in range(*task.span):
            SIGN.touch()
            stop.wait()
            raise RuntimeError("a run that stops must drop this tile")
        return outcome

    pools.work_on = work_and_hold


if __name__ == "__main__":
    _hold(int(sys.argv.pop(1)))
    runpy.run_module(sys.argv.pop(1), run_name="__main__")
