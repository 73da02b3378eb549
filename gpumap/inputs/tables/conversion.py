"""Brings a table's columns into the units that the run needs."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from gpumap.errors import InputError, quoted
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import System
from gpumap.formula.units import CONSTANTS, NUMBER, Unit, read_unit, unit_of
from gpumap.inputs.draws import ERROR
from gpumap.inputs.stars import ERROR_UNITS, SKY_UNITS
from gpumap.inputs.tables.request import ID, Table
from gpumap.inputs.wanted_units import products, wanted_units
from gpumap.settings.conversions import note_conversion
from gpumap.settings.values import texts_within


def _is_remark(label: Any) -> bool:
    """A header such as x(0) or v(initial) has brackets too."""
    return isinstance(label, str) and (
        not any(map(str.isalpha, label)) or label in ("t", "initial")
    )


class _Conversion:
    def __init__(self, system: System, fixed: Mapping[str, Any], is_sky: bool) -> None:
        self.system = system
        self.dimensions = result_traits(system).dimensions
        self.wanted = wanted_units(system, fixed, is_sky)
        self.sky = SKY_UNITS if is_sky else {}
        self.fixed = fixed

    def factor(self, name: str, label: Any) -> float | None:
        """Return what the numbers must be multiplied by, or None if that cannot be told."""
        try:
            unit = unit_of(label)
        except InputError:
            return None
        stem, units = name.removesuffix(ERROR), self.system.units
        if stem in self.wanted:
            wanted = read_unit(
                ERROR_UNITS[stem] if stem != name and stem in self.sky else self.wanted[stem]
            )
            return unit.size / wanted.size if unit.dimension == wanted.dimension else None
        if self.dimensions.get(stem, unit.dimension) != unit.dimension:
            return None
        # A model without units may hold an angle in degrees, and multiply it by pi/180 itself.
        return units.value_of(unit) if units.texts or unit == (1, NUMBER) else None

    def _times_its_unit(self, name: str, unit: Unit) -> str | None:
        """Return a formula that multiplies the name by a unit of its own kind."""
        constants = self.system.units.constants.keys() - self.system.symbols.keys()
        tables = {"model": self.system.document, "fixed": self.fixed}
        for _, text in texts_within(tables):
            for factors in (x for x in products(text) if (name, 1) in x):
                if unit.dimension == NUMBER:
                    is_same = ("deg", 1) in factors and name not in self.wanted
                else:
                    powers = [
                        np.multiply(CONSTANTS[word].dimension, sign)
                        for word, sign in factors
                        if word in constants and word in CONSTANTS
                    ]
                    is_same = bool(powers) and tuple(np.sum(powers, axis=0)) == unit.dimension
                if is_same:
                    return text
        return None

    def doubts(self, name: str, label: Any, is_converted: bool) -> Iterator[str]:
        """Of a column whose unit is not the model's. It must be converted just once."""
        formula = self._times_its_unit(name, unit_of(label))
        if is_converted and formula:
            yield (
                f"the column {name} is converted from {label}, and {quoted(formula)} converts it "
                "again; leave the unit out of the formula"
            )
        elif is_converted and name not in self.wanted:
            texts = (self.fixed.get(x) for x in self.sky)
            for text in (x for x in texts if isinstance(x, str)):
                if any(word == name for factors in products(text) for word, _ in factors):
                    yield (
                        f"the column {name} is converted from {label} to the model's units, but "
                        f"{quoted(text)} must give Gaia's; name the column in grid.columns"
                    )
        elif not is_converted and not formula:
            yield (
                f"the column {name} is NOT converted from {label}, as only a comment names that "
                "unit and a formula works on it; multiply it by its unit there"
            )


def in_model_units(table: Table, system: System, fixed: Mapping[str, Any], is_sky: bool) -> Table:
    conversion = _Conversion(system, fixed, is_sky)
    columns = dict(table.columns)
    # Only a column that stands for a known quantity, just as it is, cannot be converted by hand.
    known = {*conversion.dimensions, *conversion.wanted}
    commented = {x: y for x, y in table.commented_units.items() if x.removesuffix(ERROR) in known}
    labels = {
        name: label
        for name, label in {**table.units, **commented}.items()
        if name != ID and name in columns and str(label) and not _is_remark(label)
    }
    # An error without a unit has its column's. Gaia's errors of ra and dec are the exception.
    inherited = {x + ERROR: y for x, y in labels.items() if not (is_sky and x in ("ra", "dec"))}
    labels |= {x: y for x, y in inherited.items() if x in columns and x not in labels}
    dropped, doubts = [], list[str]()
    for name, label in labels.items():
        if (factor := conversion.factor(name, label)) is None:
            dropped.append(f"{name} in {label}")
        elif factor != 1:
            columns[name] = columns[name] * factor
            note_conversion(f"the column {name}, in {label}, is multiplied by {factor:.10g}")
            doubts += conversion.doubts(name, label, is_converted=True)
    for name, label in table.commented_units.items():
        is_left = name in columns and name not in labels and not name.endswith(ERROR)
        if is_left and conversion.factor(name, label) not in (None, 1):
            doubts += conversion.doubts(name, label, is_converted=False)
    hint = "the numbers are taken as they stand, and must be in the model's units"
    if not system.units.texts:
        hint += "; give model.units to have them converted"
    warnings = [f"units are NOT converted ({', '.join(dropped[:8])}); {hint}"] if dropped else []
    return table._replace(columns=columns, warnings=(*warnings, *doubts, *table.warnings))
