"""Makes the records that orbits start from."""

from typing import Any

import numpy as np

from gpumap.formula.capping import capped
from gpumap.formula.system import Cells
from gpumap.integrators.fixed_step import FixedStep
from gpumap.jobs import first_vectors
from gpumap.jobs.first_vectors import ILL_MATCHED, scaled_mismatch
from gpumap.jobs.job import Job
from gpumap.numerics import deviations
from gpumap.numerics.design import Arrays
from gpumap.numerics.frame import BLEND, start_frame
from gpumap.numerics.record import STATUS_ROW, TIME_ROW, HostRecord, Place, RecordField
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.observers import lost_vectors, natural_vector, verdict
from gpumap.observers.indicators.saturation import LEAVING, SATURATED_AT, Leaving
from gpumap.observers.indicators.values import HISTORY
from gpumap.status import Cause, Status

_UNSET = -1.0


def model_at(job: Job, cells: Cells, time: Any, turns: np.ndarray | None = None) -> Snapshot:
    """Return a snapshot of the model in these cells. `time` is as kernels count it."""
    settings = job.settings
    own_time = settings.origin + settings.direction * time
    return snapshot(job.design.system, cells, own_time, settings.direction, turns)


def _start_vectors(job: Job, start: Snapshot, record: HostRecord) -> None:
    scales = deviations.scales_of(job.design, job.controls, start)
    vectors = first_vectors.of(job, start, scales)
    shares = None
    start_frame(record, vectors * scales)
    is_blended = BLEND in record and job.settings.rules.is_independent_of_units
    if is_blended and job.settings.deviations not in first_vectors.NATURAL:
        direction = deviations.unit(first_vectors.natural_direction(job, start) / scales)
        shares = np.array([deviations.dot(vector, direction) for vector in vectors])
        # The terms of the sum cancel by as many digits as the components differ in size.
        cancels = scaled_mismatch(job, start) > (1e8 if job.settings.precision == "double" else 1e3)
        shares = np.where(cancels, np.eye(len(shares), 1), shares)
    natural_vector.start(record, shares)


def _start_measuring(job: Job, start: Snapshot, record: HostRecord) -> None:
    """Start the vectors and the observers. This follows any transient."""
    design, settings = job.design, job.settings
    record.stop[:] = job.stop
    if design.vectors:
        _start_vectors(job, start, record)
    has_usual_limits = all(
        x.saturation == settings.saturation.get(x.name) for x in design.indicators
    )
    if verdict.GROWTH in record and design.can_saturate and has_usual_limits:
        is_ill_matched = scaled_mismatch(job, start) > ILL_MATCHED
        record[LEAVING][:] = np.where(is_ill_matched, Leaving.WITH_VERDICT, Leaving.AT_SATURATION)
    for observer in (*design.indicators, *design.recorders):
        observer.start(design, record, start, job.controls)


def _first_status(job: Job, start: Snapshot, record: HostRecord) -> None:
    running = Status.COASTING if job.settings.transient else Status.UNFINISHED
    equations = start.equations
    status = record.status[0]
    ending = record.ending[0]
    usable = start.has_finite_rates
    if job.system.is_map and job.settings.rules.tests_labels and not usable.all():
        # The kernel tells what a first image that overflows means.
        usable |= np.isfinite(start.evaluate(capped(equations.right_sides, 1e290))).all(axis=0)
    usable &= (start.evaluate(list(equations.periods.values())) > 0).all(axis=0)
    if equations.energy is not None:
        usable &= np.isfinite(start.energy)
    for recorder in job.settings.recorders:
        usable &= np.logical_not(recorder.unusable(job.design, start, job.controls))
    status[:] = np.where(usable, running, Status.FAILED)
    ending[~usable] = Cause.UNDEFINED_START
    for number, holds in reversed(list(enumerate(start.evaluate(equations.events) > 0))):
        status[holds] = Status.ESCAPED
        ending[holds] = number
    status[~np.isfinite(start.state).all(axis=0)] = Status.FORBIDDEN


