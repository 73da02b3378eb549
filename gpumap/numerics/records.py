"""Makes the records that orbits start from."""

import numpy as np

from gpumap.inputs.grid import Cells
from gpumap.numerics import deviations
from gpumap.numerics.job import Job
from gpumap.numerics.scales import Start
from gpumap.status import Status

Fields = dict[str, np.ndarray]

MAX_REFINEMENT = 4096
"""An orbit fails when it needs a symplectic step this much shorter than its first."""
_FIRST_STEP = {"taylor": 1e-3, "dopri8": 0.05, "bulirsch-stoer": 0.05}


def fields_of(job: Job, records: np.ndarray) -> Fields:
    """Views of the records by field name, each with one column an orbit."""
    views = {name: records[rows] for name, rows in job.design.layout.items()}
    return views | {"history": records[job.design.layout["history"].start :]}


def _dividing(step: np.ndarray, span: float) -> np.ndarray:
    return np.asarray(span / np.ceil(span / step * (1 - 1e-12)).clip(1))


def _first_step(job: Job, start: Start) -> np.ndarray:
    settings, method = job.settings, job.design.method
    if method == "map":
        return np.ones(start.count)
    if method != "symplectic":
        return np.asarray(_FIRST_STEP[method] * np.minimum(start.timescale, settings.span))
    if settings.step is not None:
        return _dividing(np.full(start.count, settings.step), settings.span)
    # The scheme's energy error on an oscillator is near 1e-7 * (step / timescale)^6. This also
    # bounds the error of the deviation vectors, of which the energy tells nothing.
    return _dividing(min(12 * settings.tolerance ** (1 / 6), 1.0) * start.timescale, settings.span)


def _start_vectors(job: Job, start: Start, fields: Fields) -> None:
    design, choice = job.design, job.settings.deviations
    size, count = design.size, design.vectors
    vectors = fields["vectors"].reshape(count, size, -1)
    if choice == "auto" and job.system.is_hamiltonian:
        vectors[:] = deviations.gradient_basis(start.gradient, count)
    else:
        vectors[:] = deviations.fixed_basis(choice, size)[:count, :, None]
    fields["weight"][:] = 1
    fields["triangle"][:: count + 1] = 1
    if design.wants("rli"):
        fields["shadow_state"][:] = start.state
        fields["shadow_state"][0] += job.settings.rli_offset
        fields["shadow_vectors"][:] = vectors[0]
    if design.wants("ofli"):
        along = np.nan_to_num(deviations.unit(start.field))
        squares = [1 - deviations.dot(vector, along) ** 2 for vector in vectors]
        fields["values"][design.value_slots["ofli"]] = np.log10(np.max(squares, axis=0)) / 2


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
    fields["step"][:] = _first_step(job, start)
    fields["state"][:] = fields["seen"][:] = start.state
    fields["constants"][:] = start.constants
    fields["saturated_at"][:] = fields["history"][:] = np.nan
    if len(fields["amplitude"]):
        fields["amplitude"][:] = start.amplitude(settings.span)
    if job.system.conserves_energy:
        fields["energy"][:] = start.energy
    if len(fields["energy_bound"]):
        scale = np.where(start.energy_is_zero, start.energy_size.clip(max=1), abs(start.energy))
        fields["energy_bound"][:] = np.inf if settings.step else settings.tolerance * scale
    if design.vectors:
        _start_vectors(job, start, fields)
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
    excess = np.nan_to_num(before["energy_drift"] / before["energy_bound"], nan=np.inf)
    step = before["step"] * (0.85 * excess ** (-1 / 6)).clip(0.25, 0.85)
    hopeless = step[0] < after["step"][0] / MAX_REFINEMENT
    after["step"][:] = _dividing(step, job.settings.span)
    before["status"][:] = Status.FAILED
    records[:, rejected] = np.where(hopeless, old, new)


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
