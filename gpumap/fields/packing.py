"""What a variable's attributes say about missing values, where its library passes over them.

netCDF4 masks and unpacks a file's values. It leaves out a `missing_value` of another type than the
variable's, and xarray leaves out the valid range and the default fill value.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

UNWRITTEN = 9.969209968386869e36
"""What netCDF leaves in floating point where nothing was written."""
_USUAL_REACH = 2**15
"""Packed numbers go up to about this."""


def numbers_in(attribute: Any) -> list[float]:
    """Some files hold a number as text, such as "-9.99e33f"."""
    numbers = []
    for item in np.ravel(attribute).tolist():
        text = item.decode(errors="replace") if isinstance(item, bytes) else str(item)
        for word in re.split(r"[\s,]+", text):
            with suppress(ValueError):
                numbers.append(float(re.sub(r"(?<=[\d.])[fFdDsSbBlL]$", "", word)))
    return numbers


@dataclass(frozen=True)
class Packing:
    kind: np.dtype
    """The type of the stored numbers."""
    attributes: Mapping[str, Any]

    def _number(self, name: str, default: float) -> float:
        return next(iter(numbers_in(self.attributes.get(name, ()))), default)

    @property
    def scale(self) -> float:
        return self._number("scale_factor", 1.0) or 1.0

    @property
    def offset(self) -> float:
        return self._number("add_offset", 0.0)

    @property
    def is_whole(self) -> bool:
        return self.kind.kind in "iu"

    def unpacked(self, stored: float) -> float:
        is_unsigned = self.attributes.get("_Unsigned") in ("true", "True")
        if is_unsigned and self.kind.kind == "i" and -math.inf < stored < 0:
            stored += 256.0**self.kind.itemsize
        return stored * self.scale + self.offset

    @property
    def limits(self) -> list[Any]:
        """The ends of the valid range, each in its own type."""
        both = np.ravel(self.attributes.get("valid_range", ()))
        ends = (
            self.attributes.get("valid_min", -math.inf),
            self.attributes.get("valid_max", math.inf),
        )
        found = list(both) if len(both) == 2 else [np.ravel(x)[0] for x in ends]
        return found if np.array(found).dtype.kind in "fiu" else [-math.inf, math.inf]

    @property
    def can_store_limits(self) -> bool:
        """netCDF4 applies the valid range only then."""
        finite = np.array([x for x in self.limits if np.isfinite(x)])
        with np.errstate(all="ignore"):
            return bool((finite.astype(self.kind) == finite).all())

    @property
    def has_unpacked_limits(self) -> bool:
        """By the CF conventions the limits of packed data are packed too. NCEP's reanalysis has
        them in m/s instead, as floats. Such floats are taken in whichever sense comes nearer to
        the reach of packed numbers."""
        finite = [x for x in self.limits if np.isfinite(x)]
        are_floats = bool(finite) and all(np.asarray(x).dtype.kind == "f" for x in finite)
        if not (self.is_whole and are_floats and (self.scale, self.offset) != (1, 0)):
            return False
        as_they_stand = max(abs(float(x)) for x in finite)
        once_packed = max(abs((float(x) - self.offset) / self.scale) for x in finite)
        reach = min(_USUAL_REACH, 256**self.kind.itemsize)
        misfits = [abs(math.log(max(x, 1e-9) / reach)) for x in (once_packed, as_they_stand)]
        return misfits[0] < misfits[1]

    @property
    def valid_range(self) -> tuple[float, float]:
        """In the units of the unpacked values."""
        meaning = float if self.has_unpacked_limits else self.unpacked
        low, high = sorted(meaning(float(x)) for x in self.limits)
        return low, high

    def is_invalid(self, values: np.ndarray) -> np.ndarray:
        low, high = self.valid_range
        # Unpacking rounds, and so may take a value at a limit a little beyond it.
        slack = 0.4 * abs(self.scale) if self.is_whole else 0.0
        if not self.is_whole and (self.scale, self.offset) != (1, 0):
            slack = 1e-6 * max(abs(x) for x in (low, high, self.offset) if math.isfinite(x))
        return np.asarray((values < low - slack) | (values > high + slack))

    @property
    def _marks(self) -> list[float]:
        marks = numbers_in(self.attributes.get("missing_value", ()))
        if "_FillValue" in self.attributes:
            return marks + numbers_in(self.attributes["_FillValue"])
        # These are netCDF's defaults. Bytes have none.
        defaults: dict[str, float] = {
            "i2": -32767,
            "u2": 65535,
            "i4": -(2**31) + 1,
            "u4": 2**32 - 1,
        }
        defaults |= {"i8": -(2**63) + 2, "u8": 2**64 - 2, "f4": UNWRITTEN, "f8": UNWRITTEN}
        name = self.kind.str[1:]
        return marks + ([float(defaults[name])] if name in defaults else [])

    def is_marked(self, values: np.ndarray) -> np.ndarray:
        """Return where these unpacked values stand for a `missing_value` or a fill value."""
        found = np.zeros(values.shape, bool)
        is_packed = (self.scale, self.offset) != (1, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in filter(math.isfinite, self._marks):
                if not self.is_whole:
                    mark = self.unpacked(float(self.kind.type(mark)))
                    found |= abs(values - mark) <= 2e-7 * is_packed * abs(mark)
                else:  # A mark with a fraction can only be an unpacked value.
                    mark = self.unpacked(mark) if mark.is_integer() else mark
                    found |= abs(values - mark) <= 0.4 * abs(self.scale)
        return found

    @property
    def can_store_missing_value(self) -> bool:
        """netCDF4 applies the `missing_value` only then."""
        marks = np.ravel(self.attributes.get("missing_value", ()))
        with np.errstate(all="ignore"):
            is_numeric = marks.dtype.kind in "fiu"
            return is_numeric and np.array_equal(marks.astype(self.kind), marks, equal_nan=True)

    def range_warning(self, are_masked: bool) -> str:
        low, high = self.valid_range
        fate = "count as missing" if are_masked else "are TAKEN as data"
        return f"values beyond the valid range, {low:g} to {high:g}, {fate}"
