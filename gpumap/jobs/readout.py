"""Turns records into the arrays of the result file, with one row an orbit."""

from typing import Any

import numpy as np

from gpumap.formula.system import Cells
from gpumap.jobs.job import Job
from gpumap.jobs.records import model_at
from gpumap.numerics.design import Arrays
from gpumap.numerics.feature import Feature
from gpumap.numerics.record import HostRecord
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.report import UNSTORED, Ended
from gpumap.observers import lost_vectors, verdict
from gpumap.observers.indicators.base import Indicator
from gpumap.observers.indicators.saturation import LEAVING, LEFT_AT, SATURATED_AT, Leaving
from gpumap.observers.indicators.values import HISTORY, VALUES, history_width
from gpumap.status import STORED_STATUSES, Cause, Status, Verdict


def flag_meanings(job: Job) -> dict[str, dict[int, str]]:
    """The datasets that hold codes, by their usual names."""
    kinds: dict[str, Any] = {"status": STORED_STATUSES}
    if job.has_verdict:
        kinds |= {"verdict": Verdict} if job.design.vectors else {}
        kinds |= {"cause": Cause}
    meanings = {name: {int(x): x.name.lower() for x in codes} for name, codes in kinds.items()}
    if job.has_verdict and job.system.events:
        meanings["event"] = dict(enumerate(job.system.event_names))
    if job.design.fallback:
        meanings["integrator"] = {0: job.design.integrator.name, 1: job.design.fallback.name}
    return meanings


def last_axes(job: Job) -> dict[str, tuple[str, ...]]:
    """Each dataset of the result, with the axes that it has beyond the grid's."""
    declared = {name: dataset.axes for name, dataset in job.datasets.items()}
    axes = {name: own for name, own in declared.items() if name not in job.settings.outputs}
    axes |= {"energy_error": ()} if job.system.conserves_energy else {}
    axes |= declared
    axes |= {job.own_name(name): () for name in flag_meanings(job) if name != "status"}
    states = ("component",)
    return axes | {"t_end": (), "status": (), "initial_state": states, "final_state": states}


def history_of(job: Job, record: HostRecord, final: np.ndarray, slots: slice) -> np.ndarray:
    """Slots of the history as (slot, time, orbit). `final` stands in after an orbit's end."""
    times = job.history_times
    shape = (len(job.recorded_times), history_width(job.design), final.shape[-1])
    recorded = record[HISTORY].reshape(shape)[: len(times) - 1, slots].swapaxes(0, 1)
    reached = times[:-1, None] <= record.time[0]
    if LEAVING in record:  # An orbit that goes on without its vectors records nothing.
        frozen = (record[LEAVING][0] == Leaving.LEFT) & np.isnan(recorded)
        recorded = np.where(frozen, record[VALUES][slots, None], recorded)
    return np.concatenate([np.where(reached, recorded, final[:, None]), final[:, None]], axis=1)


def _indicator_arrays(
    job: Job, record: HostRecord, indicator: Indicator, lost: np.ndarray
) -> Arrays:
    name = indicator.name
    design = job.design
    slots = design.value_slots[name]
    final = np.where(lost, np.nan, record[VALUES][slots])
    at_exit = indicator.report.value_at_exit(record)
    if at_exit is not None and design.rules.keeps_values_at_exit:
        has_escaped = (record.status[0] == Status.ESCAPED) & (record.time[0] >= 0)
        has_escaped &= ~lost_vectors.are_lost(record)
        final = np.where(has_escaped, at_exit, final)
    arrays = {name: final.T}
    if design.history:
        arrays[f"{name}_history"] = history_of(job, record, final, slots).transpose(2, 0, 1)
    for key, rows in arrays.items():
        rows = np.ascontiguousarray(rows if indicator.axis else rows[:, 0])
        arrays[key] = np.exp(rows) if indicator.decays else rows
    if indicator.saturation:
        time = record[SATURATED_AT][design.indicators.index(indicator)]
        arrays[f"{name}_t_sat"] = np.where(lost, np.nan, _as_asked(job, time))
    return arrays


def _as_asked(job: Job, time: np.ndarray) -> np.ndarray:
    return np.where(time == job.stop, job.settings.duration, time)


def _doubts(job: Job, orbits: Ended) -> np.ndarray:
    """What the kernel noticed on the way goes before what the results show. A missed reset goes
    before both, as it makes the whole orbit false."""
    found = [orbits.record.doubt[0], *(x.report.doubts(orbits) for x in job.features)]
    if job.system.resets:
        found = [x * np.isin(x, (Cause.PASSED_SURFACE, Cause.STILL_HOLDS)) for x in found] + found
    return np.select([x != Cause.NONE for x in found], found, Cause.NONE)


def _has_run_off(orbits: Ended, chosen: np.ndarray) -> np.ndarray:
    """Tell which of these singularities lie at infinity. There the state changes ever faster
    farther out, while a step aside from any other slows it down."""
    last = orbits.last(chosen)
    has_grown = abs(last.state) > 4 * orbits.first.sizes(orbits.settings.span)[:, chosen]
    farther = last.evaluate(last.equations.right_sides, state=1.001 * last.state)
    gains = np.where(has_grown, abs(farther / last.right_sides), np.nan)
    return np.asarray(np.fmin.reduce(gains, axis=0) > 1.0001)


