"""What a kind of model tells the summary, the file and the pictures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import ClassVar, NamedTuple

import numpy as np

from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.formula.units import LENGTH, SPEED, Dimension


class Starts(NamedTuple):
    """What a model needs to know of a run, to warn of its input."""

    parameters: np.ndarray
    """Those of many cells, one a column. Some of the cells may be forbidden."""
    named: Callable[[np.ndarray], str]
    """Names the cells that a mask marks, with their verb, as in "the rows 2 and 5 are"."""
    formulas_of_grid: dict[Node, Node]
    """The formulas of `grid.fixed`, by their symbols."""
    texts: dict[str, str]
    """All the texts in [model] and [run], by their dotted keys."""
    t_start: float
    t_max: float


@dataclass(frozen=True)
class ResultTraits:
    """These are the answers of a model that is made of the user's formulas."""

    system: System
    leading_curves: ClassVar[str] = ""
    """The panel of `orbit_curves` to show where there is room for only one."""

    @property
    def is_typeset(self) -> bool:
        """Whether a notebook shows its formulas, and a picture's title its state."""
        return not (self.system.has_arrays or self.system.sequence)

    @property
    def dimensions(self) -> dict[str, Dimension]:
        """Those of its names whose dimension is known."""
        return (
            dict(zip(self.system.variables, [LENGTH] * 3 + [SPEED] * 3))
            if self.system.is_galaxy
            else {}
        )

    @property
    def parameters_in_degrees(self) -> list[str]:
        return []

    @property
    def usual_conditions(self) -> dict[str, str]:
        """The events that the user has not written, in words."""
        return {
            "outside": "the orbit leaves the range of a field's axes",
            "missing": "it meets a place where a field has no data",
        }

    def warnings(self, starts: Callable[[], Starts]) -> list[str]:
        """About the input. To make the `starts` is slow."""
        return []

    @property
    def notices(self) -> list[str]:
        """What a user may not expect of the model, though nothing is wrong."""
        return []

    def described(self, state: np.ndarray, parameters: np.ndarray) -> list[str]:
        """Lines for the plan, which give one cell's state in the model's own terms."""
        return []

    def energy_caveat(self, parameters: Callable[[], np.ndarray]) -> str | None:
        """What the energy error does not cover, as the end of a sentence about it."""
        return None

    @property
    def orbit_curves(self) -> dict[str, dict[str, Node]]:
        """Panels that replace the section in an orbit's picture, each with its curves by name."""
        return {}

    @property
    def plane_paths(self) -> Sequence[tuple[int, int]]:
        """The components (x, y) of each path, if the state holds several that share a plane."""
        return ()


@singledispatch
def result_traits(system: System) -> ResultTraits:
    """Another kind of model registers its subclass here."""
    return ResultTraits(system)
