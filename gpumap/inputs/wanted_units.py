"""The names whose numbers do not count in the model's units, but in degrees or in Gaia's.

A quantity or a column for such a name is converted to that unit. So is one that a formula adds to
such a name's value, as in `parallax = "raw + 0.017"`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import System
from gpumap.formula.tokens import tokenize
from gpumap.formula.units import read_unit, unit_of
from gpumap.inputs.stars import SKY_UNITS
from gpumap.settings.conversions import note_conversion


def products(text: str) -> Iterator[list[tuple[str, int]]]:
    """Yield each run of factors in a formula, with -1 for a divisor and 1 for the others.

    This reads the text, as a unit's name is a mere number once the formula is parsed.
    """
    try:
        tokens = [token.text for token in tokenize(text) if token.text]
    except InputError:
        return
    factors: list[tuple[str, int]] = []
    for before, word in zip(["", *tokens], tokens):
        if word in ("+", "-", ",", "<", ">"):
            yield factors
            factors = []
        elif word not in ("*", "/", "(", ")"):
            factors.append((word, -1 if before == "/" else 1))
    yield factors


def wanted_units(system: System, fixed: Any = None, is_sky: bool = False) -> dict[str, str]:
    wanted = dict.fromkeys(result_traits(system).parameters_in_degrees, "deg")
    wanted |= {x: unit for x, unit in SKY_UNITS.items() if is_sky and x not in system.symbols}
    texts = dict(fixed) if isinstance(fixed, Mapping) else {}
    while name := next((x for x in texts if x in wanted), None):
        # Within brackets a term may have a factor, or be a function's argument.
        if isinstance(text := texts.pop(name), str) and "(" not in text:
            terms = (x[0][0] for x in products(text) if len(x) == 1)
            wanted = dict.fromkeys(terms, wanted[name]) | wanted
    return wanted


def _in_unit(value: Any, unit: str) -> Any:
    """The result is a quantity without a unit, which no later step converts again."""
    if isinstance(value, Mapping):
        return {key: _in_unit(x, unit) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_in_unit(x, unit) for x in value]
    if not (isinstance(value, np.ndarray) and getattr(value, "unit", None)):
        return value
    from astropy.units import Quantity

    try:
        own, wanted = unit_of(value.unit), read_unit(unit)  # type: ignore[attr-defined]
    except InputError:
        return value
    if own.dimension != wanted.dimension or not str(value.unit):  # type: ignore[attr-defined]
        return value
    numbers = np.asarray(value) * (own.size / wanted.size)
    if not numbers.ndim:
        note_conversion(f"{value} is {numbers:.10g} {unit}")
    return Quantity(numbers)


def in_wanted_units(table: Any, wanted: Mapping[str, str]) -> Any:
    """Convert the quantities in a table of parameters, of axes or of fixed values."""
    if not isinstance(table, Mapping):
        return table
    return {name: _in_unit(x, wanted[name]) if name in wanted else x for name, x in table.items()}