def _causes(job: Job, orbits: Ended, status: np.ndarray, of_verdict: np.ndarray) -> np.ndarray:
    record, lost = orbits.record, orbits.lost
    doubts = _doubts(job, orbits)
    # An orbit that rounding has put beyond an invariant value may well run off from there.
    is_failure = (status == Status.FAILED) & (doubts != Cause.STRANDED)
    causes = np.where(is_failure, record.ending[0], doubts)
    causes = np.where(causes == Cause.NONE, of_verdict, causes)
    is_huge = ~(np.nan_to_num(abs(record.last_state)).max(axis=0) < 1e100)
    causes[is_huge & np.isin(causes, (Cause.SINGULARITY, Cause.LEFT_DOMAIN))] = Cause.OVERFLOW
    if len(singular := np.flatnonzero(causes == Cause.SINGULARITY)):
        causes[singular[_has_run_off(orbits, singular)]] = Cause.OVERFLOW
    has_vanished = np.isneginf(record.log_scale[:1]).any(axis=0)
    if job.system.is_map and job.settings.rules.tests_labels:
        has_vanished &= causes != Cause.ROUNDING  # The vector has underflown with the state.
    causes[has_vanished & ~lost & (status != Status.FAILED)] = Cause.VANISHED_VECTOR
    causes[lost_vectors.are_lost(record) & (status != Status.FAILED)] = Cause.LOST_VECTORS
    return causes


def _judgement(job: Job, cells: Cells, orbits: Ended, status: np.ndarray) -> verdict.Judgement:
    record = orbits.record
    if verdict.GROWTH not in record:
        return verdict.Judgement(np.full(len(status), Verdict.NONE), np.zeros(len(status)))
    last = orbits.last()
    has_stayed = (last.state == cells.states).all(axis=0) | np.isneginf(record.log_scale[0])
    is_known = has_stayed
    if has_stayed.any():
        is_known &= (last.right_sides == (last.state if job.system.is_map else 0)).all(axis=0)
    for recorder in job.settings.recorders:
        is_known |= recorder.is_regular(record)
    time = record.time[0]
    if LEFT_AT in record:
        time = np.where(record[LEFT_AT][0] > 0, record[LEFT_AT][0], time)
    verdicts, causes = verdict.read_out(orbits, last, time, is_known)
    verdicts = np.where(lost_vectors.are_lost(record), Verdict.UNDECIDED, verdicts)
    has_verdict = (status == Status.COMPLETED) | (status == Status.SATURATED)
    return verdict.Judgement(np.where(has_verdict, verdicts, Verdict.NONE), has_verdict * causes)


def _codes(job: Job, cells: Cells, orbits: Ended, status: np.ndarray) -> Arrays:
    record = orbits.record
    judgement = _judgement(job, cells, orbits, status)
    makers = {
        "status": lambda: status,
        "verdict": lambda: judgement.verdicts,
        "cause": lambda: _causes(job, orbits, status, judgement.causes),
        "event": lambda: np.where(status == Status.ESCAPED, record.ending[0], -1),
        "integrator": lambda: record.handed_over[0],
    }
    return {job.own_name(name): makers[name]().astype(np.int8) for name in flag_meanings(job)}


def _own_arrays(job: Job, feature: Feature, orbits: Ended, earlier: Arrays) -> Arrays:
    """Return what a feature's report reads out, and hold that against what it has declared."""
    declared = feature.report.datasets(job.settings, job.design)
    found = feature.report.read_out(orbits)
    arrays = {name: rows for name, rows in found.items() if name.startswith(UNSTORED)}
    who = type(feature).__name__
    for name in found.keys() - arrays.keys() - declared.keys():
        raise DeclarationError(f"{who} reads out {name}, which is not among its `datasets`")
    for name, dataset in declared.items():
        if (own_name := job.name_in_result(name, dataset)) not in job.datasets:
            continue  # The run began without it.
        if name in found:
            rows = arrays[own_name] = found[name]
            if rows.ndim != 1 + len(dataset.axes) or len(rows) != len(orbits.lost):
                raise DeclarationError(f"{who} must read out {name} with one row an orbit")
        elif own_name not in earlier:
            raise DeclarationError(f"{who} declares the dataset {name}, but does not read it out")
    return arrays


@np.errstate(all="ignore")
def read_out(job: Job, cells: Cells, records: np.ndarray) -> Arrays:
    record = job.layout.on_host(records)
    status = record.status[0].clip(Status.UNFINISHED).astype(np.int8)
    lost = (status != Status.COMPLETED) & (status != Status.SATURATED)
    for recorder in job.settings.recorders:
        lost &= ~((status == Status.FAILED) & recorder.has_kept_values(record))
    start = model_at(job, cells, -job.settings.transient)
    orbits = Ended(job.settings, job.design, record, job.controls, start, lost, cells.parameters)
    arrays = {
        **_codes(job, cells, orbits, status),
        "t_end": job.model_time(record.time[0]),
        "initial_state": cells.states.T,
        "final_state": np.where(status < 0, record.state, record.last_state).T,
    }
    for_indicators = orbits._replace(lost=lost | lost_vectors.are_lost(record))
    for indicator in job.settings.indicators:
        if indicator.width(job.system.size):
            arrays |= _indicator_arrays(job, record, indicator, for_indicators.lost)
    for feature in job.features:
        own = for_indicators if isinstance(feature, Indicator) else orbits
        arrays |= _own_arrays(job, feature, own, arrays)
    if job.system.conserves_energy:
        error = record.energy_drift[0] / np.where(start.energy_is_zero, 1, abs(start.energy))
        arrays["energy_error"] = np.where(status == Status.FORBIDDEN, np.nan, error)
    return {
        name: rows if rows.base is None and rows.flags.c_contiguous else np.array(rows, order="C")
        for name, rows in arrays.items()
    }
