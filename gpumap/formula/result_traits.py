"""What a kind of model tells the summary, the file and the pictures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import ClassVar

import numpy as np

from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.formula.units import LENGTH, SPEED, Dimension


@dataclass(frozen=True)
class ResultTraits:
    """These are the answers of a model that is made of the user's formulas."""

    system: System
    is_typeset: ClassVar[bool] = True
    """Whether a notebook shows its formulas, and a picture's title its state."""
    leading_curves: ClassVar[str] = ""
    """The panel of `orbit_curves` to show where there is room for only one."""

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

    def warnings(self, parameters: Callable[[], np.ndarray]) -> list[str]:
        """About the model in some cells. `parameters` makes them, one a column, which is slow."""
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
