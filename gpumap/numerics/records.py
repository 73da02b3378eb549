"""Makes the records that orbits start from."""

import numpy as np

from gpumap.formula.system import Cells
from gpumap.kernels import deviations
from gpumap.kernels.design import Fields
from gpumap.kernels.frame import start_frame
from gpumap.kernels.scales import Start
from gpumap.numerics.job import Job
from gpumap.status import Status


def fields_of(job: Job, records: np.ndarray) -> Fields:
    """Views of the records by field name, each with one column an orbit."""
    views = {name: records[rows] for name, rows in job.design.layout.items()}
    return views | {"history": records[job.design.layout["history"].start :]}


def _start_indicators(job: Job, start: Start, fields: Fields) -> None:
    design, choice = job.design, job.settings.deviations
    if choice == "auto" and job.system.is_hamiltonian:
        start_frame(fields, deviations.gradient_basis(start.gradient, design.vectors))
    else:
        start_frame(fields, deviations.fixed_basis(choice, design.size)[: design.vectors, :, None])
    for indicator in design.indicators:
        indicator.start(design, fields, start, job.named_controls)


def _first_status(job: Job, start: Start) -> np.ndarray:
    equations = job.design.equations
    status = np.full(start.count, Status.UNFINISHED)
    usable = np.isfinite(start.field).all(axis=0)
    usable &= (start.evaluate(list(equations.periods.values())) > 0).all(axis=0)
    if equations.energy is not None:
        usable &= np.isfinite(start.energy)
    status[~usable] = Status.FAILED
    if equations.escape is not None:
        status[start.evaluate([equations.escape])[0] > 0] = Status.ESCAPED
    status[~np.isfinite(start.state).all(axis=0)] = Status.FORBIDDEN
    return status


@np.errstate(all="ignore")
def new_records(job: Job, cells: Cells, time: float | np.ndarray = 0.0) -> np.ndarray:
    """Records at their start. Only runs without indicators may start at a later sample."""
    design, settings = job.design, job.settings
    start = Start(job.system, cells, time)
    records = np.zeros((job.rows, start.count))
    fields = fields_of(job, records)
    fields["status"][:] = _first_status(job, start)
    fields["time"][:] = fields["anchor"][:] = time
    fields["sample"][:] = np.round(start.time / settings.dt)
    fields["stop"][:] = job.stop
    fields["state"][:] = fields["seen"][:] = start.state
    fields["constants"][:] = start.constants
    fields["saturated_at"][:] = fields["history"][:] = np.nan
    if job.system.conserves_energy:
        fields["energy"][:] = start.energy
    design.integrator.start(design, fields, start, job.named_controls)
    if design.vectors:
        _start_indicators(job, start, fields)
    return records


@np.errstate(all="ignore")
def restart_rejected(job: Job, cells: Cells, records: np.ndarray) -> None:
    """Send orbits that broke their energy bound back to the start, with a shorter step."""
    rejected = np.flatnonzero(fields_of(job, records)["status"][0] == Status.REDO)
    if not len(rejected):
        return
    old = records.take(rejected, axis=1)
    new = new_records(job, Cells(*(rows.take(rejected, axis=1) for rows in cells)))
    before, after = fields_of(job, old), fields_of(job, new)
    hopeful = job.design.integrator.refine(before, after, job.named_controls)
    before["status"][:] = Status.FAILED
    records[:, rejected] = np.where(hopeful, new, old)


def continued_records(job: Job, cells: Cells, kept: Fields, reopen: bool) -> np.ndarray:
    """Records from kept fields. With `reopen` they are a shorter run's, and go on to this end."""
    records = new_records(job, cells)
    fields = fields_of(job, records)
    for name, rows in kept.items():
        fields[name][: len(rows)] = rows
    if reopen:
        ended_early = (fields["status"] == Status.COMPLETED) & (fields["time"] < job.stop)
        fields["status"][ended_early] = Status.UNFINISHED
    return records


def kept_fields(job: Job, records: np.ndarray) -> Fields:
    """What `continued_records` cannot work out again."""
    fields = fields_of(job, records)
    return {x: rows for x, rows in fields.items() if len(rows) and x not in ("stop", "constants")}


def work_done(job: Job, records: np.ndarray) -> float:
    """Progress in orbits: 1 for each that ended, and its share of the time for any other."""
    status, time = records[:2]
    return float(np.where(status < 0, time / job.stop, 1.0).sum())
