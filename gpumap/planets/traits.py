"""A planetary system's answers to what shared code asks of a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import rates
from gpumap.formula.graph import Node
from gpumap.formula.input_traits import Body, InputTraits, input_traits
from gpumap.formula.kernel_traits import KernelTraits, kernel_traits
from gpumap.formula.parser import Names
from gpumap.formula.result_traits import ResultTraits, Starts, result_traits
from gpumap.formula.system import System
from gpumap.formula.units import Dimension
from gpumap.planets.doubts import Doubts
from gpumap.planets.events import IN_WORDS, UsualEvents
from gpumap.planets.listing import element_lines
from gpumap.planets.names import LONGITUDES, words_behind
from gpumap.planets.system import PlanetarySystem

_MOST_WITH_JACOBIAN = 3
"""Up to this many planets the written-out Jacobian compiles in seconds."""


class _InputTraits(InputTraits):
    system: PlanetarySystem
    gives_states: ClassVar[bool] = True
    default_scales: ClassVar[str | None] = "auto"
    own_integrator: ClassVar[str | None] = "wisdom-holman"
    may_have_angles: ClassVar[bool] = False

    def initial_states(self, parameters: np.ndarray, time: float) -> np.ndarray:
        return self.system.planets.orbits.states(parameters, time)

    def why_forbidden(self, parameters: np.ndarray, time: float) -> str:
        for _, reason in self.system.planets.orbits.problems(parameters, time):
            return f"model.bodies: the elements are impossible in every cell: {reason}"
        return super().why_forbidden(parameters, time)

    @property
    def bodies(self) -> dict[str, Body]:
        half = self.system.size // 2
        return {
            name: Body(
                tuple(start + 3 * (body - 1) + axis for start in (0, half) for axis in range(3)),
                self.system.planets.masses[body],
            )
            for body, name in self.system.planet_names.items()
        }

    def libration_names(self, text: str) -> Names:
        """In an edge-on system, the arguments of pericentre of several bodies serve as longitudes.
        Such an angle is right as it stands, and would be wrong in the invariable plane."""
        system = self.system
        stems = system.stems_among(words_behind(text, system.texts))
        has_longitude = any(stem in LONGITUDES for stem, _ in stems)
        is_one_argument = sum(stem == "omega" for stem, _ in stems) == 1
        if (has_longitude or is_one_argument) and system.librates_in_own_plane:
            return system.tilted_names()
        return {}

    @property
    def default_indicators(self) -> list[str]:
        return ["megno"]

    @property
    def counted_events(self) -> tuple[Node, ...]:
        return ()  # A distance between two of many bodies is a long formula by itself.

    @property
    def own_signals(self) -> list[list[str]]:
        return [[f"xo_{name}", f"yo_{name}"] for name in self.system.planet_names.values()]

    @property
    def signal_names(self) -> dict[str, Node]:
        """Each planet's position in the plane of its initial orbit."""
        return {
            f"{axis}_{name}": node
            for body, name in self.system.planet_names.items()
            for axis, node in zip(("xo", "yo"), self.system.planets.in_initial_plane(body))
        }


