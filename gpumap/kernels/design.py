"""All that is compiled into a kernel, and the layout of the orbit record that it advances.

A tile is one float64 array with a row for each slot of the record and a column for each orbit.
The record holds all that is needed to go on, so resume, extend and clusters only move records.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from gpumap.formula.equations import Equations, equations_of
from gpumap.formula.system import System

if TYPE_CHECKING:
    from gpumap.kernels.indicators.base import Indicator
    from gpumap.kernels.integrators.base import Integrator

Fields = dict[str, np.ndarray]
"""Arrays by name. A record's fields have one column an orbit, and datasets one row an orbit."""
Widths = dict[str, int]
Controls = Mapping[str, float]
"""The run-time numbers that all orbits share."""
_CONTROLS = ("dt", "span", "tolerance", "record_every", "ssn_low", "ssn_density")


@dataclass(frozen=True)
class Design:
    system: System
    integrator: Integrator
    indicators: tuple[Indicator, ...]
    svd: bool
    bins: int
    history: bool
    trajectory: bool
    """Whether the history holds the state too."""

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def equations(self) -> Equations:
        return equations_of(self.system)

    def wants(self, *names: str) -> bool:
        return any(indicator.name in names for indicator in self.indicators)

    @cached_property
    def vectors(self) -> int:
        return max((indicator.vectors for indicator in self.indicators), default=0)

    @property
    def can_saturate(self) -> bool:
        return bool(self.indicators) and all(x.saturation for x in self.indicators)

    @cached_property
    def controls(self) -> tuple[str, ...]:
        """The names of the controls that kernels read, in their order."""
        return (*_CONTROLS, *(f"{indicator.name}_limit" for indicator in self.indicators))

    @cached_property
    def value_slots(self) -> dict[str, slice]:
        """Where each indicator is in the record's `values`."""
        return _consecutive({x.name: x.width(self) for x in self.indicators})

    @cached_property
    def layout(self) -> dict[str, slice]:
        """The rows of each field. Kept states store fields by these names."""
        n, k, energy = self.size, self.vectors, self.system.conserves_energy
        widths = {
            "status": 1,
            "time": 1,  # of the last sample, or of the orbit's end
            "stop": 1,
            "sample": 1,  # whole intervals dt so far
            "anchor": 1,  # `state` is at anchor + elapsed; two parts keep tiny steps exact
            "elapsed": 1,
            "step": 1,
            "state": n,
            "constants": len(self.equations.constants),
            "energy": energy,
            "energy_drift": energy,
            "vectors": k * n,  # see frame.py
            "log_scale": k,
            **self.integrator.fields(self),
            **{name: width for x in self.indicators for name, width in x.fields(self).items()},
            "saturated_at": len(self.indicators),
            "values": sum(x.width(self) for x in self.indicators),
            "seen": n,  # the state at `time`
            # Kernels reach what follows in place, and never copy it.
            **{name: width for x in self.indicators for name, width in x.tile_fields(self).items()},
            "history": 0,  # history_width rows for each recorded time
        }
        return _consecutive(widths)

    @property
    def copied_rows(self) -> int:
        return self.layout["seen"].stop

    @property
    def history_width(self) -> int:
        last = self.layout["seen" if self.trajectory else "values"]
        return (last.stop - self.layout["values"].start) * self.history


def _consecutive(widths: Widths) -> dict[str, slice]:
    slots, start = {}, 0
    for name, width in widths.items():
        slots[name] = slice(start, start + width)
        start += width
    return slots
