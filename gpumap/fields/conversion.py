"""Holds a field's units against the model's. They are converted only with `convert = true`."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from gpumap.errors import InputError, quoted
from gpumap.fields import axes, dates, udunits
from gpumap.fields.reading import VALUES
from gpumap.formula.units import TIME, Units
from gpumap.settings import values

_EARTH_RADII = {"m": 6.37e6, "km": 6.37e3}
_NO_UNITS = re.compile(r"psu|pss.*|(sigma_|model_)?le?ve?l|layer|index|none|n/a|[-~]|\(0 - 1\)")
"""What files write for a plain number, and UDUNITS does not know."""


class Conversion(NamedTuple):
    values: float = 1.0
    axes: tuple[float, ...] = ()
    """The factor of each axis. It is empty if all are 1."""
    shift: float = 0.0
    """The seconds from the date at which t is 0 to the data's first date."""


class ModelUnits(NamedTuple):
    units: Units
    radius: float | None

    @classmethod
    def of(cls, units: Units, sphere: Any) -> "ModelUnits":
        try:
            return cls(units, None if sphere is None else values.positive(sphere))
        except InputError:  # The sphere's own reader says why.
            return cls(units, None)

    @property
    def time(self) -> str | None:
        return self.units.label(TIME)

    def completed(self, time_unit: str) -> Units:
        """The Earth's radius shows the unit of length of a model that names none."""
        radius = self.radius or 0.0
        lengths = [x for x, size in _EARTH_RADII.items() if abs(radius / size - 1) < 0.01]
        if not lengths or "velocity" in self.units.texts:
            return self.units
        return Units({"length": lengths[0], "time": time_unit} | self.units.texts)


class Comparison(NamedTuple):
    factors: dict[str, float]
    """Those that apply, by the name of the axis or by VALUES."""
    notes: list[str]
    warnings: list[str]

    def conversion(self, names: Sequence[str], shift: float) -> Conversion:
        own = tuple(self.factors.get(name, 1.0) for name in names)
        return Conversion(self.factors.get(VALUES, 1.0), own * (set(own) != {1.0}), shift)


def example_of_units(name: str) -> str:
    of_axis = {axes.TIME: "hours", axes.LONGITUDE: "degrees_east", axes.LATITUDE: "degrees_north"}
    unit = "m s-1" if name == VALUES else of_axis.get(axes.kind_by_name(name) or "", "m")
    return f'units = {{ {name} = "{unit}" }}'


def _factor(text: str, units: Units, is_axis_on_sphere: bool) -> tuple[float | None, str]:
    """Return the factor into the model's unit, and that unit. It is None if the model has none."""
    if is_axis_on_sphere and re.fullmatch(r"rad(ians?)?", text.lower()):
        return 180 / math.pi, "degrees"
    if (unit := udunits.mechanical_unit(dates.step_of(text))) is None:
        return 1.0, text
    factor = units.value_of(unit)
    if factor is None:
        return None, "mass" if unit.dimension[2] else ""
    return 1.0 if abs(factor - 1) < 1e-12 else factor, str(units.label(unit.dimension))


def compare(
    labels: Mapping[str, str], convert: bool | None, model: ModelUnits, time_unit: str
) -> Comparison:
    """`labels` are the field's units. `convert` is None where the user has not said."""
    found, units = Comparison({}, [], []), model.completed(time_unit)
    if convert is False or (convert is None and not units.texts):
        return found
    for name, text in labels.items():
        if dates.is_in_digits(text):  # The axis has its own warning.
            continue
        subject = "its values are" if name == VALUES else f"its axis {name} is"
        factor, own = _factor(text, units, name != VALUES and model.radius is not None)
        if not (udunits.is_known(dates.step_of(text)) or _NO_UNITS.fullmatch(text.lower())):
            cure = f"name the unit, as in {example_of_units(name)}, or set convert = false"
            cure = cure if udunits.is_installed() else 'pip install ".[fields]" to read it'
            found.warnings.append(
                f"{subject} in {quoted(text)}, which is no known unit, and so TAKEN to fit the "
                f"model; {cure}"
            )
        elif factor is None and convert and own == "mass":
            found.warnings.append(f"{subject} left in {text}, as model.units has no mass")
        elif factor is None and convert:
            raise InputError(
                f"convert: {subject} in {text}, and the model has no such unit; name its own, as "
                'in units = { length = "m", time = "s" } in [model]'
            )
        elif factor not in (None, 1) and convert:
            found.factors[name] = float(factor or 1)
            found.notes.append(f"{subject} converted from {text} to {own}, by {factor:.10g}")
        elif factor not in (None, 1):
            found.warnings.append(
                f"{subject} in {text}, but the model's unit is {own}, and the factor {factor:.6g} "
                "is NOT applied; set convert = true, or convert = false if you convert by hand"
            )
    return found
