"""Checks the keys of `model.bodies`, and brings their values into the form that is stored."""

import math
from typing import Any

from gpumap.errors import InputError, located, quoted, suggestion
from gpumap.formula.units import LENGTH, MASS, NUMBER, SPEED, TIME, Units, unit_of
from gpumap.planets import elements
from gpumap.settings import values
from gpumap.settings.names import checked_name

MAX_BODIES = 22
MASSES = ("m", "msini", "K")
ECCENTRICITY_VECTOR = ("ecosw", "esinw")
NO_FORMULAS = ("name", "primary", "acceleration")
"""Every other key is one formula of the parameters."""
_OF_ORBIT = (*elements.ELEMENTS, *ECCENTRICITY_VECTOR)
_KEYS = ("name", *MASSES, "R", *_OF_ORBIT, *elements.CARTESIAN, "primary", "acceleration")
DIMENSIONS = (
    dict.fromkeys(("m", "msini"), MASS)
    | dict.fromkeys(("P", "T", "T_transit"), TIME)
    | dict.fromkeys(("a", "q", "R", "x", "y", "z"), LENGTH)
    | dict.fromkeys(("K", "vx", "vy", "vz"), SPEED)
)


def as_stored(value: Any) -> str | float:
    return values.text(value) if values.is_formula(value) else values.number(value)


def _check_keys(table: dict[str, Any], is_first: bool) -> None:
    for keys in (MASSES, *elements.ALTERNATIVES):
        if len(given := [key for key in keys if key in table]) > 1:
            raise InputError(f"give one of {', '.join(keys)}, and not {' and '.join(given)}")
    if table.keys() & ECCENTRICITY_VECTOR and table.keys() & {"e", "omega", "pomega"}:
        raise InputError("ecosw and esinw stand in place of e and omega; give only one pair")
    if is_first and table.keys() - {"R"} != {"m"}:
        raise InputError("the first body is the star: give its m, and no elements")
    is_cartesian = not table.keys().isdisjoint(elements.CARTESIAN)
    if is_cartesian and not table.keys().isdisjoint(_OF_ORBIT):
        raise InputError("give either elements or a Cartesian state")
    if is_cartesian and table.keys() & {"msini", "K"}:
        raise InputError("msini and K need elements; beside a Cartesian state, give m")
    if not (is_first or is_cartesian or table.keys() & {"a", "P", "q"}):
        raise InputError("give its a, its P or its q, or else x, y, z, vx, vy, vz")


def _stored_value(key: str, value: Any, earlier: list[str], units: Units) -> Any:
    if key == "primary":
        if (name := checked_name(value)) not in earlier:
            raise InputError(f"{quoted(name)} is no earlier body; {suggestion(name, earlier)}")
        return name
    if key == "acceleration":
        if len(components := values.listed(value)) != 3:
            raise InputError("give three formulas, for x, y and z")
        return list(map(as_stored, components))
    if hasattr(value, "unit") and units.texts:
        if unit_of(value.unit).dimension != DIMENSIONS.get(key, NUMBER):
            raise InputError(f"{quoted(value)} has the wrong kind of unit")
        if key in elements.ANGLES and units.has_degrees:
            return math.degrees(values.number(value))
    return as_stored(value)


def _place(number: int, item: Any) -> str:
    name = item.get("name") if hasattr(item, "get") else None
    return f"body {number} ({name[:64]})" if isinstance(name, str) else f"body {number}"


def read_bodies(value: Any, units: Units) -> list[dict[str, Any]]:
    """Each body's table, with its name, and with numbers and formulas as they will be stored."""
    bodies: list[dict[str, Any]] = []
    for number, item in enumerate(values.listed(value)):
        with located(_place(number, item)):
            table = values.table(item, _KEYS)
            body = {"name": checked_name(table.pop("name", f"body{number}"))}
            _check_keys(table, is_first=not number)
            for key, given in table.items():
                with located(key):
                    body[key] = _stored_value(key, given, [x["name"] for x in bodies], units)
            bodies.append(body)
    if not 2 <= len(bodies) <= MAX_BODIES:
        raise InputError(f"give 2 to {MAX_BODIES} bodies")
    if len({body["name"] for body in bodies}) < len(bodies):
        raise InputError("two bodies have one name")
    return bodies
