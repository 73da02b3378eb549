"""Reads [model] fields, and gives a model the events that its data implies."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, located, notify, quoted, suggestion
from gpumap.fields import data as known
from gpumap.fields import reading
from gpumap.fields.field import Choices, Field, values_of
from gpumap.fields.periods import find_period
from gpumap.files import as_path
from gpumap.formula import spline_calls
from gpumap.formula.surfaces import Reset
from gpumap.formula.system import System
from gpumap.formula.units import TIME, Units, read_unit
from gpumap.settings import values
from gpumap.settings.names import checked_name

KEYS = (
    "file", "variable", "axes", "values", "order", "periodic", "missing", "time_unit", "boundless",
    "sha256",
)  # fmt: skip
_MAX_FIELDS = 100
_PRESETS = Path(__file__).parents[1] / "inputs" / "presets"


class Declared(NamedTuple):
    fields: dict[str, Field]
    document: dict[str, Any]
    warnings: list[str]


def with_files_in(model: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The [model] table of a run file in this folder, whose fields name their files from there."""
    if not isinstance(entries := model.get("fields"), Mapping):
        return model

    def placed(entry: Any) -> Any:
        if not (isinstance(entry, Mapping) and isinstance(entry.get("file"), str)):
            return entry
        return {**entry, "file": str(folder / os.path.expanduser(entry["file"]))}

    return model | {"fields": {name: placed(entry) for name, entry in entries.items()}}


def _name(value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"expected a name in quotes, not {quoted(value)}")
    return value


def _names(entry: Mapping[str, Any]) -> list[str]:
    with located("axes"):
        if "axes" not in entry:
            raise InputError('name the coordinates in the order of the arguments, as in ["x", "y"]')
        return list(map(_name, values.listed(entry["axes"])))


def _source(entry: Mapping[str, Any]) -> list[Any]:
    with located("file"):
        path = as_path(entry["file"])
    # A preset's data is found also by a copy of its run file.
    if not path.exists() and path.suffix == ".npz" and (_PRESETS / path.name).exists():
        path = _PRESETS / path.name
        notify(f"{quoted(entry.get('variable'))} comes from gpumap's own, made-up {path.name}")
    with located("variable"):
        if "variable" not in entry:
            raise InputError('say which of the file\'s arrays to take, as in variable = "uo"')
        return [str(path.absolute()), _name(entry["variable"]), _names(entry)]


def _data(entry: Mapping[str, Any]) -> tuple[known.Data, dict[str, Any], list[str]]:
    """Return the data, the keys that say where it is, and the warnings about reading it."""
    if sum(key in entry for key in ("file", "values")) != 1 and "sha256" not in entry:
        raise InputError("give either a file with its variable and axes, or values and axes")
    sources = [_source(entry)] if "file" in entry else []
    keys = dict(zip(("file", "variable", "axes"), *sources)) if sources else {}
    if "sha256" in entry and "values" not in entry:
        found = known.find(_name(entry["sha256"]))
        if found and all(x in found.sources for x in sources):
            return found, keys or {"axes": _names(entry)}, []
        if not sources:
            raise InputError("its data is in the result file; give that in place of this run file")
    if sources:
        loaded = reading.from_file(Path(keys["file"]), keys["variable"], keys["axes"])
    elif hasattr(array := entry["values"], "dims"):
        names = _names(entry) if "axes" in entry else [x for x in array.dims if array.sizes[x] > 1]
        loaded, keys = reading.from_xarray(array, names), {"axes": list(map(str, names))}
    else:
        with located("axes"):
            axes = values.listed(entry.get("axes"))
        loaded = reading.from_arrays(array, axes)
        keys = {"axes": [str(i) for i in range(len(axes))]}
    found = known.from_values(loaded.values, loaded.coordinates, *sources)
    if entry.get("sha256", found.digest) != found.digest:
        raise InputError("the data is not that of its sha256; remove that key to take it as it is")
    return found, keys, loaded.warnings


