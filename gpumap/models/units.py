"""Reads [model] units."""

from typing import Any

from gpumap.errors import InputError, located, quoted
from gpumap.formula.units import LENGTH, MASS, SPEED, TIME, Units, read_unit, unit_of
from gpumap.settings import values

_DIMENSIONS = {"length": LENGTH, "time": TIME, "velocity": SPEED, "mass": MASS}


def _text(key: str, value: Any) -> str:
    if key == "angle":
        return values.choice(str(value) if hasattr(value, "decompose") else value, ("rad", "deg"))
    text = str(value) if hasattr(value, "decompose") else values.text(value)
    try:
        unit = read_unit(text)
    except InputError:
        if not hasattr(value, "bases"):
            raise
        unit = unit_of(value)  # An astropy unit that has no name here is stored by its size.
        text = " ".join(
            [repr(unit.size), *(f"{x}{y:g}" for x, y in zip(("m", "s", "kg"), unit.dimension) if y)]
        )
    if unit.dimension != _DIMENSIONS[key]:
        raise InputError(f"{quoted(text)} is no unit of {key}")
    return text.strip()


def read_units(source: Any) -> Units:
    with located("model.units"):
        table = values.table(source, (*_DIMENSIONS, "angle"))
        texts = {}
        for key, value in table.items():
            with located(key):
                texts[key] = _text(key, value)
        if "velocity" in texts and ("time" in texts or "length" not in texts):
            raise InputError("give velocity beside length, and in place of time")
    return Units(texts)
