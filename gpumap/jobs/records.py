"""Makes the records that orbits start from."""

from typing import Any

import numpy as np

from gpumap.drivers.sampling import AT_SATURATION, LEFT, WITH_VERDICT
from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.numerics import deviations
from gpumap.numerics.design import Arrays
from gpumap.numerics.frame import start_frame
from gpumap.numerics.snapshot import Snapshot, snapshot
from gpumap.observers import natural_vector, outputs, verdict
from gpumap.status import Cause, Status

ILL_MATCHED = 1e4
"""Components whose sizes differ by more than this make any orbit look chaotic to an indicator."""


def fields_of(job: Job, records: np.ndarray) -> Arrays:
    """Views of the records by field name, each with one column an orbit."""
    return {name: records[rows] for name, rows in job.layout.items()}


def model_at(job: Job, cells: Cells, time: Any, turns: np.ndarray | None = None) -> Snapshot:
    """Return a snapshot of the model in these cells. `time` is as kernels count it."""
    settings = job.settings
    own_time = settings.origin + settings.direction * time
    return snapshot(job.design.system, cells, own_time, settings.direction, turns)


def mismatch(sizes: np.ndarray) -> np.ndarray:
    """Return for each orbit the ratio of its largest component's size to its smallest's."""
    return np.asarray(sizes.max(axis=0) / sizes.min(axis=0))


def scaled_mismatch(job: Job, start: Snapshot) -> np.ndarray:
    """Return the `mismatch` that is left in the run's scales."""
    scales = deviations.scales_of(job.design, job.named_controls, start)
    return mismatch(start.sizes(job.settings.span) / scales)


def _natural_direction(job: Job, start: Snapshot) -> np.ndarray:
    """The first vector of `deviations = "auto"`, with each component measured in its own size."""
    sizes = start.sizes(job.settings.span)
    if job.system.has_telling_energy:
        return np.asarray(deviations.gradient_basis(start.gradient * sizes, 1)[0] * sizes)
    return np.asarray(deviations.generic_basis(job.system.size)[0][:, None] * sizes)


def _first_vectors(job: Job, start: Snapshot, scales: np.ndarray) -> np.ndarray:
    """Return the initial deviation vectors, in units of the scales."""
    count, choice = job.design.vectors, job.settings.deviations
    if choice == "natural":
        return deviations.gradient_basis(_natural_direction(job, start) / scales, count)
    if choice == "oblique" or (choice == "auto" and job.system.has_telling_energy):
        basis = deviations.gradient_basis if choice == "auto" else deviations.oblique_basis
        return basis(start.gradient * scales, count)
    given = deviations.given_scales(job.design, job.named_controls)
    return deviations.fixed_basis(choice, given)[:count, :, None]


def _start_vectors(job: Job, start: Snapshot, fields: Arrays) -> None:
    scales = deviations.scales_of(job.design, job.named_controls, start)
    vectors, shares = _first_vectors(job, start, scales), None
    start_frame(fields, vectors * scales)
    if len(fields["blend"]) and job.settings.deviations != "natural":
        direction = deviations.unit(_natural_direction(job, start) / scales)
        shares = np.array([deviations.dot(vector, direction) for vector in vectors])
        # The terms of the sum cancel by as many digits as the components differ in size.
        cancels = scaled_mismatch(job, start) > (1e8 if job.settings.precision == "double" else 1e3)
        shares = np.where(cancels, np.eye(len(shares), 1), shares)
    natural_vector.start(fields, shares)


def _start_measuring(job: Job, start: Snapshot, fields: Arrays) -> None:
    """Start the vectors, the verdict, the outputs and the indicators. This follows any
    transient."""
    design = job.design
    fields["stop"][:] = job.stop
    if design.vectors:
        _start_vectors(job, start, fields)
    if len(fields["growth"]):
        verdict.start(fields, start, job.settings.span)
        if design.can_saturate and all(
            x.saturation == job.settings.saturation.get(x.name) for x in job.settings.indicators
        ):
            fields["leaving"][:] = np.where(
                scaled_mismatch(job, start) > ILL_MATCHED, WITH_VERDICT, AT_SATURATION
            )
    outputs.start(design, fields, start, job.settings.span)
    for indicator in job.settings.indicators:
        indicator.start(design, fields, start, job.named_controls)
    for recorder in job.settings.recorders:
        recorder.start(design, fields, start, job.named_controls)


