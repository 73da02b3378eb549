"""How an output is taken from its formula."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.followed import smooth_square
from gpumap.formula.graph import Node
from gpumap.formula.system import System

EXTREMES, SUMS = ("min", "max"), ("mean", "integral")
LIBRATION = "libration"
KINDS = ("initial", "final", *EXTREMES, *SUMS, LIBRATION)
SECTORS = 16
"""See libration.py."""


class Over(Enum):
    SAMPLES = "samples"
    ORBIT = "orbit"
    SECTION = "section"
    CHECKED_SAMPLES = "checked samples"
    """The samples' extreme is the result, and the orbit's shows whether they have missed it."""


class Recipe(NamedTuple):
    kind: str
    over: Over = Over.SAMPLES
    is_squared: bool = False
    """Whether the kernel follows the formula's square, which is smoother."""

    @classmethod
    def of(cls, kind: str, over: Over, node: Node) -> "Recipe":
        """The first and the last value are the same over the samples and over the orbit."""
        followed = {Over.ORBIT: (*EXTREMES, *SUMS, LIBRATION), Over.CHECKED_SAMPLES: EXTREMES}
        if over is Over.SECTION:
            return cls(kind, over)
        if kind not in followed.get(over, ()):
            return cls(kind)
        return cls(kind, over, kind in EXTREMES and smooth_square(node) is not None)

    @property
    def is_followed(self) -> bool:
        return self.over in (Over.ORBIT, Over.CHECKED_SAMPLES)

    def followed(self, node: Node) -> Node:
        """What the kernel follows. It looks for maxima only, so a minimum changes its sign."""
        node = smooth_square(node) or node if self.is_squared else node
        return graph.scaled(-1, node) if self.kind == "min" else node

    def value_of(self, followed: np.ndarray) -> np.ndarray:
        value = 0.0 - followed if self.kind == "min" else followed
        return np.sqrt(value) if self.is_squared else value


Ways = tuple[tuple[str, Over], ...]
"""The kind of each output, and what it is to be taken over."""


class Recipes(list[Recipe]):
    """Those of all outputs of a run. The properties give the numbers of some."""

    @classmethod
    def of(cls, ways: Ways, system: System, nodes: list[Node]) -> "Recipes":
        recipes = cls()
        for (kind, over), node in zip(ways, nodes):
            if system.is_map and over is not Over.SECTION:
                over = Over.SAMPLES  # They are its whole orbit.
            recipes.append(Recipe.of(kind, over, node))
        return recipes

    @property
    def followed(self) -> list[int]:
        """The outputs that the system's `followed` formulas belong to."""
        return [place for place, x in enumerate(self) if x.is_followed]

    @property
    def at_crossings(self) -> list[int]:
        return [place for place, x in enumerate(self) if x.over is Over.SECTION]

    @property
    def followed_librations(self) -> list[int]:
        return [place for place in self.followed if self[place].kind == LIBRATION]

    @property
    def sectored(self) -> list[int]:
        """The librations that are taken over separate values."""
        return [place for place, x in enumerate(self) if x.kind == LIBRATION and not x.is_followed]
