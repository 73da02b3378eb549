"""A checked dynamical system, and the orbits that start in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpumap.formula import graph, lagrange
from gpumap.formula.calculus import gradient
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.planet_events import UsualEvents
from gpumap.formula.planets import Planets


@dataclass(frozen=True)
class System:
    """A checked model. Two are equal when one kernel serves both."""

    kind: str
    size: int
    formulas: tuple[Node, ...]
    """The Hamiltonian or the Lagrangian alone, or one right side a variable. Bodies have their
    energy, their kicks, the user's potential, its share of the kicks, each one's mu, and the two
    terms of `Planets.test_particle_energy`."""
    periods: tuple[tuple[int, Node], ...]
    variables: tuple[str, ...] = field(compare=False)
    parameters: dict[str, float] = field(compare=False)
    document: dict[str, Any] = field(compare=False)
    """The [model] table, written out in full."""
    definitions: dict[str, Node | Function] = field(compare=False, default_factory=dict)
    events: tuple[Node, ...] = ()
    event_names: tuple[str, ...] = field(compare=False, default=())
    seams: tuple[int, ...] = ()
    """The angles in which a flow is not periodic, so that it jumps where they are wrapped."""
    tilts: tuple[int, ...] = ()
    """The angles in which the energy is not periodic, although the flow is."""
    extras: tuple[Node, ...] = ()
    """Other formulas that the kernel evaluates, such as outputs, after angles.as_observed."""
    followed: tuple[Node, ...] = ()
    """The formulas that the kernel follows within its steps, after angles.as_observed."""
    planets: Planets | None = field(compare=False, default=None)
    usual_events: int = 0
    """How many of the first events come with the kind of model, and not from the user."""
    is_split: bool = False
    """Whether bodies move by Kepler drifts and kicks, which need no Jacobian."""

    @property
    def kicks(self) -> list[Node]:
        return list(self.formulas[1 : 1 + self.size // 2])

    @property
    def planetary_parts(self) -> dict[str, list[Node]]:
        if not self.planets:
            return {}
        potential, *pushes = self.formulas[1 + self.size // 2 : 2 + self.size]
        energies = potential, *self.formulas[-2:]
        parts = self.planets.parts(self.kicks, energies, pushes, self.is_split)
        watches_calm = self.is_split and self.events and not self.has_own_events
        return parts | (UsualEvents(self.planets).limits() if watches_calm else {})

    @property
    def has_own_events(self) -> bool:
        return len(self.events) > self.usual_events

    @property
    def is_perturbed(self) -> bool:
        return set(self.kicks) != {graph.ZERO}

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
    def is_mechanical(self) -> bool:
        """Whether a state is coordinates and then momenta or velocities, with an energy."""
        return self.kind not in ("flow", "map")

    @property
    def formulas_use_time(self) -> bool:
        return any(node.uses("time") for node in self.formulas)

    @property
    def conserves_energy(self) -> bool:
        return self.is_mechanical and not self.formulas_use_time

    @cached_property
    def energy(self) -> Node:
        if self.kind == "lagrangian":
            return lagrange.energy(self.formulas[0], self.state[self.size // 2 :])
        return self.formulas[0]

    @property
    def checked_energy(self) -> Node:
        """The conserved quantity whose change is reported as the energy error."""
        return graph.total([self.energy, *self.formulas[-2:]]) if self.planets else self.energy

    @cached_property
    def right_sides(self) -> list[Node]:
        """The time derivative of the state, or its image under a map."""
        half = self.size // 2
        if self.planets:
            return self.planets.field(self.kicks)
        if self.kind == "lagrangian":
            return [*self.state[half:], *lagrange.accelerations(self.formulas[0], self.state)]
        if self.is_hamiltonian:
            slopes = gradient(self.formulas[0], self.state)
            return [*slopes[half:], *(graph.scaled(-1, node) for node in slopes[:half])]
        return list(self.formulas)

    @property
    def state(self) -> list[Node]:
        return [graph.symbol("state", index) for index in range(self.size)]

    @property
    def symbols(self) -> dict[str, Node]:
        return symbols_of(self.variables, self.parameters)

    @property
    def names(self) -> dict[str, Node | Function]:
        """All that a formula of the run may use."""
        return {**self.symbols, **self.definitions}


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

    def take(self, columns: np.ndarray) -> "Cells":
        return Cells(*(rows.take(columns, axis=1) for rows in self))
