"""Says what each field holds, and whether the run's starts and times lie inside it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpumap.fields import dates, places
from gpumap.fields.arguments import calls_of
from gpumap.fields.field import Field
from gpumap.fields.reading import VALUES
from gpumap.fields.sources import values_of
from gpumap.formula import spline_calls
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.inputs.cells import allowed_cells, cell_count
from gpumap.inputs.field_spans import range_over_run
from gpumap.inputs.runfile import Run
from gpumap.wording import counted

_MOST_STARTS = 2**16


def _origin(field: Field, entry: dict[str, Any]) -> str:
    if "file" not in entry:
        return "an array"
    files: places.Files = entry["file"]
    where = files if isinstance(files, str) else f"{files[0]}, ..."
    if field.choices.window:
        where = f"{counted(field.data.surveys['series']['files'], '[file|files]')}, {where}"
    return f"{entry['variable']} of {where}"


def _unit(entry: dict[str, Any], name: str, factor: float) -> str:
    text = entry.get("units", {}).get(name, "")
    if factor != 1:
        return f" in the model's units, from {text}"
    return f" {text}" if text else ""


def _axis_line(field: Field, entry: dict[str, Any], place: int) -> str:
    name, coordinate = entry["axes"][place], field.data.coordinates[place]
    axis, (first, last), count = (
        field.spline.axes[place],
        field.extent(place),
        len(coordinate.points),
    )
    is_window = field.choices.window and field.choices.window.axis == place
    total = field.data.surveys["series"]["times"][2] if is_window else count
    line = f"{name}: {total:,} points from {first:.10g} to {last:.10g}"
    if coordinate.first_date is None:
        line += _unit(entry, name, field.choices.factor(coordinate, place))
    else:
        line += f" {entry['time_unit']}"
    if coordinate.first_date:
        calendar = entry.get("calendar", dates.STANDARD)
        seconds = np.array([first, last]) * field.choices.seconds_per_unit
        seconds -= field.choices.conversion.shift
        line += ", " + " to ".join(dates.later(coordinate.first_date, x, calendar) for x in seconds)
        line += f" in the {calendar} calendar" * ("calendar" in entry)
    line += f"; the run reads {count:,} of them" * bool(is_window)
    line += f"; it wraps with the period {axis.period or 0:g}" * axis.is_periodic
    return line + "; any turn counts" * axis.turns


def _values_line(field: Field, entry: dict[str, Any]) -> str:
    values, factor = values_of(field.data), field.choices.conversion.values
    low, high = (factor * float(x.reduce(values, axis=None)) for x in (np.fmin, np.fmax))
    unit = _unit(entry, VALUES, factor) or ", in no named unit"
    masked = np.count_nonzero(np.isnan(values)) / values.size
    return f"values: from {low:.6g} to {high:.6g}{unit}; {100 * masked:.3g}% are masked"


def _starts_line(run: Run, calls: list[Node]) -> str:
    cells = allowed_cells(run.grid, _MOST_STARTS)
    count = cells.states.shape[1]
    inputs = {
        "state": cells.states,
        "parameter": cells.parameters,
        "time": [np.float64(run.settings.t_start)],
    }

    def holds(condition: Node | None) -> np.ndarray:
        return (
            evaluate_arrays([condition], inputs, count)[0] > 0
            if condition
            else np.zeros(count, bool)
        )

    is_outside = holds(spline_calls.is_outside(calls))
    is_masked = holds(spline_calls.is_in_gap(calls, counts_stand_ins=True)) & ~is_outside
    sample = " of a sample" * (count == _MOST_STARTS < cell_count(run.grid))
    line = f"all {count:,}{sample} lie inside"
    if is_outside.any():
        line = f"{is_outside.sum():,} of {count:,}{sample} lie OUTSIDE"
    return f"starts: {line}" + f", and {is_masked.sum():,} on masked data" * bool(is_masked.any())


def _time_lines(run: Run, field: Field, calls: list[Node]) -> Iterator[str]:
    for place, axis in enumerate(field.spline.axes):
        if times := [x.args[place] for x in calls if x.args[place].uses("time")]:
            if (found := range_over_run(times, run.system, run.grid, run.settings)) is None:
                yield "times: they are not known ahead"
                continue
            is_inside = axis.period or (axis.limits[0] <= found[0] and found[1] <= axis.limits[1])
            verdict = "lie inside" if is_inside else "reach OUTSIDE"
            yield f"times: those from {found[0]:.10g} to {found[1]:.10g} {verdict}"


def field_lines(run: Run) -> Iterator[str]:
    for name, field in run.system.fields.items():
        entry = run.system.document["fields"][name]
        stand_in = f", with {entry['missing']:g} where it is masked" if "missing" in entry else ""
        yield f"field {name}, of order {entry['order']}{stand_in}: {_origin(field, entry)}"
        lines = [_axis_line(field, entry, place) for place in range(len(field.points))]
        lines.append(_values_line(field, entry))
        if calls := calls_of(field, run.system):
            lines += [_starts_line(run, calls), *_time_lines(run, field, calls)]
        yield from (f"  {line}" for line in lines)
