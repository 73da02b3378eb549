"""Reads `t_start` and `t_max` as dates, on the clock of the model's fields."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, located, quoted
from gpumap.fields import dates
from gpumap.fields.arguments import calls_of
from gpumap.formula import graph
from gpumap.formula.calculus import gradient
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.inputs.field_spans import is_linear_in_time
from gpumap.settings import values
from gpumap.settings.conversions import note_conversion


def _solved(argument: Node, wanted: float, system: System) -> float:
    """Return the t at which a call's time has this value."""
    if is_linear_in_time(argument):
        (offset,) = graph.substitute([argument], {graph.TIME: graph.ZERO})
        slope = gradient(argument, [graph.TIME])[0]
        start, rate = (values.steady_number(x, system) for x in (offset, slope))
        if start is not None and rate:
            return (wanted - start) / rate
    raise InputError("the time in a field's call is not the same linear formula of t in all cells")


def _times_at(date: str, system: System) -> Iterator[float]:
    for name, field in system.fields.items():
        calendar = system.document["fields"][name].get("calendar", dates.STANDARD)
        calls = calls_of(field, system)
        for axis, coordinate in enumerate(field.data.coordinates):
            if coordinate.first_date:
                seconds = dates.seconds_between(coordinate.first_date, date, calendar)
                point = coordinate._replace(points=np.array([seconds]))
                wanted = float(field.choices.converted(point, axis)[0])
                arguments = [x.args[axis] for x in calls] or [graph.TIME]
                yield from (_solved(x, wanted, system) for x in arguments if x.uses("time"))


def _time_at(value: Any, system: System) -> float:
    times = list(_times_at(dates.as_date(value), system))
    if not times:
        raise InputError("a date needs a field whose axis of dates runs with t")
    if np.ptp(times) > 1e-12 * max(map(abs, times)):
        raise InputError("the fields reach that date at different t")
    return times[0]


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return values.looks_like_date(value)
    return hasattr(value, "isoformat") or isinstance(value, np.datetime64)


def with_dates_read(table: Mapping[str, Any], system: System) -> tuple[dict[str, Any], list[str]]:
    """Return a [run] table with numbers for its dates, and the warnings about those."""
    numbers, dated, warnings = {}, [], []
    for key in (x for x in ("t_start", "t_max") if _is_date(table.get(x))):
        given = table[key]
        with located(f"run.{key}"):
            try:
                numbers[key] = _time_at(given, system)
                dated.append(key)
                note_conversion(f"{key} = {given} is t = {numbers[key]:.12g}")
            except InputError as problem:
                try:  # Text such as "2000-10-10" is a formula too.
                    numbers[key] = values.number(evaluate_constant(values.formula(given)))
                except InputError:
                    raise problem from None
                warnings.append(
                    f"run.{key}: {quoted(given)} is TAKEN as a formula, which gives "
                    f"{numbers[key]:g}, and not as a date: {problem}"
                )
    if dated == ["t_start"] and "t_max" in table and "t_max" not in numbers:
        with located("run.t_max"):
            numbers["t_max"] = values.number(table["t_max"])
        if numbers["t_max"] < numbers["t_start"]:
            warnings.append(
                f"run.t_start is t = {numbers['t_start']:g}, so the run goes BACKWARD to "
                f"t_max = {numbers['t_max']:g}, which is no duration; give that as a date too"
            )
    return {**table, **numbers}, warnings
