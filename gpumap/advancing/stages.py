"""Takes records through the stages of a job: its transient, its own kernel and its fallback."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpumap.formula.system import Cells
from gpumap.jobs import records as record_making
from gpumap.jobs.engine import Engine
from gpumap.jobs.job import Job
from gpumap.numerics.record import STATUS_ROW
from gpumap.status import Status
from gpumap.trace.operations import SINGLE

GoOn = Callable[[], bool]
"""Asked after each call of a kernel."""


def integrate(
    engine: Engine,
    job: Job,
    cells: Cells,
    records: np.ndarray,
    should_go_on: GoOn = lambda: True,
) -> float:
    """Advance the records in place to their end, or until told to stop. Returns kernel time."""
    seconds = 0.0
    going = True
    status = records[STATUS_ROW]
    while going and (status < 0).any():
        # These go first and to their end, so that the job's own kernel never meets one.
        if len(chosen := record_making.handed_over(job, records)):
            few = cells.take(chosen)
            others = record_making.for_fallback(job, few, records.take(chosen, axis=1))
            seconds += integrate(
                engine.for_job(job.fallback), job.fallback, few, others, should_go_on
            )
            record_making.put_back(job, records, chosen, others)
            going = not (others[STATUS_ROW] < 0).any()
            continue
        running = Status.UNFINISHED if (status == Status.UNFINISHED).any() else Status.COASTING
        for rows, kind in job.design.rows_by_precision:
            if kind == SINGLE:  # As a CPU's lanes would, so that both back ends keep the same bits.
                with np.errstate(over="ignore"):
                    records[rows] = records[rows].astype(np.float32)
        restart = partial(record_making.restart_for, running, job, cells, records)
        has_kernel = running == Status.UNFINISHED or job.coasting is job
        own_engine = engine if has_kernel else engine.for_job(job.coasting)
        with own_engine.load(records, running, restart) as batch:
            while going and batch.is_busy:
                seconds += batch.advance()
                going = should_go_on()
        record_making.change_stages(job, cells, records)
    return seconds
