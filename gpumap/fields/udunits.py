"""Reads the units of a file's variable. UDUNITS, which the CF conventions name, does the work."""

import re
from contextlib import suppress
from functools import lru_cache
from importlib.util import find_spec

from gpumap.errors import InputError
from gpumap.formula.units import Unit, read_unit

_SLIPS = {
    r"^([ck]?m)s(\^|\*\*)?-1$": r"\1 s-1",
    r"^mb\b": "mbar",
    r"^([ck]?m)/S$": r"\1/s",
    r"^gpm$": "m",
    r"\bdeg(rees?)?\b(?= */| +\w+-1)": "rad",
}
"""UDUNITS would take "ms-1" for a rate per millisecond, and "mb" for an area. An angle keeps its
unit, so in a rate it counts as 1."""
_IS_MECHANICAL = re.compile(r"([-+.\de]+ )?((m|kg|s|rad)(-?\d+)?\.?)+")


def is_installed() -> bool:
    return find_spec("cf_units") is not None


def _definition(text: str) -> str:
    """Return the unit in SI's base units, as in "0.01 m.s-1". An unknown one gives no text."""
    import cf_units

    with suppress(ValueError), cf_units.suppress_errors():
        return str(cf_units.Unit(text).definition)
    return ""


@lru_cache(maxsize=256)
def _read(text: str) -> tuple[Unit | None, bool]:
    """Return the unit if it is mechanical, and whether it is known."""
    for slip, meant in _SLIPS.items():
        text = re.sub(slip, meant, text)
    if is_installed():  # Otherwise the names that model.units knows still serve.
        text = _definition(text) or _definition(text.lower())  # Some files write M/S.
        if not _IS_MECHANICAL.fullmatch(text):
            return None, bool(text)
    try:
        unit = read_unit(text)
    except InputError:
        return None, False
    return unit if any(unit.dimension) else None, True


def mechanical_unit(text: str) -> Unit | None:
    """Return the unit if it is made of length, time and mass, as a model's units are."""
    return _read(text)[0]


def is_known(text: str) -> bool:
    """Whether it is any unit at all, such as one of temperature."""
    return text.lower().startswith("deg") or _read(text)[1]
