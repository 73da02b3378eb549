"""Reads [model] sphere: a flow in longitude and latitude, with distances on a sphere."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.system import System
from gpumap.settings import values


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
    )
