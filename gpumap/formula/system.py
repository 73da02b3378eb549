"""A checked dynamical system, and the orbits that start in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.graph import Node


@dataclass(frozen=True)
class System:
    """A checked model. Two are equal when one kernel serves both."""

    kind: str
    size: int
    formulas: tuple[Node, ...]
    """The Hamiltonian alone, or one right side a variable."""
    periods: tuple[tuple[int, Node], ...]
    escape: Node | None
    variables: tuple[str, ...] = field(compare=False)
    parameters: dict[str, float] = field(compare=False)
    document: dict[str, Any] = field(compare=False)
    """The [model] table, written out in full."""

    def with_parameters(self, changes: Mapping[str, float]) -> "System":
        parameters = self.parameters | dict(changes)
        document = self.document | ({"parameters": parameters} if parameters else {})
        return replace(self, parameters=parameters, document=document)

    @property
    def title(self) -> str:
        return str(self.document.get("name", self.kind))

    @property
    def is_map(self) -> bool:
        return self.kind == "map"

    @property
    def is_hamiltonian(self) -> bool:
        return self.kind == "hamiltonian"

    @property
    def conserves_energy(self) -> bool:
        return self.is_hamiltonian and not self.formulas[0].uses("time")

    @property
    def state(self) -> list[Node]:
        return [graph.symbol("state", index) for index in range(self.size)]

    @property
    def symbols(self) -> dict[str, Node]:
        return symbols_of(self.variables, self.parameters)


def symbols_of(variables: tuple[str, ...], parameters: Mapping[str, float]) -> dict[str, Node]:
    return {
        **{name: graph.symbol("state", index) for index, name in enumerate(variables)},
        **{name: graph.symbol("parameter", index) for index, name in enumerate(parameters)},
        "t": graph.TIME,
    }


class Cells(NamedTuple):
    """One column an orbit. A forbidden cell has NaN for its solved momentum."""

    states: np.ndarray
    parameters: np.ndarray