@np.errstate(all="ignore")
def new_records(job: Job, cells: Cells, later: float | np.ndarray = 0.0) -> np.ndarray:
    """Return the records of these cells at their start, or with their states taken as those of so
    much `later` a time."""
    design, settings = job.design, job.settings
    time = later - settings.transient
    start = model_at(job, cells, time)
    records = np.zeros((job.rows, start.count))
    record = job.layout.on_host(records)
    _first_status(job, start, record)
    record.time[:] = record.anchor[:] = time
    record.sample[:] = np.floor(time / settings.dt + 1e-6)
    record.state[:] = record.last_state[:] = start.state
    record.constants[:] = start.constants
    record.sides[:] = start.sides
    record[SATURATED_AT][:] = record[HISTORY][:] = np.nan
    record.limit[:] = np.inf
    if job.system.conserves_energy:
        record.energy[:] = start.energy
    record.step[:] = _UNSET
    job.integrator.start(design, record, start, job.controls)
    if (record.step == _UNSET).any():
        raise DeclarationError(f"the `start` of {job.integrator.name} sets no first step")
    for recorder in settings.recorders:
        recorder.start_motion(design, record, start, job.controls)
    if not settings.transient:
        _start_measuring(job, start, record)
    if design.fallback:
        _hand_over(job, cells, records, _is_outmatched(job, start, record, 0.0))
    return records


def _fixed_step_method(job: Job) -> FixedStep:
    """Only such a method has orbits redone, or hands them over."""
    assert isinstance(job.integrator, FixedStep)
    return job.integrator


def _is_outmatched(job: Job, start: Snapshot, record: HostRecord, reached: Any) -> np.ndarray:
    design = job.design
    step = record.step[0]
    found = _fixed_step_method(job).is_outmatched(design, start, step, reached, job.controls)
    return np.asarray(found & (record.status[0] < 0))


def _hand_over(job: Job, cells: Cells, records: np.ndarray, mask: np.ndarray) -> None:
    """Start these orbits anew, as the fallback method starts them."""
    if len(chosen := np.flatnonzero(mask)):
        put_back(job, records, chosen, new_records(job.fallback, cells.take(chosen)))
        job.layout.on_host(records).handed_over[:, chosen] = 1


def handed_over(job: Job, records: np.ndarray) -> np.ndarray:
    """The columns of the unfinished orbits that the fallback method advances."""
    if not job.design.fallback:
        return np.empty(0, int)
    return np.flatnonzero(
        (records[STATUS_ROW] < 0) & (job.layout.on_host(records).handed_over[0] > 0)
    )


def for_fallback(job: Job, cells: Cells, records: np.ndarray) -> np.ndarray:
    """Return the same orbits' records in the layout of the fallback's kernel."""
    return continued_records(job.fallback, cells, kept_fields(job, records), reopen=False)


def put_back(job: Job, records: np.ndarray, columns: np.ndarray, others: np.ndarray) -> None:
    """Store the fallback's records in these columns."""
    record = job.layout.on_host(records)
    other = job.fallback.layout.on_host(others)
    for field in _kept(job.fallback):
        record[field][:, columns] = other[field]


def _restart_rejected(job: Job, cells: Cells, records: np.ndarray, rejected: np.ndarray) -> None:
    """Send orbits that broke their energy bound back to the start, with a shorter step."""
    cells = cells.take(rejected)
    old = records.take(rejected, axis=1)
    new = new_records(job, cells)
    before, after = job.layout.on_host(old), job.layout.on_host(new)
    hopeful = _fixed_step_method(job).refine(before, after, job.controls)
    lost_vectors.drop(after, lost_vectors.are_lost(before))
    if job.design.fallback:
        start = model_at(job, cells, -job.settings.transient)
        reached = before.time[0] + job.settings.transient
        _hand_over(job, cells, new, ~hopeful | _is_outmatched(job, start, after, reached))
        hopeful = np.ones_like(hopeful)
    before.status[:] = Status.FAILED
    records[:, rejected] = np.where(hopeful, new, old)


