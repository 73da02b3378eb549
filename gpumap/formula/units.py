"""Physical units: their values, and the system of them that a model works in.

The values are the IAU's nominal ones, with the Julian year. Masses follow from the measured
products GM and from G, so G*Msun is exact. Nothing here needs astropy.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.formula import graph
from gpumap.formula.graph import Node

Dimension = tuple[float, float, float]
"""The powers of length, time and mass. An angle has none."""
NUMBER, LENGTH, TIME, MASS = (0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)
SPEED, RATE = (1, -1, 0), (0, -1, 0)


class Unit(NamedTuple):
    size: float
    """Its value in metres, seconds, kilograms and radians."""
    dimension: Dimension


_G, _AU, _YEAR = 6.6743e-11, 149597870700.0, 365.25 * 86400
_PARSEC = 648000 / math.pi * _AU
CONSTANTS = {
    **{
        x: Unit(size, LENGTH)
        for x, size in {
            "metre": 1.0,
            "km": 1e3,
            "au": _AU,
            "pc": _PARSEC,
            "kpc": 1e3 * _PARSEC,
        }.items()
    },
    **{
        x: Unit(size, LENGTH)
        for x, size in {"Rsun": 6.957e8, "Rjup": 7.1492e7, "Rearth": 6.3781e6}.items()
    },
    **{x: Unit(size, TIME) for x, size in {"s": 1.0, "day": 86400.0, "yr": _YEAR}.items()},
    **{x: Unit(_YEAR * size, TIME) for x, size in {"kyr": 1e3, "Myr": 1e6, "Gyr": 1e9}.items()},
    **{
        x: Unit(gm / _G, MASS)
        for x, gm in {"Msun": 1.3271244e20, "Mjup": 1.2668653e17, "Mearth": 3.986004e14}.items()
    },
    "kg": Unit(1.0, MASS),
    "c_light": Unit(299792458.0, SPEED),
    "G": Unit(_G, (3, -2, -1)),
}
"""The names that formulas may use."""
DEGREE = graph.product(graph.PI, graph.reciprocal(graph.const(180)))
_ANGLES = {
    "rad": 1.0,
    "deg": math.pi / 180,
    "arcmin": math.pi / 10800,
    "arcsec": math.pi / 648e3,
    "mas": math.pi / 648e6,
    "uas": math.pi / 648e9,
}
_OTHER_NAMES = {
    "metre": "m meter",
    "au": "AU",
    "s": "sec",
    "day": "d days",
    "yr": "year years",
    "Msun": "solMass M_sun",
    "Mjup": "jupiterMass M_jup MJup",
    "Mearth": "earthMass M_earth Mgeo geoMass",
    "Rsun": "solRad R_sun",
    "Rjup": "jupiterRad RJup",
    "Rearth": "earthRad Rgeo geoRad",
    "deg": "degree degrees",
    "rad": "radian",
}
_SPELLINGS = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
_IN_LABELS = {
    **{name: unit for name, unit in CONSTANTS.items() if name != "G"},
    **{name: Unit(size, NUMBER) for name, size in _ANGLES.items()},
    **{
        "cm": Unit(0.01, LENGTH),
        "Mpc": Unit(1e6 * _PARSEC, LENGTH),
        "h": Unit(3600.0, TIME),
        "g": Unit(1e-3, MASS),
    },
}
"""The names that the unit of a table's column, or of the model, may use."""
_FACTOR = re.compile(
    r"\s*(?P<over>/)?[\s*.]*(?:(?P<open>\()|(?P<close>\))|(?P<number>\d+(?:\.\d*)?(?:[eE][-+]?\d+)?)"
    r"|(?P<name>[A-Za-z_]+)(?:\s*(?:\^|\*\*)\s*)?(?:\((?P<bracketed>[-+]?\d{1,2})\)|(?P<power>[-+]?\d{1,2}))?)\s*"
)


def usual_spelling(name: str, known: Collection[str]) -> str | None:
    """Return the known name of the unit that catalogues spell in this way."""
    return usual if (usual := _SPELLINGS.get(name)) in known and usual != "deg" else None


