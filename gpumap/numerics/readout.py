"""Turns records into the arrays of the result file, with one row an orbit."""

import numpy as np

from gpumap.formula.system import Cells
from gpumap.kernels.design import Fields
from gpumap.kernels.indicators.base import Indicator
from gpumap.kernels.scales import Start
from gpumap.numerics.job import Job
from gpumap.numerics.records import fields_of
from gpumap.status import Status


def last_axes(job: Job) -> dict[str, tuple[str, ...]]:
    """Each dataset of the result, with the axes that it has beyond the grid's."""
    axes: dict[str, tuple[str, ...]] = {}
    for indicator in job.settings.indicators:
        own = (indicator.axis,) if indicator.axis else ()
        if indicator.width(job.design):
            axes[indicator.name] = own
        if indicator.saturation:
            axes[f"{indicator.name}_t_sat"] = ()
        if job.design.history and indicator.width(job.design):
            axes[f"{indicator.name}_history"] = (*own, "time")
        axes |= indicator.extra_datasets()
    if job.system.conserves_energy:
        axes["energy_error"] = ()
    states = ("component",)
    return axes | {"t_end": (), "status": (), "initial_state": states, "final_state": states}


def history_of(job: Job, fields: Fields, final: np.ndarray, slots: slice) -> np.ndarray:
    """Slots of the history as (slot, time, orbit). `final` stands in after an orbit's end."""
    times = job.history_times
    shape = (len(job.recorded_times), job.design.history_width, final.shape[-1])
    recorded = fields["history"].reshape(shape)[: len(times) - 1, slots].swapaxes(0, 1)
    reached = times[:-1, None] <= fields["time"][0]
    return np.concatenate([np.where(reached, recorded, final[:, None]), final[:, None]], axis=1)


def _indicator_arrays(job: Job, fields: Fields, indicator: Indicator, lost: np.ndarray) -> Fields:
    name, design = indicator.name, job.design
    slots = design.value_slots[name]
    final = np.where(lost, np.nan, fields["values"][slots])
    arrays = {name: final.T}
    if design.history:
        arrays[f"{name}_history"] = history_of(job, fields, final, slots).transpose(2, 0, 1)
    for key, rows in arrays.items():
        rows = np.ascontiguousarray(rows if indicator.axis else rows[:, 0])
        arrays[key] = np.exp(rows) if indicator.decays else rows
    if indicator.saturation:
        time = fields["saturated_at"][design.indicators.index(indicator)]
        arrays[f"{name}_t_sat"] = np.where(lost, np.nan, _as_asked(job, time))
    return arrays


def _as_asked(job: Job, time: np.ndarray) -> np.ndarray:
    return np.where(time == job.stop, job.settings.t_max, time)


@np.errstate(all="ignore")
def read_out(job: Job, cells: Cells, records: np.ndarray) -> Fields:
    fields = fields_of(job, records)
    status = fields["status"][0].clip(Status.UNFINISHED).astype(np.int8)
    lost = (status != Status.COMPLETED) & (status != Status.SATURATED)
    arrays = {
        "status": status,
        "t_end": _as_asked(job, fields["time"][0]),
        "initial_state": cells.states.T,
        "final_state": fields["seen"].T,
    }
    for indicator in job.settings.indicators:
        if indicator.width(job.design):
            arrays |= _indicator_arrays(job, fields, indicator, lost)
        arrays |= indicator.read_out(job.design, fields, job.named_controls, lost)
    if job.system.conserves_energy:
        start = Start(job.system, cells)
        error = fields["energy_drift"][0] / np.where(start.energy_is_zero, 1, abs(start.energy))
        arrays["energy_error"] = np.where(status == Status.FORBIDDEN, np.nan, error)
    return {name: np.array(rows, order="C") for name, rows in arrays.items()}
