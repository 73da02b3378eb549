"""Reads [model] fields, and gives a model the events that its data implies."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.fields import clocks, conversion, reading
from gpumap.fields.arguments import call_warnings
from gpumap.fields.data import Digest
from gpumap.fields.entries import Entry
from gpumap.fields.field import EVER, Choices, Field, Window
from gpumap.fields.periods import fills_circle, find_period
from gpumap.fields.places import placed
from gpumap.fields.sources import values_of
from gpumap.fields.windows import WindowedField, records_for
from gpumap.formula import spline_calls
from gpumap.formula.surfaces import Reset
from gpumap.formula.system import System
from gpumap.formula.units import Units
from gpumap.settings import values
from gpumap.settings.conversions import note_conversion
from gpumap.settings.names import checked_name

_MAX_FIELDS = 100


class Declared(NamedTuple):
    fields: dict[str, Field]
    document: dict[str, Any]
    warnings: list[str]


def with_files_in(model: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The [model] table of a run file in this folder, whose fields name their files from there."""
    if not isinstance(entries := model.get("fields"), Mapping):
        return model

    def in_folder(file: Any) -> Any:
        if isinstance(file, list):
            return list(map(in_folder, file))
        return placed(file, folder) if isinstance(file, str) else file

    def moved(entry: Any) -> Any:
        has_file = isinstance(entry, Mapping) and "file" in entry
        return {**entry, "file": in_folder(entry["file"])} if has_file else entry

    return model | {"fields": {name: moved(entry) for name, entry in entries.items()}}


def _found_period(entry: Entry, axis: int, points: np.ndarray) -> float:
    def along_axis() -> np.ndarray:
        series = entry.series
        is_sample_enough = series and axis != series.time_axis
        own = series.read(slice(1))[0] if series and is_sample_enough else values_of(entry.data)
        return np.moveaxis(own, axis, 0)

    return find_period(along_axis, points, entry.data.coordinates[axis].is_longitude)


def _periods(given: Any, entry: Entry, choices: Choices) -> dict[str, float]:
    """`given` lists the axes by name or by number from 0, or is a table of their periods."""
    periods, names = {}, entry.names
    for key in given if isinstance(given, Mapping) else values.listed(given):
        is_number = isinstance(key, int | np.integer) and 0 <= key < len(names)
        if not (is_number or (isinstance(key, str) and key in names)):
            raise InputError(f"no axis {quoted(key)}; {suggestion(key, names)}")
        axis = int(key) if is_number else names.index(key)
        points = choices.converted(entry.data.coordinates[axis], axis)
        if isinstance(given, Mapping):
            period = values.positive(given[key])
        else:
            period = _found_period(entry, axis, points)
        if not points[1] - points[0] < period <= np.ptp(points) + 3 * np.diff(points).max():
            raise InputError(f"the points of {names[axis]} do not fill a period of {period:g}")
        periods[names[axis]] = period
    return periods


def _with_wrapping(entry: Entry, choices: Choices) -> tuple[Choices, dict[str, Any]]:
    """Return the choices with the axes that wrap, and the keys that say so."""
    longitudes = {}
    for axis, (name, own) in enumerate(zip(entry.names, entry.data.coordinates)):
        is_turned_to_degrees = abs(choices.factor(own, axis) * np.pi - 180) < 1e-9
        if own.is_longitude or (is_turned_to_degrees and "lon" in name.lower()):
            longitudes[name] = choices.converted(own, axis)
    circles = [name for name, points in longitudes.items() if fills_circle(points)]
    table = entry.table
    is_turned_off = entry.get(
        "periodic", lambda x: not (x if isinstance(x, Mapping) else values.listed(x))
    )
    any_turn = entry.get("any_turn", values.truth, entry.takes_new_defaults and not is_turned_off)
    with located("periodic"):
        periods = _periods(
            table.get("periodic", dict.fromkeys(circles * any_turn, 360.0)), entry, choices
        )
    for name in (x for x in circles if any_turn and x not in periods):
        entry.warnings.append(f"{name} fills the circle, but does not wrap; add it to periodic")
    regions = [x for x, points in longitudes.items() if x not in circles and np.ptp(points) < 360]
    turning = tuple(entry.names.index(x) for x in regions if any_turn and x not in periods)
    keys: dict[str, Any] = {"periodic": periods or []} if "periodic" in table else {}
    if longitudes and (entry.takes_new_defaults or "any_turn" in table):
        keys["any_turn"] = any_turn
    return choices._replace(periods=tuple(map(periods.get, entry.names)), turning=turning), keys


def _span(given: Any) -> list[float]:
    span = list(map(values.number, values.listed(given)))
    if span and (len(span) != 3 or span[0] > span[1]):
        raise InputError("gpumap writes this key itself; remove it")
    return span


def _field_of(entry: Entry, choices: Choices) -> tuple[Field, dict[str, Any]]:
    """A series stays unread until a run gives it a span, unless its time wraps."""
    axis = entry.time_axis
    if axis is None or choices.periods[axis]:
        if entry.series:
            entry.read_records(slice(None))
        return Field(entry.data, choices), {"sha256": Digest(entry.data)}
    span = entry.get("span", _span, [])
    if entry.series and span:
        times = choices.converted(entry.data.coordinates[axis], axis)
        entry.read_records(records_for(times, *span[:2]))
    window = Window(axis, *(span or (-EVER, EVER, 0.0)))
    field = WindowedField(entry.data, choices._replace(window=window))
    return field, {"span": span} | ({} if field.is_unread else {"sha256": Digest(entry.data)})


