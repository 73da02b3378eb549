"""Brings a table's columns into the units that the run needs."""

from typing import Any

from gpumap.errors import InputError
from gpumap.formula.result_traits import result_traits
from gpumap.formula.system import System
from gpumap.formula.units import NUMBER, Unit, read_unit, unit_of
from gpumap.inputs.draws import ERROR
from gpumap.inputs.stars import ERROR_UNITS, SKY_UNITS
from gpumap.inputs.tables.request import ID, Table
from gpumap.settings.conversions import note_conversion


def _factor(name: str, unit: Unit, system: System, is_sky: bool) -> float | None:
    """Return what the numbers must be multiplied by, or None if that cannot be told."""
    stem = name.removesuffix(ERROR)
    if is_sky and stem in SKY_UNITS:
        wanted = read_unit((SKY_UNITS if stem == name else ERROR_UNITS)[stem])
        return unit.size / wanted.size if unit.dimension == wanted.dimension else None
    if result_traits(system).dimensions.get(stem, unit.dimension) != unit.dimension:
        return None
    if stem in result_traits(system).parameters_in_degrees:
        return unit.size / read_unit("deg").size if unit.dimension == NUMBER else None
    # A model without units may hold an angle in degrees, and multiply it by pi/180 itself.
    return system.units.value_of(unit) if system.units.texts or unit == (1, NUMBER) else None


def _is_remark(label: Any) -> bool:
    """A header such as x(0) or v(initial) has brackets too."""
    return isinstance(label, str) and (
        not any(map(str.isalpha, label)) or label in ("t", "initial")
    )


def in_model_units(table: Table, system: System, is_sky: bool) -> Table:
    columns = dict(table.columns)
    dropped = []
    traits = result_traits(system)
    # Only a column that stands for a known quantity, just as it is, cannot be converted by hand.
    known = {*traits.dimensions, *traits.parameters_in_degrees, *(SKY_UNITS if is_sky else ())}
    commented = {x: y for x, y in table.commented_units.items() if x.removesuffix(ERROR) in known}
    for name, label in {**table.units, **commented}.items():
        if name == ID or name not in columns or _is_remark(label) or not str(label):
            continue
        try:
            factor = _factor(name, unit_of(label), system, is_sky)
        except InputError:
            factor = None
        if factor is None:
            dropped.append(f"{name} in {label}")
        elif factor != 1:
            columns[name] = columns[name] * factor
            note_conversion(f"the column {name}, in {label}, is multiplied by {factor:.10g}")
    hint = "the numbers are taken as they stand, and must be in the model's units"
    if not system.units.texts:
        hint += "; give model.units to have them converted"
    warnings = [f"units are NOT converted ({', '.join(dropped[:8])}); {hint}"] if dropped else []
    return table._replace(columns=columns, warnings=(*warnings, *table.warnings))