def _first_status(job: Job, start: Snapshot, fields: Arrays) -> None:
    running = Status.COASTING if job.settings.transient else Status.UNFINISHED
    equations, status, ending = start.equations, fields["status"][0], fields["ending"][0]
    usable = np.isfinite(start.right_sides).all(axis=0)
    usable &= (start.evaluate(list(equations.periods.values())) > 0).all(axis=0)
    if equations.energy is not None:
        usable &= np.isfinite(start.energy)
    for recorder in job.settings.recorders:
        usable &= np.logical_not(recorder.unusable(job.design, start, job.named_controls))
    status[:] = np.where(usable, running, Status.FAILED)
    ending[~usable] = Cause.UNDEFINED_START
    for number, holds in reversed(list(enumerate(start.evaluate(equations.events) > 0))):
        status[holds], ending[holds] = Status.ESCAPED, number
    status[~np.isfinite(start.state).all(axis=0)] = Status.FORBIDDEN


@np.errstate(all="ignore")
def new_records(job: Job, cells: Cells, later: float | np.ndarray = 0.0) -> np.ndarray:
    """Return the records of these cells at their start, or with their states taken as those of so
    much `later` a time."""
    design, settings = job.design, job.settings
    time = later - settings.transient
    start = model_at(job, cells, time)
    records = np.zeros((job.rows, start.count))
    fields = fields_of(job, records)
    _first_status(job, start, fields)
    fields["time"][:] = fields["anchor"][:] = time
    fields["sample"][:] = np.floor(time / settings.dt + 1e-6)
    fields["state"][:] = fields["seen"][:] = start.state
    fields["constants"][:], fields["sides"][:] = start.constants, start.sides
    fields["saturated_at"][:] = fields["history"][:] = np.nan
    fields["limit"][:] = np.inf
    if job.system.conserves_energy:
        fields["energy"][:] = start.energy
    job.integrator.start(design, fields, start, job.named_controls)
    for recorder in settings.recorders:
        recorder.start_motion(design, fields, start, job.named_controls)
    if not settings.transient:
        _start_measuring(job, start, fields)
    if design.fallback:
        _hand_over(job, cells, records, _is_outmatched(job, start, fields, 0.0))
    return records


def _is_outmatched(job: Job, start: Snapshot, fields: Arrays, reached: Any) -> np.ndarray:
    design, step = job.design, fields["step"][0]
    found = job.integrator.is_outmatched(design, start, step, reached, job.named_controls)
    return np.asarray(found & (fields["status"][0] < 0))


def _hand_over(job: Job, cells: Cells, records: np.ndarray, mask: np.ndarray) -> None:
    """Start these orbits anew, as the fallback method starts them."""
    if len(chosen := np.flatnonzero(mask)):
        put_back(job, records, chosen, new_records(job.fallback, cells.take(chosen)))
        fields_of(job, records)["handed_over"][:, chosen] = 1


def handed_over(job: Job, records: np.ndarray) -> np.ndarray:
    """The columns of the unfinished orbits that the fallback method advances."""
    if not job.design.fallback:
        return np.empty(0, int)
    return np.flatnonzero((records[0] < 0) & (fields_of(job, records)["handed_over"][0] > 0))


def for_fallback(job: Job, cells: Cells, records: np.ndarray) -> np.ndarray:
    """Return the same orbits' records in the layout of the fallback's kernel."""
    layout = job.fallback.layout
    kept = {name: rows for name, rows in kept_fields(job, records).items() if name in layout}
    return continued_records(job.fallback, cells, kept, reopen=False)


def put_back(job: Job, records: np.ndarray, columns: np.ndarray, others: np.ndarray) -> None:
    """Store the fallback's records in these columns."""
    fields = fields_of(job, records)
    for name, rows in kept_fields(job.fallback, others).items():
        fields[name][:, columns] = rows