def _periods(given: Any, data: known.Data, names: list[str], unit: float) -> dict[str, float]:
    """`given` lists the axes by name or by number from 0, or is a table of their periods."""
    periods = {}
    for key in given if isinstance(given, Mapping) else values.listed(given):
        is_number = isinstance(key, int | np.integer) and 0 <= key < len(names)
        if not (is_number or (isinstance(key, str) and key in names)):
            raise InputError(f"no axis {quoted(key)}; {suggestion(key, names)}")
        axis = int(key) if is_number else names.index(key)
        points, date, is_longitude = data.coordinates[axis]
        points = points if date is None else points / unit
        if isinstance(given, Mapping):
            period = values.positive(given[key])
        else:
            period = find_period(np.moveaxis(values_of(data), axis, 0), points, is_longitude)
        if not points[1] - points[0] < period <= np.ptp(points) + 3 * np.diff(points).max():
            raise InputError(f"the points of {names[axis]} do not fill a period of {period:g}")
        periods[names[axis]] = period
    return periods


def _seconds_in(text: str) -> float:
    unit = read_unit(text)
    if unit.dimension != TIME:
        raise InputError(f"{quoted(text)} is no unit of time")
    return float(unit.size)


def _read_field(given: Any) -> tuple[Field, dict[str, Any], list[str]]:
    entry = values.table({"values": given} if hasattr(given, "dims") else given, KEYS)
    with located("order"):
        if (order := values.number(entry.get("order", 3))) not in (3, 5):
            raise InputError(f"must be 3 or 5, not {order:g}")
    with located("missing"):
        missing = values.number(entry["missing"]) if "missing" in entry else None
    with located("time_unit"):
        unit = _seconds_in(time_unit := values.text(entry.get("time_unit", "s")))
    with located("boundless"):
        is_boundless = values.truth(entry.get("boundless", False))
    data, keys, warnings = _data(entry)
    with located("periodic"):
        periods = _periods(entry.get("periodic", []), data, keys["axes"], unit)
    choices = Choices(
        int(order), tuple(map(periods.get, keys["axes"])), missing, unit, is_boundless
    )
    field = Field(data, choices)
    warnings += [
        f"the data does not join up where the axis {keys['axes'][i]} wraps"
        for i in field.facts["rough_seams"]
    ]
    has_times = any(x.first_date is not None for x in data.coordinates)
    optional = {
        "periodic": periods,
        "time_unit": time_unit if has_times else "",
        "boundless": is_boundless,
    }
    keys |= {"order": choices.order} | {key: value for key, value in optional.items() if value}
    keys |= {} if missing is None else {"missing": missing}
    return field, keys | {"sha256": known.Digest(data)}, warnings


def _clock_warnings(declared: Declared, units: Units, are_new: bool) -> list[str]:
    clocks = {
        name: (x.first_date, declared.document[name]["time_unit"], field.choices.seconds_per_unit)
        for name, field in declared.fields.items()
        for x in field.data.coordinates
        if x.first_date
    }
    for date, unit, _ in dict.fromkeys(clocks.values()) if are_new else ():
        names = ", ".join(name for name, clock in clocks.items() if clock[:2] == (date, unit))
        notify(f"the time of {names} counts {unit} from {date}")
    warnings = []
    if len({(date, seconds) for date, _, seconds in clocks.values()}) > 1:
        warnings.append(
            f"the fields {', '.join(clocks)} count time from DIFFERENT dates or in different "
            "units; give each call the time on its own clock"
        )
    if own := units.texts.get("time"):
        warnings += [
            f"the field {name} counts time in {unit}, but the model in {own}; set its time_unit"
            for name, (_, unit, seconds) in clocks.items()
            if seconds != _seconds_in(own)
        ]
    return warnings


def read_fields(source: Any, units: Units) -> Declared:
    declared = Declared({}, {}, [])
    with located("model.fields"):
        entries = values.table(source)
        if len(entries) > _MAX_FIELDS:
            raise InputError(f"the limit is {_MAX_FIELDS} fields")
        names = list(map(checked_name, entries))
    for name, entry in zip(names, entries.values()):
        with located(f"model.fields.{name}"):
            field, declared.document[name], warnings = _read_field(entry)
            for earlier in declared.fields.values():
                reading.refuse_half_cell_shift(earlier.data.coordinates, field.data.coordinates)
        declared.fields[name] = field
        declared.warnings.extend(f"field {name}: {text}" for text in warnings)
    are_new = not all(isinstance(x, Mapping) and "sha256" in x for x in entries.values())
    declared.warnings.extend(_clock_warnings(declared, units, are_new))
    return declared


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
    warnings = list(declared.warnings)
    is_on_earth = any(x.is_longitude for y in declared.fields.values() for x in y.data.coordinates)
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
