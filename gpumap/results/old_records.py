"""Record fields as formats 1 to 5 stored them: kept state, live tiles, and done tiles' state."""

from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.numerics.design import Arrays


def translated(job: Job, cells: Cells, kept: Arrays) -> Arrays:
    """Return the fields under today's names. Each has one column for each of the cells.

    `job` is that of the run which stored them.
    """
    return kept
