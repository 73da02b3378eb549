"""Reads [model] sphere: a flow in longitude and latitude, with distances on a sphere."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.system import System
from gpumap.formula.units import read_unit
from gpumap.settings import values

_EARTH = 6371e3
_WORLDS = (1e5, 1e9)
"""The radii in metres from a small moon's to the Sun's. A mix-up of m and km takes any planet
out of this range."""


def _radius_warnings(radius: float, system: System) -> list[str]:
    metre = system.units.value_of(unit := read_unit("m"))
    is_earths = any(abs(radius / x - 1) < 0.01 for x in (_EARTH, _EARTH / 1e3))
    has_globe = any(x.is_longitude for y in system.fields.values() for x in y.data.coordinates)
    if not metre or not (is_earths or has_globe) or _WORLDS[0] < radius / metre < _WORLDS[1]:
        return []
    return [
        f"model.sphere is TAKEN in the model's unit of length, as {radius:g} "
        f"{system.units.label(unit.dimension)}; the Earth's radius is {_EARTH * metre:g} in that"
    ]


def on_sphere(system: System, given: Any) -> System:
    """The first two formulas are the speeds to the east and to the north. They become the rates of
    the longitude and of the latitude, in degrees."""
    if given is None:
        return system
    with located("model.sphere"):
        radius = values.positive(given)
        if system.kind != "flow" or system.size < 2:
            raise InputError("it takes a flow whose first variables are longitude and latitude")
        if system.variables[0].lower().startswith("lat"):
            raise InputError(
                "the longitude must be the first variable, and the latitude the second"
            )
    degree = graph.scaled(Fraction(1, 180), graph.PI)
    northward = graph.scaled(Fraction(radius), degree)
    eastward = graph.product(northward, call("cos", graph.product(degree, system.state[1])))
    lengths = (eastward, northward, *[graph.ONE] * (system.size - 2))
    return replace(
        system,
        formulas=tuple(map(graph.product, system.formulas, map(graph.reciprocal, lengths))),
        lengths=lengths,
        document=system.document | {"sphere": radius},
        reading_warnings=(*system.reading_warnings, *_radius_warnings(radius, system)),
    )
