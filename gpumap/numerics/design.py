"""The design of a kernel: all that is compiled into it, and the layout of the records it advances.

A record holds all that one orbit needs to go on. A tile is one float64 array with a row for each
slot of the record and a column for each orbit. Resume, extend and clusters only move records.

Kernels count time from the start of the indicators, and always upwards. A transient lies below 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import ClassVar, Protocol

import numpy as np

from gpumap.formula.equations import Equations, equations_of
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.recipes import LIBRATION, SECTORS, Over, Recipe
from gpumap.status import Status
from gpumap.trace.operations import REAL

Arrays = dict[str, np.ndarray]
"""Arrays by name. A record's fields have one column an orbit, and datasets one row an orbit."""
Widths = dict[str, int]
Controls = Mapping[str, float]
"""The run-time numbers that all orbits share."""
_CONTROLS = ("dt", "span", "tolerance", "record_every", "origin", "max_step", "transient")


class IndicatorLayout(Protocol):
    """What the record's layout depends on in an indicator. See indicators/base.py."""

    wide_fields: ClassVar[tuple[str, ...]]

    @property
    def name(self) -> str: ...

    @property
    def vectors(self) -> int: ...

    @property
    def saturation(self) -> float | None: ...

    def width(self, design: Design) -> int: ...

    def fields(self, design: Design) -> Widths: ...

    def buffers(self, design: Design) -> Widths: ...

    def tile_fields(self, design: Design) -> Widths: ...


class IntegratorLayout(Protocol):
    """What the record's layout depends on in an integrator. See integrators/base.py."""

    name: ClassVar[str]
    adaptive: ClassVar[bool]
    narrow_fields: ClassVar[tuple[str, ...]]

    def fields(self, design: Design) -> Widths: ...


class RecorderLayout(Protocol):
    """What the record's layout depends on in a recorder. See recorder.py."""

    def fields(self, design: Design) -> Widths: ...


