"""An array with its coordinates, in one form for netCDF, npz, xarray and NumPy."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpumap.errors import InputError

Index = tuple[int | slice, ...]
REGRID = "regrid it to one set of plain axes first, for example with xESMF, xgcm or CDO"


class Variable(NamedTuple):
    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]
    read: Callable[[Index], Any]
    """Returns a part of its values, unpacked. Those that are missing are masked or NaN."""

    @classmethod
    def of(cls, name: str, dimensions: tuple[str, ...], array: Any) -> "Variable":
        return cls(name, dimensions, array.shape, {}, array.__getitem__)

    def text(self, attribute: str) -> str:
        value = self.attributes.get(attribute, "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


class Gridded(NamedTuple):
    variable: Variable
    coordinates: Mapping[str, Variable]
    """All that could serve as an axis of the variable."""
    warnings: list[str]
    """Reading the values may add to these."""


def real_numbers(given: Any, what: str) -> np.ndarray:
    """Return a copy in floating point, with NaN for what is masked."""
    try:
        array = np.ma.asanyarray(getattr(given, "value", given))
    except ValueError:
        raise InputError(f"the {what} are no array: their rows differ in length") from None
    if array.dtype.kind not in "fiub":
        found = "text" if array.dtype.kind in "SU" else array.dtype.name
        raise InputError(f"the {what} must be real numbers, not {found}")
    kind = np.float32 if array.dtype.kind == "f" and array.itemsize <= 4 else np.float64
    return np.asarray(array.astype(kind).filled(np.nan))


def missing_extra(what: str) -> InputError:
    return InputError(f'{what} needs the extra fields, as in pip install ".[fields]"')