def _read_field(
    name: str, entry: Entry, clock: clocks.Clock, model: conversion.ModelUnits
) -> tuple[Field, dict[str, Any]]:
    if (order := entry.get("order", values.number, 3)) not in (3, 5):
        raise InputError(f"order: must be 3 or 5, not {order:g}")
    missing = entry.get("missing", values.number)
    is_boundless = entry.get("boundless", values.truth, False)
    units = conversion.compare(entry.labels.units, entry.convert, model, clock.unit)
    entry.warnings += units.warnings
    for text in entry.labels.selected if entry.is_fresh else ():
        notify(f"{name} is taken at {text}")
    for text in (*(f"it is taken at {x}" for x in entry.labels.selected), *units.notes):
        note_conversion(f"field {name}: {text}")
    factors = units.conversion(entry.names, clock.shift)
    choices = Choices(int(order), (), missing, clock.seconds, is_boundless, factors)
    choices, wrapping = _with_wrapping(entry, choices)
    field, digest = _field_of(entry, choices)
    entry.warnings += [
        f"the data does not join up where the axis {entry.names[i]} wraps"
        for i in field.facts["rough_seams"]
    ]
    has_times = any(x.first_date is not None for x in entry.data.coordinates)
    keeps_epoch = entry.convert or entry.series or "epoch" in entry.table
    optional = {
        "time_unit": clock.unit if has_times else "",
        "epoch": clock.epoch if keeps_epoch or "span" in entry.table else "",
        "boundless": is_boundless,
    }
    keys = entry.document | {"order": choices.order} | wrapping
    keys |= {key: value for key, value in optional.items() if value}
    return field, keys | ({} if missing is None else {"missing": missing}) | digest


def read_fields(source: Any, units: Units, sphere: Any) -> Declared:
    declared, entries = Declared({}, {}, []), {}
    with located("model.fields"):
        table = values.table(source)
        if len(table) > _MAX_FIELDS:
            raise InputError(f"the limit is {_MAX_FIELDS} fields")
        names = list(map(checked_name, table))
    for name, given in zip(names, table.values()):
        with located(f"model.fields.{name}"):
            entries[name] = Entry.read(given)
    model = conversion.ModelUnits.of(units, sphere)
    times = clocks.read_clocks(entries, model.time)
    for name, entry in entries.items():
        with located(f"model.fields.{name}"):
            field, declared.document[name] = _read_field(name, entry, times[name], model)
            for earlier in declared.fields.values():
                reading.refuse_half_cell_shift(earlier.data.coordinates, field.data.coordinates)
        declared.fields[name] = field
        declared.warnings.extend(f"field {name}: {text}" for text in dict.fromkeys(entry.warnings))
    clocks.announce(entries, times)
    declared.warnings.extend(clocks.clock_warnings(entries, times, model.time))
    return declared


def _is_on_earth(field: Field, entry: Mapping[str, Any]) -> bool:
    units = [entry.get("units", {}).get(name, "").lower() for name in entry["axes"]]
    in_degrees = sum(x.startswith("deg") for x in units)
    return in_degrees > 1 or any(x.is_longitude for x in field.data.coordinates)


def with_fields(system: System, declared: Declared) -> System:
    """The system with the events `outside` and `missing`, where its motion can meet them."""
    if not declared.fields:
        return system
    formulas, events = (tuple(spline_calls.unguarded(x)) for x in (system.formulas, system.events))
    resets = tuple(
        Reset(x.surface.rewritten(lambda node: spline_calls.unguarded([node])[0]), x.state)
        for x in system.resets
    )
    moving = [*formulas, *events, *(x.surface.formula for x in resets)]
    implied = {
        "outside": spline_calls.is_outside(moving),
        "missing": spline_calls.is_in_gap(moving, counts_stand_ins=False),
    }
    ends = {name: condition for name, condition in implied.items() if condition}
    for name in ends.keys() & set(system.event_names):
        raise InputError(f"model.events.{name}: the fields have such an event; choose another name")
    warnings = [*system.reading_warnings, *declared.warnings]
    for name, field in declared.fields.items():
        found = call_warnings(field, declared.document[name], system)
        warnings += [f"field {name}: {text}" for text in found]
    is_on_earth = any(map(_is_on_earth, declared.fields.values(), declared.document.values()))
    if is_on_earth and system.kind == "flow" and "sphere" not in system.document:
        warnings.append(
            "the fields have longitudes, but speeds and distances are taken in plain degrees; set "
            "model.sphere to the radius"
        )
    if system.is_mechanical and spline_calls.has_cubic_forces(system.right_sides):
        warnings.append("a cubic spline gives rough forces; order = 5 is faster and more accurate")
    return replace(
        system,
        formulas=formulas,
        events=(*events, *ends.values()),
        event_names=(*system.event_names, *ends),
        resets=resets,
        document=system.document | {"fields": declared.document},
        reading_warnings=tuple(warnings),
    )