def read_unit(text: str) -> Unit:
    """Read a unit as catalogues write it, such as "km/s", "km s-1", "mas.yr**-1" or "km / (s
    kpc)"."""
    size, powers, signs, position = 1.0, np.zeros(3), [1], 0
    text = text.strip().replace("°", "deg")
    while position < len(text):
        if not (match := _FACTOR.match(text, position)) or (match["close"] and len(signs) < 2):
            raise InputError(f"{quoted(text)} is no unit")
        position, sign = match.end(), signs[-1] * (-1 if match["over"] else 1)
        if match["open"] or match["close"]:
            signs = [*signs, sign] if match["open"] else signs[:-1]
            continue
        name = _SPELLINGS.get(match["name"], match["name"])
        if not match["number"] and name not in _IN_LABELS:
            raise InputError(f"unknown unit {quoted(name)}")
        unit = Unit(float(match["number"]), NUMBER) if match["number"] else _IN_LABELS[name]
        power = sign * int(match["power"] or match["bracketed"] or 1)
        with np.errstate(all="ignore"):
            size, powers = (
                size * float(np.float64(unit.size) ** power),
                powers + power * np.array(unit.dimension),
            )
    if len(signs) > 1 or not 0 < size < math.inf or not re.search("[A-Za-z]", text):
        raise InputError(f"{quoted(text)} is no unit")
    length, time, mass = powers.tolist()
    return Unit(size, (length, time, mass))


def unit_of(given: Any) -> Unit:
    """Take an astropy unit, or its text."""
    if not hasattr(given, "decompose"):
        return read_unit(str(given))
    try:
        plain = given.decompose()
        powers = {str(base): float(power) for base, power in zip(plain.bases, plain.powers)}
    except (AttributeError, TypeError, ValueError):  # astropy has not recognised it either.
        return read_unit(str(given))
    if powers.keys() - {"m", "s", "kg", "rad"}:
        return read_unit(str(given))
    return Unit(float(plain.scale), (powers.get("m", 0), powers.get("s", 0), powers.get("kg", 0)))


@dataclass(frozen=True)
class Units:
    """A model's units, by the keys of `units`. Any of them may be missing."""

    texts: dict[str, str]

    @cached_property
    def _bases(self) -> list[float]:
        """The units of length, time and mass. One that is not known is NaN."""
        sizes = {key: read_unit(text).size for key, text in self.texts.items()}
        length = sizes.get("length", math.nan)
        return [
            length,
            sizes.get("time", length / sizes.get("velocity", math.nan)),
            sizes.get("mass", math.nan),
        ]

    @property
    def has_degrees(self) -> bool:
        return "angle" in self.texts and read_unit(self.texts["angle"]).size != 1

    def value_of(self, unit: Unit) -> float | None:
        """Return how many of the model's units one of these is, or None if the model lacks one."""
        own = math.prod(base**power for base, power in zip(self._bases, unit.dimension) if power)
        value = unit.size / own
        return None if math.isnan(value) else 1.0 if abs(value - 1) < 1e-15 else value

    @cached_property
    def constants(self) -> dict[str, Node]:
        values = {name: self.value_of(unit) for name, unit in CONSTANTS.items()}
        return {"deg": DEGREE} | {name: graph.const(x) for name, x in values.items() if x}

    def label(self, dimension: Dimension) -> str | None:
        """Return the text of the model's unit of this dimension, if it has one."""
        if not any(dimension) or self.value_of(Unit(1.0, dimension)) is None:
            return None
        length, time, mass = dimension
        key = "time" if "time" in self.texts else "velocity"
        powers = {
            "length": length + time if key == "velocity" else length,
            key: time if key == "time" else -time,
            "mass": mass,
        }

        def factor(name: str, power: float) -> str:
            text, is_alone = self.texts[name], power == 1 and sum(map(bool, powers.values())) == 1
            text = text if text.isidentifier() or is_alone else f"({text})"
            return text if abs(power) == 1 else f"{text}^{abs(power):g}"

        above = [factor(*pair) for pair in powers.items() if pair[1] > 0]
        return "/".join([" ".join(above) or "1", *(factor(*x) for x in powers.items() if x[1] < 0)])


NO_UNITS = Units({})
