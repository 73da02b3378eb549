"""A checked dynamical system, and the orbits that start in it.

`System` is a model made of the user's formulas. Another kind of model derives from it, and gives
its own answers in input_traits.py, kernel_traits.py and result_traits.py.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from gpumap.formula import graph, lagrange
from gpumap.formula.calculus import gradient
from gpumap.formula.components import arrays_among
from gpumap.formula.functions import Function
from gpumap.formula.graph import Node
from gpumap.formula.sequence import RowTable
from gpumap.formula.surfaces import Reset, Surface, Trigger
from gpumap.formula.units import NO_UNITS, SPEED, Units

GALAXY_VARIABLES = ("x", "y", "z", "vx", "vy", "vz")
_ANY_VALUE = 0.7319
"""It stands for a name of the grid where formulas are probed. It is no whole number, so that
sin(k*angle) does not pass for periodic."""


def carrier_of(grid_name: str) -> str:
    """The parameter that carries a name of the grid. No formula can spell it."""
    return f"the grid's {grid_name}"


@dataclass(frozen=True)
class System:
    """A checked model. Two are equal when one kernel serves both."""

    kind: str
    size: int
    formulas: tuple[Node, ...]
    """All that define the motion: the Hamiltonian, the Lagrangian, or one right side a variable."""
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
    usual_events: tuple[int, ...] = ()
    """The numbers of the events that come with the kind of model, and not from the user."""
    resets: tuple[Reset, ...] = ()
    reset_names: tuple[str, ...] = field(compare=False, default=())
    units: Units = field(compare=False, default=NO_UNITS)
    section: Surface | None = None
    """The surface whose crossings the kernel keeps."""
    lengths: tuple[Node, ...] = ()
    """On a sphere, how long a unit of each variable is. Deviations and speeds are measured so."""
    validity: Node | None = field(compare=False, default=None)
    """The condition under which the model holds. A kernel gets it as one of the `extras`."""
    fields: Mapping[str, Any] = field(compare=False, default_factory=dict)
    """The fields from data, each with the `function` that formulas call. They keep their data."""
    reading_warnings: tuple[str, ...] = field(compare=False, default=())
    """About how the model was read, which its text may no longer show."""
    mends_borders: bool = True
    counts_all_turns: bool = True
    """These two are the run's rules of the same names, on which its equations depend."""
    rounds_cusps: bool = False
    """See cusps.py."""
    has_arrays: bool = False
    """Whether the state has arrays. The kernel then takes large formulas in loops."""
    sequence: RowTable | None = None
    grid_names: tuple[str, ...] = field(compare=False, default=())
    """The grid's own names that outputs use. Each cell brings their values to the kernel as further
    parameters, which come last, and which the motion does not depend on."""

    @property
    def has_own_events(self) -> bool:
        return len(self.events) > len(self.usual_events)

    def with_parameters(self, changes: Mapping[str, float]) -> Self:
        parameters = self.parameters | dict(changes)
        lists = {x: [parameters[y] for y in own] for x, own in arrays_among(parameters).items()}
        before = self.document.get("parameters", {})
        written = {name: (parameters | lists).get(name, x) for name, x in before.items()}
        document = self.document | ({"parameters": written} if written else {})
        return replace(self, parameters=parameters, document=document)

    @property
    def model_parameter_count(self) -> int:
        return len(self.parameters) - len(self.grid_names)

    def with_grid_names(self, names: Sequence[str]) -> Self:
        if tuple(names) == self.grid_names:
            return self
        parameters = dict(list(self.parameters.items())[: self.model_parameter_count])
        parameters |= dict.fromkeys(map(carrier_of, names), _ANY_VALUE)
        return replace(self, parameters=parameters, grid_names=tuple(names))

    @property
    def labels(self) -> dict[str, str]:
        """The text by which pictures call a name."""
        return dict(self.document.get("labels", {}))

    def some_rows(self, count: int) -> np.ndarray | tuple[()]:
        """Return values for the symbols of the role "row", with which to probe a formula."""
        if not self.sequence:
            return ()
        return self.sequence.columns[:, np.arange(count) % self.sequence.count]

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
    def depends_on_time(self) -> bool:
        """Whether the formulas or the resets do."""
        nodes = (
            x
            for surface, state in self.resets
            for x in (surface.formula, surface.condition, *state)
        )
        has_clock = any(surface.trigger is Trigger.CLOCK for surface, _ in self.resets)
        return self.formulas_use_time or has_clock or any(node.uses("time") for node in nodes)

    @property
    def conserves_energy(self) -> bool:
        return self.is_mechanical and not self.formulas_use_time

    @property
    def generating_function(self) -> Node:
        """The Hamiltonian or the Lagrangian."""
        (function,) = self.formulas
        return function

    @cached_property
    def energy(self) -> Node:
        if self.kind == "lagrangian":
            return lagrange.energy(self.generating_function, self.state[self.size // 2 :])
        return self.generating_function

    @property
    def checked_energy(self) -> Node:
        """The conserved quantity whose change is reported as the energy error."""
        return self.energy

    @cached_property
    def right_sides(self) -> list[Node]:
        """The time derivative of the state, or its image under a map."""
        half = self.size // 2
        if self.kind == "lagrangian":
            return [
                *self.state[half:],
                *lagrange.accelerations(self.generating_function, self.state),
            ]
        if self.is_hamiltonian:
            slopes = gradient(self.generating_function, self.state)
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
        fields = {name: x.function for name, x in self.fields.items()}
        return {**self.yielding_names, **self.symbols, **fields, **self.definitions}

    @property
    def output_names(self) -> dict[str, Node | Function]:
        """All that an output may use."""
        return {name: self.symbols[carrier_of(name)] for name in self.grid_names} | self.names

    @property
    def without_data(self) -> Self:
        """An equal system that may stay in a cache without keeping the fields' data alive."""
        document = {key: value for key, value in self.document.items() if key != "fields"}
        return replace(self, fields={}, document=document) if self.fields else self

    @property
    def yielding_names(self) -> dict[str, Node]:
        """Names that any of the user's own hides, also that of an axis or of a table's column."""
        return self.units.constants

    @property
    def is_galaxy(self) -> bool:
        """Whether it can take stars from the sky."""
        return self.variables == GALAXY_VARIABLES and self.units.label(SPEED) is not None

    @property
    def mirrors_x(self) -> bool:
        return bool(self.document.get("mirror_x"))


@dataclass(frozen=True)
class SequenceSystem(System):
    """Its formulas are those of one row of its `sequence`."""


def symbols_of(variables: tuple[str, ...], parameters: Mapping[str, float]) -> dict[str, Node]:
    return {
        **{name: graph.symbol("state", index) for index, name in enumerate(variables)},
        **{name: graph.symbol("parameter", index) for index, name in enumerate(parameters)},
        "t": graph.TIME,
    }


class Cells(NamedTuple):
    """The initial states and parameters of some cells, with one column each. A forbidden cell
    has NaN for its solved momentum."""

    states: np.ndarray
    parameters: np.ndarray

    def take(self, columns: np.ndarray) -> "Cells":
        return Cells(*(rows.take(columns, axis=1) for rows in self))
