"""The times at which a run calls its fields. A field of many files is read for those alone."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gpumap.errors import InputError, MissingDataError, notify
from gpumap.fields.arguments import calls_of
from gpumap.fields.field import EVER, Field
from gpumap.fields.sources import read_again
from gpumap.fields.windows import WindowedField
from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.inputs.cells import Grid, cell_count
from gpumap.inputs.model import read_system
from gpumap.settings.common import CommonSettings

_MOST_CELLS = 2**22
"""Where the grid sets a parameter of the time, up to so many cells are looked at."""
_BLOCK = 2**16


def is_linear_in_time(node: Node) -> bool:
    if any(role not in ("time", "parameter") for role, _ in node.symbols):
        return False
    timed = (x for x in graph.ordered([node]) if x.uses("time"))
    is_polynomial = all(x.op in ("symbol", "sum", "mul") for x in timed)
    return is_polynomial and not gradient(node, [graph.TIME])[0].uses("time")


def _differs_by_cell(node: Node, system: System, cells: Grid) -> bool:
    names = [*cells.swept, *list(system.parameters)[system.model_parameter_count :]]
    return any(system.symbols[name].value in node.symbols for name in names)


def _parameters(node: Node, system: System, cells: Grid) -> Iterator[Any]:
    if not _differs_by_cell(node, system, cells):
        yield np.array(list(system.parameters.values()))[:, None]
        return
    for first in range(0, count := cell_count(cells), _BLOCK):
        yield cells.cells(np.arange(first, min(first + _BLOCK, count))).parameters


def range_over_run(
    nodes: Iterable[Node], system: System, cells: Grid, settings: CommonSettings
) -> tuple[float, float, float] | None:
    """Return the least and the greatest value of these formulas, and the least at the start.

    It is None if the orbits have a say in that, or if there are no formulas.
    """
    starts: list[float] = []
    ends: list[float] = []
    for node in nodes:
        is_swept = _differs_by_cell(node, system, cells)
        if not is_linear_in_time(node) or (is_swept and cell_count(cells) > _MOST_CELLS):
            return None
        for parameters in _parameters(node, system, cells):
            for found, time in (starts, settings.t_start), (ends, settings.t_max):
                inputs = {"parameter": parameters, "time": [np.float64(time)]}
                (row,) = evaluate_arrays([node], inputs, parameters.shape[1])
                row = row[np.isfinite(row)]
                found += [float(row.min()), float(row.max())] if len(row) else []
    return (min(starts + ends), max(starts + ends), min(starts)) if starts else None


def _needed_span(
    field: WindowedField, system: System, cells: Grid, settings: CommonSettings, table: Any
) -> tuple[float, float, float]:
    """A function of model.define may pass its own argument on as the time. The model's graph shows
    what it gets there, but not what it gets in [grid] or [run]."""
    _ = cells.derivation  # This parses the grid's formulas.
    parsed = {x for x in field.times_asked if not x.uses("placeholder")}
    words = set(re.findall(r"\w+", repr([table, cells.shared_keys])))
    is_hidden = parsed != field.times_asked and not words.isdisjoint(system.definitions)
    times = parsed | {x.args[field.time_axis] for x in calls_of(field, system)}
    found = None if is_hidden else range_over_run(times, system, cells, settings)
    if found is None:
        start = settings.t_start
        return (-EVER, EVER, start) if times or is_hidden else (start, start, start)
    return found


def with_spans(system: System, cells: Grid, settings: CommonSettings, table: Any) -> System | None:
    """Return the system with its series read for this run, or None if they serve as they are."""
    changed = {}
    for name, field in system.fields.items():
        if not isinstance(field, WindowedField):
            continue
        low, high, start = _needed_span(field, system, cells, settings, table)
        if not field.is_unread and field.span[0] <= low and high <= field.span[1]:
            continue
        if high == EVER:
            notify(f"all times of {name} are read, as those of its calls are not known ahead")
        entry = changed[name] = system.document["fields"][name] | {"span": [low, high, start]}
        if entry.pop("sha256", None):
            try:
                entry["file"] = read_again(field.data)[0].files
            except MissingDataError as error:
                raise InputError(f"the field {name} cannot be read on: {error}") from None
    if not changed:
        return None
    wider = read_system(system.document | {"fields": system.document["fields"] | changed})
    warnings = dict.fromkeys((*system.reading_warnings, *wider.reading_warnings))
    return replace(wider.with_grid_names(system.grid_names), reading_warnings=tuple(warnings))


def _is_continued(short: Field, long: Field) -> bool:
    if (short.data.digest, short.choices) == (long.data.digest, long.choices):
        return True
    if isinstance(short, WindowedField) and isinstance(long, WindowedField):
        return short.is_continued_by(long)
    return short.spline == long.spline


def have_same_fields(first: System, second: System) -> bool:
    """Whether their fields differ at most in their files' place, and in how far they are read."""
    if list(first.fields) != list(second.fields):
        return False
    pairs = zip(first.fields.values(), second.fields.values())
    return all(_is_continued(one, other) or _is_continued(other, one) for one, other in pairs)


def why_fields_differ(earlier: System, later: System) -> str | None:
    """Say why orbits cannot go on in fields that have been read on."""
    for name, field in earlier.fields.items():
        if not _is_continued(field, later.fields[name]):
            return f"new files have changed the end of the field {name}"
        if field.facts["gap_axes"] != later.fields[name].facts["gap_axes"]:
            return f"the field {name} has other gaps at the new times"
    return None


def times_beyond_data(system: System, cells: Grid, settings: CommonSettings) -> Iterator[str]:
    for name, field in system.fields.items():
        for place, axis in enumerate(field.spline.axes):
            times = [x.args[place] for x in calls_of(field, system) if x.args[place].uses("time")]
            found = None if axis.period else range_over_run(times, system, cells, settings)
            if found and (found[0] < axis.limits[0] or found[1] > axis.limits[1]):
                first, last = field.extent(place)
                yield (
                    f"the run asks for {name} at times from {found[0]:.10g} to {found[1]:.10g}, "
                    f"but its data spans {first:.10g} to {last:.10g}; orbits end as outside beyond"
                )
