"""What a kind of model tells the reading and the planning of a run."""

from dataclasses import dataclass
from functools import singledispatch
from typing import ClassVar, NamedTuple

import numpy as np

from gpumap.formula import spline_calls
from gpumap.formula.graph import Node
from gpumap.formula.parser import Names
from gpumap.formula.system import System


class Body(NamedTuple):
    components: tuple[int, ...]
    mass: Node


@dataclass(frozen=True)
class InputTraits:
    """These are the answers of a model that is made of the user's formulas."""

    system: System
    gives_states: ClassVar[bool] = False
    """Whether the model has initial states of its own, so that the grid need not give any."""
    default_scales: ClassVar[str | None] = None
    own_integrator: ClassVar[str | None] = None
    """A method made for this kind of model. It has the first say where the user names none."""
    may_have_angles: ClassVar[bool] = True

    @property
    def usual_tolerance(self) -> float:
        if not self.system.fields:
            return spline_calls.TIGHTEST_TOLERANCE
        return spline_calls.tolerances_for(self.system.right_sides, self.system.is_mechanical).state

    def initial_states(self, parameters: np.ndarray, time: float) -> np.ndarray | float:
        return 0.0

    def why_forbidden(self, parameters: np.ndarray, time: float) -> str:
        """The error for a grid that has no allowed cell. The `parameters` are those of some."""
        return (
            "grid: every cell is forbidden, as no state there has that energy or those values; "
            "change grid.energy, grid.fixed or the axes"
        )

    @property
    def bodies(self) -> dict[str, Body]:
        """The parts of the state whose deviations may be followed alone, by their names."""
        return {}

    def libration_names(self, text: str) -> Names:
        """The names that mean something else in this formula, whose libration is measured."""
        return {}

    @property
    def default_indicators(self) -> list[str]:
        """The paper's choice. Its vector for each component would be too many for a chain."""
        if self.system.has_arrays:
            return ["megno"]
        names = ["fli" if self.system.is_map or self.system.size == 1 else "ofli", "megno"]
        return [*names, f"gali{self.system.size}"] if self.system.size > 1 else names

    @property
    def counted_events(self) -> tuple[Node, ...]:
        """The events that count towards the run's limit on operations."""
        return self.system.events

    @property
    def own_signals(self) -> list[list[str]] | None:
        """What to analyse for its periods, if that is not each coordinate with its momentum."""
        return None

    @property
    def signal_names(self) -> dict[str, Node]:
        """Further names that a signal may use."""
        return {}


@singledispatch
def input_traits(system: System) -> InputTraits:
    """Another kind of model registers its subclass here."""
    return InputTraits(system)