@dataclass(frozen=True)
class Design:
    """Two runs with equal designs share one compiled kernel."""

    system: System
    integrator: IntegratorLayout
    indicators: tuple[IndicatorLayout, ...] = ()
    outputs: tuple[Recipe, ...] = ()
    recorders: tuple[RecorderLayout, ...] = ()
    extra_roles: tuple[str, ...] = ()
    """What each of the system's `extras` is for."""
    feature_controls: tuple[str, ...] = ()
    history: bool = False
    trajectory: bool = False
    """Whether the history holds the state too."""
    backward: bool = False
    scaled: bool = False
    """Whether deviations are measured in the run's `scales`."""
    early_exit: bool = True
    verdict: bool = False
    precision: str = REAL
    """The precision of the state and of the vectors."""
    fallback: IntegratorLayout | None = None
    """The method that takes over the orbits which the integrator cannot serve."""
    host: Design | None = None
    """In the design of the motion alone, this is the full design whose records it advances."""

    @cached_property
    def coasting(self) -> Design:
        """The design of the motion alone, for a transient and for orbits that have saturated."""
        return replace(self, indicators=(), history=False, verdict=False, host=self)

    @property
    def running(self) -> Status:
        """The status of the orbits that the kernel advances."""
        return Status.COASTING if self.host else Status.UNFINISHED

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def equations(self) -> Equations:
        return equations_of(self.system)

    def extras(self, role: str) -> list[Node]:
        return [x for x, own in zip(self.equations.extras, self.extra_roles) if own == role]

    @property
    def followed_outputs(self) -> list[int]:
        """The numbers of the outputs that the system's `followed` formulas belong to."""
        return [place for place, x in enumerate(self.outputs) if x.is_followed]

    @property
    def section_outputs(self) -> list[int]:
        return [place for place, x in enumerate(self.outputs) if x.over is Over.SECTION]

    @property
    def sectored_outputs(self) -> list[int]:
        """The librations that are taken over separate values."""
        return [i for i, x in enumerate(self.outputs) if x.kind == LIBRATION and not x.is_followed]

    def wants(self, *names: str) -> bool:
        return any(indicator.name in names for indicator in self.indicators)

    @cached_property
    def vectors(self) -> int:
        return max((indicator.vectors for indicator in self.indicators), default=0)

    @property
    def can_saturate(self) -> bool:
        return bool(self.indicators) and all(x.saturation for x in self.indicators)

    @property
    def looks_ahead(self) -> bool:
        """Whether a step could pass an event, a jump, a reset or a narrow feature, and so needs
        event detection."""
        equations = self.equations
        return bool(
            equations.switches or equations.margins or equations.features or equations.resets
        )

    @cached_property
    def controls(self) -> tuple[str, ...]:
        """The names of the controls that kernels read, in their order."""
        if self.host:
            return self.host.controls
        limits = (f"{x.name}_limit" for x in self.indicators)
        metric = (f"metric{i}" for i in range(self.size * self.scaled))
        return tuple(dict.fromkeys((*_CONTROLS, *self.feature_controls, *limits, *metric)))

    @cached_property
    def value_slots(self) -> dict[str, slice]:
        """Where each indicator is in the record's `values`."""
        return consecutive({x.name: x.width(self) for x in self.indicators})

    def _widths(self) -> Widths:
        n, k, energy = self.size, self.vectors, self.system.conserves_energy
        equations, verdict = self.equations, self.verdict and k > 0
        blended = verdict and k == n > 1
        turns, switches = len(equations.periods) * equations.counts_turns, len(equations.switches)
        return {
            "status": 1,
            "time": 1,  # of the last sample, or of the orbit's end
            "stop": 1,
            "sample": 1,  # whole intervals dt so far
            "anchor": 1,  # `state` is at anchor + elapsed; two parts keep tiny steps exact
            "elapsed": 1,
            "step": 1,
            "ending": 1,  # the event's number, or the Cause of a failure
            "doubt": 1,  # a Cause that lets the orbit go on
            "state": n,
            "turns": turns,  # of each angle
            "constants": len(equations.constants),
            "energy": energy,
            "energy_drift": energy,
            "limit": self.looks_ahead or bool(self.fallback),  # see event_detection.py
            "sides": switches,
            "crossings": 4 * bool(switches),  # see jumps.py
            "vectors": k * n,  # see frame.py
            "log_scale": k,
            "growth": 8 * verdict,  # see verdict.py
            "lasting": 4 * verdict,
            "blend": blended * k,  # see natural_vector.py
            "blend_scale": blended,
            "growth_weights": n * verdict,
            "leaving": self.can_saturate,  # see sampling.py
            "left_at": self.can_saturate and not self.early_exit,  # when the vectors were dropped
            **self.integrator.fields(self),
            **({"handed_over": 1, **self.fallback.fields(self)} if self.fallback else {}),
            **{name: width for x in self.indicators for name, width in x.fields(self).items()},
            **{name: width for x in self.recorders for name, width in x.fields(self).items()},
            "outputs": len(self.outputs),  # see outputs/sampled.py
            "last_outputs": len(self.outputs),
            "followed": len(self.followed_outputs),  # see outputs/base.py
            "followed_at_state": len(self.followed_outputs),
            "followed_noise": len(self.followed_outputs),
            "librations": 6 * sum(x.kind == LIBRATION and x.is_followed for x in self.outputs),
            "sectors": 2 * SECTORS * len(self.sectored_outputs),  # see outputs/libration.py
            "saturated_at": len(self.indicators),
            "values": sum(x.width(self) for x in self.indicators),  # as of the end, or of freezing
            "seen": n,  # the state at the end
            "seen_turns": turns,
            **self.buffers,
            # Kernels reach what follows in the tile itself.
            **{name: width for x in self.indicators for name, width in x.tile_fields(self).items()},
            "history": 0,  # history_width rows for each recorded time; recorders' rows follow
        }

    @cached_property
    def layout(self) -> dict[str, slice]:
        """The rows of each field. Kept states store fields by these names."""
        if self.host:
            return {x: self.host.layout[x] for x, width in self._widths().items() if width}
        return consecutive(self._widths())

    @property
    def copied_rows(self) -> int:
        """How many rows a lane copies from the tile when it takes an orbit."""
        return (self.host or self).layout["seen_turns"].stop

    @cached_property
    def buffers(self) -> Widths:
        """Large fields that a CPU's lane holds itself, and copies to the tile only to pause."""
        return {name: width for x in self.indicators for name, width in x.buffers(self).items()}

    @property
    def lane_rows(self) -> int:
        """How many rows a CPU's lane holds: those that it always copies, and the buffers."""
        return self.copied_rows + sum(self.buffers.values())

    @property
    def narrow_fields(self) -> tuple[str, ...]:
        """The fields that are float32 in single precision. All others stay float64."""
        own = ("state", "constants", "sides", "vectors", "growth_weights", "weight", "blend")
        wide = {name for x in (self.host or self).indicators for name in x.wide_fields}
        return tuple(x for x in (*own, *self.integrator.narrow_fields, "triangle") if x not in wide)

    @cached_property
    def rows_by_precision(self) -> list[tuple[range, str]]:
        """The rows that lanes copy, in unbroken runs of one precision."""
        layout, kinds = (self.host or self).layout, [REAL] * self.copied_rows
        for rows in (layout[name] for name in self.narrow_fields if name in layout):
            kinds[rows] = [self.precision] * len(kinds[rows])
        runs = ((list(rows), kind) for kind, rows in groupby(range(len(kinds)), kinds.__getitem__))
        return [(range(rows[0], rows[-1] + 1), kind) for rows, kind in runs]

    @property
    def history_width(self) -> int:
        """How many slots each recorded time takes."""
        last = self.layout["seen" if self.trajectory else "values"]
        return (last.stop - self.layout["values"].start) * self.history


def consecutive(widths: Widths, start: int = 0) -> dict[str, slice]:
    slots = {}
    for name, width in widths.items():
        slots[name] = slice(start, start + width)
        start += width
    return slots