class _KernelTraits(KernelTraits):
    system: PlanetarySystem
    has_fading_variables = False

    @property
    def operation_allowance(self) -> int:
        return 10

    def for_integrator(self, name: str) -> System:
        return replace(
            self.system,
            is_split=name == input_traits(self.system).own_integrator,
            has_series=name == "taylor",
        )

    @property
    def needs_jacobian(self) -> bool:
        return not (self.system.is_split or self.has_tangent_formulas)

    @property
    def has_tangent_formulas(self) -> bool:
        """In Jacobi coordinates every pull depends on nearly every position."""
        is_plain = not any(
            x.op in graph.CORNER_FUNCTIONS and x.varies
            for x in graph.ordered(self.system.right_sides)
        )
        return (
            self.system.size > 6 * _MOST_WITH_JACOBIAN
            and is_plain
            and not (self.system.is_split or self.system.has_series)
        )

    @property
    def kernel_parts(self) -> dict[str, list[Node]]:
        planets, terms = self.system.planets, self.system.terms
        kinetic = graph.total([planets.kinetic_energy, terms.test_particle_kinetic])
        parts = {"mu": terms.mu, "kinetic": [kinetic]}
        if self.has_tangent_formulas:
            parts["tangent"] = rates(self.system.right_sides, self.system.size)
        if not self.system.is_split:
            return parts
        potential = graph.total([terms.potential, terms.test_particle_potential])
        parts |= {"kicks": terms.kicks, "potential": [potential], **planets.parts(terms.pushes)}
        usual = UsualEvents(planets, self.system.usual_kinds)
        has_only_usual_events = self.system.events and not self.system.has_own_events
        return parts | (usual.limits() if has_only_usual_events else {})

    @property
    def watched_by_integrator(self) -> set[Node]:
        return self.system.planets.squared_distances if self.system.is_split else set()

    @property
    def close_approaches(self) -> list[Node]:
        """A Kepler drift may pass a whole pericentre."""
        return self.system.planets.squared_radii if self.system.is_split else []

    @property
    def has_telling_energy(self) -> bool:
        return False  # The energy does not depend on a massless body.

    @property
    def can_be_chaotic(self) -> bool:
        return self.system.is_perturbed


class _ResultTraits(ResultTraits):
    system: PlanetarySystem
    leading_curves: ClassVar[str] = "e"

    @property
    def is_typeset(self) -> bool:
        return False

    @property
    def dimensions(self) -> dict[str, Dimension]:
        return self.system.known_dimensions

    @property
    def parameters_in_degrees(self) -> list[str]:
        return self.system.degrees

    @property
    def usual_conditions(self) -> dict[str, str]:
        yielded = {f"{name}_": text for name, text in IN_WORDS.items()}
        return super().usual_conditions | IN_WORDS | yielded

    def warnings(self, starts: Callable[[], Starts]) -> list[str]:
        return Doubts(self.system, starts()).warnings()

    @property
    def notices(self) -> list[str]:
        document = self.system.document
        found = []
        if document.get("events") and "default_events" not in document:
            off = ", ".join(name for name in IN_WORDS if name not in self.system.usual_kinds)
            found.append(
                f"your own events turn the default ones off ({off}); model.default_events = true "
                "keeps them"
            )
        timed = [x for x in self.system.written if "T_transit" in x]
        is_eccentric = any(x.keys() & {"e", "ecosw", "esinw"} for x in timed)
        if len(timed) > 1 and is_eccentric and "transit_at" not in document:
            found.append(
                "T_transit is where omega + f is 90 degrees; some fits, as those of NbodyGradient, "
                "have 270, and need model.transit_at = 270"
            )
        return found

    def described(self, state: np.ndarray, parameters: np.ndarray) -> list[str]:
        return element_lines(self.system, state, parameters)

    def energy_caveat(self, parameters: Callable[[], np.ndarray]) -> str | None:
        masses = self.system.planets.orbits.masses(parameters())[1:]
        # Without any massive planet, the energy is that of the massless ones.
        is_blind = (masses == 0).any(axis=0) & (masses > 0).any(axis=0)
        return "which massless bodies have no part in" if is_blind.any() else None

    @property
    def orbit_curves(self) -> dict[str, dict[str, Node]]:
        """The osculating elements."""
        elements = {
            name: self.system.planets.elements(body)
            for body, name in self.system.planet_names.items()
        }
        return {
            key: {f"{key}_{name}": own[key] for name, own in elements.items()}
            for key in ("a", "e", "inc")
        }

    @property
    def plane_paths(self) -> Sequence[tuple[int, int]]:
        return [(first, first + 1) for first in range(0, self.system.size // 2, 3)]


input_traits.register(PlanetarySystem, _InputTraits)
kernel_traits.register(PlanetarySystem, _KernelTraits)
result_traits.register(PlanetarySystem, _ResultTraits)