def _restart_rejected(job: Job, cells: Cells, records: np.ndarray, rejected: np.ndarray) -> None:
    """Send orbits that broke their energy bound back to the start, with a shorter step."""
    cells = cells.take(rejected)
    old, new = records.take(rejected, axis=1), new_records(job, cells)
    before, after = fields_of(job, old), fields_of(job, new)
    hopeful = job.integrator.refine(before, after, job.named_controls)
    if job.design.fallback:
        start = model_at(job, cells, -job.settings.transient)
        reached = before["time"][0] + job.settings.transient
        _hand_over(job, cells, new, ~hopeful | _is_outmatched(job, start, after, reached))
        hopeful = np.ones_like(hopeful)
    before["status"][:] = Status.FAILED
    records[:, rejected] = np.where(hopeful, new, old)


@np.errstate(all="ignore")
def restart_for(
    running: Status, job: Job, cells: Cells, records: np.ndarray, rejected: np.ndarray
) -> np.ndarray:
    """The `Restart` of the kernel that advances the orbits with this status."""
    _restart_rejected(job, cells, records, rejected)
    return np.asarray(
        (records[0, rejected] == running) & ~np.isin(rejected, handed_over(job, records))
    )


def _end_transient(job: Job, cells: Cells, records: np.ndarray, arrived: np.ndarray) -> None:
    ready = records.take(arrived, axis=1)
    fields = fields_of(job, ready)
    fields["state"][:], fields["turns"][:] = fields["seen"], fields["seen_turns"]
    fields["anchor"][:] = fields["elapsed"][:] = fields["sample"][:] = 0
    fields["status"][:] = Status.UNFINISHED
    there = Cells(fields["state"], cells.take(arrived).parameters)
    _start_measuring(job, model_at(job, there, 0.0, fields["turns"]), fields)
    records[:, arrived] = ready


@np.errstate(all="ignore")
def change_stages(job: Job, cells: Cells, records: np.ndarray) -> None:
    """Do for orbits what kernels cannot: start them anew, or start their indicators."""
    status, time = records[:2]
    if len(rejected := np.flatnonzero(status == Status.REDO)):
        _restart_rejected(job, cells, records, rejected)
    if len(arrived := np.flatnonzero((status == Status.COMPLETED) & (time == 0))):
        _end_transient(job, cells, records, arrived)


@np.errstate(all="ignore")
def continued_records(job: Job, cells: Cells, kept: Arrays, reopen: bool) -> np.ndarray:
    """Make records from kept fields. With `reopen`, they are those of a shorter run, and go on
    to this run's end."""
    records = new_records(job, cells)
    fields = fields_of(job, records)
    energy = {x: fields[x].copy() for x in ("energy", "energy_bound") if x in kept}
    for name, rows in kept.items():
        fields[name][: len(rows)] = rows
    for name, fresh in energy.items():  # Format 2 gave test particles no energy.
        fields[name][:] = np.where(kept["energy"] == 0, fresh, kept[name])
    if "growth" in kept and "lasting" not in kept:
        verdict.start_late(fields)
    status, time = fields["status"][0], fields["time"][0]
    stop = np.min(
        fields.get("own_stop", [[np.inf]]), axis=0, initial=job.stop
    )  # Set by stop_after.
    fields["stop"][:] = np.where(time < 0, 0, stop)
    if len(fields["sides"]) and kept and "sides" not in kept:  # Format 1 had none.
        there = Cells(fields["state"], cells.parameters)
        fields["sides"][:] = model_at(job, there, fields["anchor"][0] + fields["elapsed"][0]).sides
        fields.get("shadow_sides", fields["sides"])[:] = fields["sides"]
    if reopen:
        has_left = (fields["leaving"] == LEFT).any(axis=0)
        ended_early = (status == Status.COMPLETED) & (time < fields["stop"][0])
        status[ended_early] = np.where(has_left, Status.COASTING, Status.UNFINISHED)[ended_early]
    return records


def kept_fields(job: Job, records: np.ndarray) -> Arrays:
    """Return the fields that `continued_records` cannot work out again."""
    fields = fields_of(job, records)
    return {
        x: rows
        for x, rows in fields.items()
        if len(rows) and x not in ("stop", "constants", "division")
    }


def work_done(job: Job, records: np.ndarray) -> float:
    """Progress in orbits: 1 for each that ended, and its share of the time for any other."""
    (status, time), transient = records[:2], job.settings.transient
    return float(np.where(status < 0, (time + transient) / (job.stop + transient), 1.0).sum())
