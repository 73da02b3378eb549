"""The two floating-point formats."""

import struct
from typing import NamedTuple, TypeVar

from gpumap.trace.operations import REAL, SINGLE
from gpumap.trace.tracer import current

T = TypeVar("T")


class Format(NamedTuple):
    size: int
    """The number of bits."""
    mantissa: int
    bias: int
    exp_limit: float
    """exp of up to this size is a normal number."""
    huge: float
    """Safely within range, and so is its inverse."""

    @property
    def epsilon(self) -> float:
        return 2.0**-self.mantissa

    @property
    def tiny(self) -> float:
        return 1 / self.huge

    @property
    def rounder(self) -> float:
        """Adding it rounds to a whole number, which then stands in the low bits."""
        return 1.5 * 2.0**self.mantissa

    def bits(self, value: float) -> int:
        return int.from_bytes(struct.pack(self.pick("<d", "<f"), value), "little")

    def pick(self, double: T, single: T) -> T:
        return double if self.size == 64 else single


FORMATS = {REAL: Format(64, 52, 1023, 700.0, 1e300), SINGLE: Format(32, 23, 127, 86.0, 1e36)}


def float_format() -> Format:
    """Return the kernel's format, or within a `function` that of its arguments."""
    return FORMATS[current().precision]
