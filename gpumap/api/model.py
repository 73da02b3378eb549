"""A model as users meet it."""

from typing import Any

import numpy as np

from gpumap.errors import InputError, located, notify
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.result_traits import result_traits
from gpumap.inputs.model import read_system
from gpumap.settings import values
from gpumap.settings.conversions import noting_conversions

_MOST_TYPESET = 1000


class Model:
    """A Hamiltonian, a Lagrangian, a flow, a map or a planetary system.

    Formulas and names may be text or SymPy objects. A notebook shows the model typeset.

    Args:
        name: A built-in model, or a title beside a formula of your own.
        **keys: The keys of a run file's `[model]` table.

    Examples:
        >>> gpumap.Model("standard-map", parameters={"K": 1.2}).variables
        ('x', 'p')
        >>> pendulum = gpumap.Model(hamiltonian="p^2/2 - cos(q)", coordinates=["q"], momenta=["p"])
        >>> pendulum.energy([0, 2])
        1.0
    """

    def __init__(self, name: str | None = None, **keys: Any) -> None:
        with noting_conversions() as self._conversions:
            self._system = read_system(keys if name is None else {"name": name, **keys})
        self._warnings = self._system.reading_warnings

    @classmethod
    def _of_library(cls, library: str, table: dict[str, Any], warnings: list[str]) -> "Model":
        model = cls(f"a galaxy from {library}", **table)
        model._warnings = tuple(warnings)
        for warning in warnings:
            notify(f"warning: {warning}")
        return model

    @classmethod
    def from_galpy(
        cls, potential: Any, pattern_speed: Any = 0, *, tabulate: bool = False, radii: Any = None
    ) -> "Model":
        """Make a galaxy from galpy's potential. A component without a formula becomes a table.

        The model is in kpc and km/s if galpy has physical units turned on for the whole potential,
        and otherwise in galpy's natural units.

        Args:
            potential: A potential of galpy's, or a list of them.
            pattern_speed: How fast the frame turns about z, in the model's units or as a quantity.
            tabulate: Whether to make tables also of the components that have a formula.
            radii: The inner and the outer radius between which tables should be accurate.

        Returns:
            A Hamiltonian in x, y, z and the inertial vx, vy, vz.

        Examples:
            >>> from galpy.potential import MWPotential2014
            >>> gpumap.Model.from_galpy(MWPotential2014).variables
            ('x', 'y', 'z', 'vx', 'vy', 'vz')
        """
        from gpumap.galaxies.builder import Tabulating
        from gpumap.galaxies.from_galpy import model_table

        return cls._of_library(
            "galpy", *model_table(potential, pattern_speed, Tabulating.of(tabulate, radii))
        )

    @classmethod
    def from_gala(
        cls, potential: Any, pattern_speed: Any = 0, *, tabulate: bool = False, radii: Any = None
    ) -> "Model":
        """Make a galaxy from gala's potential, in that potential's own units.

        Args:
            potential: A potential of gala's, or a Hamiltonian with its rotating frame.
            pattern_speed: How fast the frame turns about z, in the model's units or as a quantity.
            tabulate: Whether to make tables also of the components that have a formula.
            radii: The inner and the outer radius between which tables should be accurate.

        Returns:
            A Hamiltonian in x, y, z and the inertial vx, vy, vz.
        """
        from gpumap.galaxies.builder import Tabulating
        from gpumap.galaxies.from_gala import model_table

        return cls._of_library(
            "gala", *model_table(potential, pattern_speed, Tabulating.of(tabulate, radii))
        )

    @property
    def variables(self) -> tuple[str, ...]:
        """The components of a state, in order."""
        return self._system.variables

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters' values, by their names."""
        return dict(self._system.parameters)

    def energy(self, state: Any, t: float = 0.0) -> float:
        """Work out the energy of one state.

        Args:
            state: The state's components, in the order of `variables`.
            t: The time.

        Returns:
            The Hamiltonian's value, or for a Lagrangian v dL/dv - L.
        """
        system = self._system
        if not system.is_mechanical:
            raise InputError(f"a {system.kind} has no energy")
        with located("state"), values.converting(system.units):
            components = list(values.matrix([state], system.size)[0])
        parameters = list(np.array(list(system.parameters.values())))
        inputs = {
            "state": components,
            "parameter": parameters,
            "time": [np.float64(values.number(t))],
        }
        return float(evaluate_arrays([system.energy], inputs, 1)[0, 0])

    def __repr__(self) -> str:
        keys = ", ".join(f"{key}={value!r}" for key, value in self._system.document.items())
        return f"Model({keys})"

    def _repr_latex_(self) -> str | None:
        from gpumap.formula.symbolic import latex

        system = self._system
        if (
            system.fields
            or not result_traits(system).is_typeset
            or len(graph.ordered(system.formulas)) > _MOST_TYPESET
        ):
            return None
        names = (system.variables, tuple(system.parameters))
        symbols = dict(zip(system.symbols, latex(list(system.symbols.values()), *names)))
        pattern = "{{{}}}'" if system.is_map else r"\dot{{{}}}"
        sides = (
            [system.kind[0].upper()]
            if system.is_mechanical
            else [pattern.format(symbols[x]) for x in names[0]]
        )
        lines = [f"{left} &= {right}" for left, right in zip(sides, latex(system.formulas, *names))]
        lines += [f"{symbols[name]} &= {value:g}" for name, value in system.parameters.items()]
        return r"$$\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}$$"