@np.errstate(all="ignore")
def restart_for(
    running: Status, job: Job, cells: Cells, records: np.ndarray, rejected: np.ndarray
) -> np.ndarray:
    """The `Restart` of the kernel that advances the orbits with this status."""
    _restart_rejected(job, cells, records, rejected)
    return np.asarray(
        (records[STATUS_ROW, rejected] == running) & ~np.isin(rejected, handed_over(job, records))
    )


def _end_transient(job: Job, cells: Cells, records: np.ndarray, arrived: np.ndarray) -> None:
    ready = records.take(arrived, axis=1)
    record = job.layout.on_host(ready)
    record.state[:] = record.last_state
    record.turns[:] = record.last_turns
    record.anchor[:] = record.elapsed[:] = record.sample[:] = 0
    record.status[:] = Status.UNFINISHED
    there = Cells(record.state, cells.take(arrived).parameters)
    _start_measuring(job, model_at(job, there, 0.0, record.turns), record)
    lost_vectors.drop(record, lost_vectors.are_lost(record))
    records[:, arrived] = ready


def _drop_failed_vectors(job: Job, cells: Cells, records: np.ndarray) -> None:
    record = job.layout.on_host(records)
    chosen = lost_vectors.may_be_to_blame(job.design, record, cells.states)
    if job.design.is_adaptive:
        lost_vectors.go_on(record, chosen, job.controls)
    elif len(columns := np.flatnonzero(chosen)):
        records[:, columns] = new_records(job, cells.take(columns))
        lost_vectors.drop(record, chosen)


@np.errstate(all="ignore")
def change_stages(job: Job, cells: Cells, records: np.ndarray) -> None:
    """Do for orbits what kernels cannot: start them anew, or start their indicators."""
    status, time = records[STATUS_ROW], records[TIME_ROW]
    for recorder in job.settings.recorders:
        recorder.finish(job.layout.on_host(records), job.stop)
    if len(rejected := np.flatnonzero(status == Status.REDO)):
        _restart_rejected(job, cells, records, rejected)
    _drop_failed_vectors(job, cells, records)
    if len(arrived := np.flatnonzero((status == Status.COMPLETED) & (time == 0))):
        _end_transient(job, cells, records, arrived)


@np.errstate(all="ignore")
def continued_records(job: Job, cells: Cells, kept: Arrays, reopen: bool) -> np.ndarray:
    """Make records from kept fields, by their keys. With `reopen`, they are those of a shorter run,
    and go on to this run's end. A field that was not kept stays as it is at the start."""
    records = new_records(job, cells)
    record = job.layout.on_host(records)
    for field in (x for x in _kept(job) if x.key in kept):
        record[field][: len(kept[field.key])] = kept[field.key]  # A shorter run has less history.
    status = record.status[0]
    time = record.time[0]
    record.stop[:] = np.where(time < 0, 0, record.own_stop.min(axis=0, initial=job.stop))
    if reopen:
        has_left = (record[LEAVING] == Leaving.LEFT).any(axis=0) | lost_vectors.are_lost(record)
        ended_early = (status == Status.COMPLETED) & (time < record.stop[0])
        status[ended_early] = np.where(has_left, Status.COASTING, Status.UNFINISHED)[ended_early]
    return records


def _kept(job: Job, with_buffers: bool = True) -> list[RecordField]:
    places = [x for x in Place if with_buffers or x is not Place.BUFFER]
    return [field for place in places for field in job.layout.fields_in(place) if field.is_kept]


def kept_fields(job: Job, records: np.ndarray, with_buffers: bool = True) -> Arrays:
    """Return the record fields that `continued_records` cannot work out again, by their keys. Only
    an unfinished orbit needs its buffers."""
    record = job.layout.on_host(records)
    return {field.key: record[field] for field in _kept(job, with_buffers)}


def work_done(job: Job, records: np.ndarray) -> float:
    """Progress in orbits: 1 for each that ended, and its share of the time for any other."""
    status, time = records[STATUS_ROW], records[TIME_ROW]
    transient = job.settings.transient
    return float(np.where(status < 0, (time + transient) / (job.stop + transient), 1.0).sum())
