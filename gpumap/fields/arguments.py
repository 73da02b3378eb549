"""Holds the arguments of a field's calls against what its axes stand for."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from gpumap.fields import udunits
from gpumap.fields.axes import LATITUDE, LONGITUDE, TIME, kind_by_name
from gpumap.fields.data import Coordinate
from gpumap.fields.field import Field
from gpumap.formula import spline_calls
from gpumap.formula.graph import Node
from gpumap.formula.system import System


class _Meaning(NamedTuple):
    name: str
    kind: str | None


def calls_of(field: Field, system: System) -> list[Node]:
    """Return the calls that the orbits make."""
    resets = (
        x for surface, state in system.resets for x in (surface.formula, surface.condition, *state)
    )
    roots = [*system.formulas, *system.events, *resets, *filter(None, [system.validity])]
    return [x for x in spline_calls.calls_in(roots) if x.value.spline == field.spline]


def _of_axis(name: str, coordinate: Coordinate, units: str) -> _Meaning:
    if coordinate.first_date is not None:
        return _Meaning(name, TIME)
    if coordinate.is_longitude:
        return _Meaning(name, LONGITUDE)
    is_northward = re.fullmatch(r"deg(rees?)?[-_ ]?n(orth)?", units.lower())
    return _Meaning(name, LATITUDE if is_northward else kind_by_name(name))


def _of_argument(node: Node, system: System) -> _Meaning | None:
    """A formula of several variables, or of none, may be meant for any axis."""
    used = [index for role, index in node.symbols if role == "state"]
    if not used and node.uses("time"):
        return _Meaning("t", TIME)
    if len(used) != 1 or used[0] >= len(system.variables):
        return None
    name = system.variables[used[0]]
    if system.lengths and used[0] < 2:
        return _Meaning(name, (LONGITUDE, LATITUDE)[used[0]])
    return _Meaning(name, kind_by_name(name))


def _is_of_other_kind(given: _Meaning, axis: _Meaning, axes: list[_Meaning]) -> bool:
    has_own_axis = any(x.kind == given.kind for x in axes)
    return given.kind not in (None, axis.kind) and (has_own_axis or axis.kind is not None)


def _has_other_name(given: _Meaning, axis: _Meaning, axes: list[_Meaning]) -> bool:
    name = given.name.lower()
    return name != axis.name.lower() and any(x.name.lower() == name for x in axes)


def _wrong_order(calls: list[Node], axes: list[_Meaning], system: System) -> Iterator[str]:
    pairs = [
        [(given, axis) for x, axis in zip(call.args, axes) if (given := _of_argument(x, system))]
        for call in calls
    ]
    wrong = [x for own in pairs for x in own if _is_of_other_kind(*x, axes)]
    by_name = [[x for x in own if _has_other_name(*x, axes)] for own in pairs]
    # Beside a call in the axes' order, one in another order makes use of a symmetry.
    if not wrong and by_name and all(by_name):
        wrong = by_name[0]
    if wrong:
        places = (f"{given.name} for its axis {axis.name}" for given, axis in wrong)
        yield (
            f"a call gives {', and '.join(dict.fromkeys(places))}; its arguments are "
            f"({', '.join(x.name for x in axes)}), in the order of its axes"
        )


def _not_in_degrees(calls: list[Node], units: list[tuple[str, str]], system: System) -> list[str]:
    """Only a bare longitude or latitude counts, as a formula of it may convert it."""
    angles = dict(zip(system.state[:2], system.variables)) if system.lengths else {}
    warnings = []
    for call in calls:
        for node, (axis, text) in zip(call.args, units):
            if node not in angles or not text:
                continue
            if re.fullmatch(r"deg(rees?)?([-_ ]?(w|west|south)|[-_ ]s)", text.lower()):
                cure = f"call it with -{angles[node]}"
            elif udunits.mechanical_unit(text):
                cure = "leave model.sphere out, or regrid the data"
            else:
                continue
            warnings.append(
                f"its axis {axis} is in {text}, but gets {angles[node]}, which on a sphere is in "
                f"degrees to the east or north; {cure}"
            )
    return list(dict.fromkeys(warnings))


def call_warnings(field: Field, entry: Mapping[str, Any], system: System) -> list[str]:
    """`entry` is the field's table in the model's document."""
    units = [(name, entry.get("units", {}).get(name, "")) for name in entry["axes"]]
    axes = [_of_axis(name, x, text) for (name, text), x in zip(units, field.data.coordinates)]
    calls = calls_of(field, system)
    return list(_wrong_order(calls, axes, system)) or _not_in_degrees(calls, units, system)
