"""What a feature may know of the kernel that it is compiled into."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpumap.formula.equations import Equations, equations_of
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.record import Record, Role, Widths
from gpumap.numerics.record.declaration import DeclarationError
from gpumap.numerics.record.layout import consecutive
from gpumap.settings.rules import Rules
from gpumap.status import Status
from gpumap.trace.operations import SINGLE

Arrays = dict[str, np.ndarray]
"""Arrays by name. A dataset has one row an orbit, and a kept record field one column an orbit."""


def rows_of(arrays: Arrays, chosen: np.ndarray) -> Arrays:
    return {name: rows[chosen] for name, rows in arrays.items()}


@dataclass(frozen=True)
class Design:
    """The model and the switches of a kernel. drivers/kernel_design.py adds the features."""

    system: System
    roles: tuple[tuple[Role, int], ...]
    """What the system's `extras` are for: each role, with the number of its formulas."""
    rules: Rules
    precision: str
    """The precision of the state and of the vectors."""
    is_adaptive: bool
    """Whether the integrator chooses its steps by their error."""
    backward: bool
    scaled: bool
    """Whether deviations are measured in the run's `scales`."""
    vectors: int
    deviating: tuple[int, ...]
    """The components in which the vectors may have a part."""
    resolved_directions: int
    """For how many of the first orthonormal directions some indicator reads the own stretch."""
    value_widths: tuple[tuple[str, int], ...]
    """Each indicator's name, with the number of its values."""
    can_saturate: bool
    """Whether every indicator has a limit."""
    early_exit: bool
    history: bool
    trajectory: bool
    """Whether the history holds the state too."""
    running: Status
    """The status of the orbits that the kernel advances."""

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def equations(self) -> Equations:
        return equations_of(self.system)

    def _of_role(self, role: Role) -> slice:
        if role not in (places := consecutive(dict(self.roles))):
            raise DeclarationError(f"no feature of this run has {role!r} among its `formulas`")
        return places[role]

    def extras(self, role: Role) -> list[Node]:
        """Return a feature's formulas as kernels and snapshots evaluate them."""
        return self.equations.extras[self._of_role(role)]

    def given_extras(self, role: Role) -> list[Node]:
        """Return a feature's formulas as it gave them."""
        return list(self.system.extras[self._of_role(role)])

    @cached_property
    def value_slots(self) -> Mapping[str, slice]:
        """Where each indicator is among the values that a record holds."""
        return consecutive(dict(self.value_widths))

    def wants(self, indicator: str) -> bool:
        return indicator in self.value_slots

    @property
    def compensates(self) -> bool:
        """Whether it spends a few operations on making up for the rounding of float32."""
        return self.precision == SINGLE and self.rules.compensates_single and not self.system.is_map

    @property
    def looks_ahead(self) -> bool:
        """Whether a step could pass an event, a jump, a reset or a narrow feature, so that it must
        be searched."""
        equations = self.equations
        return bool(
            equations.switches or equations.margins or equations.features or equations.resets
        )

    @property
    def needs_precise_dense_output(self) -> bool:
        """Whether points are read off the dense output, which should be as accurate as steps."""
        return self.equations.section is not None

    @property
    def common_widths(self) -> Widths:
        """A field with no slots here gets them from a feature that needs it."""
        equations, size = self.equations, self.size
        energy = int(self.system.conserves_energy)
        turns = equations.turn_slots if equations.counts_turns else 0
        return {
            Record.status: 1,
            Record.time: 1,
            Record.stop: 1,
            Record.sample: 1,
            Record.anchor: 1,
            Record.elapsed: 1,
            Record.step: 1,
            Record.ending: 1,
            Record.doubt: 1,
            Record.turns: turns,
            Record.energy: energy,
            Record.energy_drift: energy,
            Record.energy_weight: 0,
            Record.limit: int(self.looks_ahead),
            Record.own_stop: 0,
            Record.handed_over: 0,
            Record.last_state: size,
            Record.last_turns: turns,
            Record.log_scale: self.vectors,
            # Those of single precision stand together, so that lanes copy them in one loop.
            Record.state: size,
            Record.constants: len(equations.constants),
            Record.sides: len(equations.switches),
            Record.vectors: self.vectors * size,
            Record.amplitude: 0,
            Record.carry: 0,
        }
