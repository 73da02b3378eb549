"""A planetary system, with its answers to what shared code asks of a model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from gpumap.formula import graph
from gpumap.formula.calculus import rates
from gpumap.formula.graph import ZERO, Node
from gpumap.formula.system import System
from gpumap.formula.units import Dimension
from gpumap.planets.events import UsualEvents
from gpumap.planets.jacobi import Planets

_MOST_WITH_JACOBIAN = 3
"""Up to this many planets the written-out Jacobian compiles in seconds."""


class Terms(NamedTuple):
    """The formulas that define the motion. Vectors have three components for each planet."""

    energy: Node
    kicks: list[Node]
    """The accelerations beyond each planet's Kepler motion."""
    potential: Node
    """The user's."""
    pushes: list[Node]
    """That potential's share of the kicks."""
    mu: list[Node]
    test_particle_kinetic: Node
    test_particle_potential: Node
    """See `Planets.test_particle_energy`."""
    accelerations: list[Node]
    """The user's, which need no potential."""

    @property
    def flat(self) -> tuple[Node, ...]:
        return tuple(x for term in self for x in (term if isinstance(term, list) else [term]))


@dataclass(frozen=True, kw_only=True)
class PlanetarySystem(System):
    planets: Planets = field(compare=False)
    terms: Terms = field(compare=False)
    further_names: dict[str, Node] = field(compare=False)
    known_dimensions: dict[str, Dimension] = field(compare=False)
    degrees: list[str] = field(compare=False)
    is_split: bool = True
    """Whether the bodies move by Kepler drifts and kicks, which need no Jacobian."""
    has_series: bool = False
    """Whether the integrator expands the Jacobian in a series, and so needs it whole."""

    gives_states: ClassVar[bool] = True
    all_forbidden: ClassVar[str] = (
        "model.bodies: the elements are impossible in every cell; an orbit needs a > 0 with "
        "0 <= e < 1, a < 0 with e > 1, or q > 0, and no mass may be negative"
    )
    default_scales: ClassVar[str | None] = "auto"
    own_integrator: ClassVar[str | None] = "wisdom-holman"
    may_have_angles: ClassVar[bool] = False
    operation_allowance: ClassVar[int] = 10
    is_typeset: ClassVar[bool] = False
    leading_curves: ClassVar[str] = "e"

    @property
    def _names(self) -> dict[int, str]:
        """The planets' names by their numbers. The star is body 0."""
        return dict(enumerate(self.planets.orbits.names[1:], 1))

    @property
    def is_perturbed(self) -> bool:
        return set(self.terms.kicks) != {ZERO} or self.has_accelerations

    @property
    def has_accelerations(self) -> bool:
        return set(self.terms.accelerations) != {ZERO}

    @property
    def has_satellites(self) -> bool:
        return any(self.planets.orbits.primaries)

    @property
    def conserves_energy(self) -> bool:
        return super().conserves_energy and not self.has_accelerations

    @property
    def yielding_names(self) -> dict[str, Node]:
        return super().yielding_names | self.further_names

    @property
    def dimensions(self) -> dict[str, Dimension]:
        return self.known_dimensions

    @property
    def parameters_in_degrees(self) -> list[str]:
        return self.degrees

    @cached_property
    def energy(self) -> Node:
        return self.terms.energy

    @property
    def checked_energy(self) -> Node:
        terms = self.terms
        return graph.total(
            [terms.energy, terms.test_particle_kinetic, terms.test_particle_potential]
        )

    @cached_property
    def right_sides(self) -> list[Node]:
        terms = self.terms
        pairs = zip(terms.kicks, terms.accelerations)
        return self.planets.right_sides(
            [x if own == ZERO else graph.total([x, own]) for x, own in pairs]
        )

    def initial_states(self, parameters: np.ndarray, time: float) -> np.ndarray:
        return self.planets.orbits.states(parameters, time)

    @property
    def default_indicators(self) -> list[str]:
        return ["megno"]

    @property
    def counted_events(self) -> tuple[Node, ...]:
        return ()  # A distance between two of many bodies is a long formula by itself.

    @property
    def own_signals(self) -> list[list[str]]:
        return [[f"xo_{name}", f"yo_{name}"] for name in self._names.values()]

    @property
    def signal_names(self) -> dict[str, Node]:
        """Each planet's position in the plane of its initial orbit."""
        return {
            f"{axis}_{name}": node
            for body, name in self._names.items()
            for axis, node in zip(("xo", "yo"), self.planets.in_initial_plane(body))
        }

    def for_integrator(self, name: str) -> Self:
        return replace(self, is_split=name == self.own_integrator, has_series=name == "taylor")

    @property
    def needs_jacobian(self) -> bool:
        return not (self.is_split or self.has_tangent_formulas)

    @property
    def has_tangent_formulas(self) -> bool:
        """In Jacobi coordinates every pull depends on nearly every position."""
        is_plain = not any(
            x.op in graph.CORNER_FUNCTIONS and x.varies for x in graph.ordered(self.right_sides)
        )
        return (
            self.size > 6 * _MOST_WITH_JACOBIAN
            and is_plain
            and not (self.is_split or self.has_series)
        )

    @property
    def kernel_parts(self) -> dict[str, list[Node]]:
        planets, terms = self.planets, self.terms
        kinetic = graph.total([planets.kinetic_energy, terms.test_particle_kinetic])
        parts = {"mu": terms.mu, "kinetic": [kinetic]}
        if self.has_tangent_formulas:
            parts["tangent"] = rates(self.right_sides, self.size)
        if not self.is_split:
            return parts
        potential = graph.total([terms.potential, terms.test_particle_potential])
        parts |= {"kicks": terms.kicks, "potential": [potential], **planets.parts(terms.pushes)}
        has_only_usual_events = self.events and not self.has_own_events
        return parts | (UsualEvents(planets).limits() if has_only_usual_events else {})

    @property
    def watched_by_integrator(self) -> set[Node]:
        return self.planets.squared_distances if self.is_split else set()

    @property
    def close_approaches(self) -> list[Node]:
        """A Kepler drift may pass a whole pericentre."""
        return self.planets.squared_radii if self.is_split else []

    @property
    def has_telling_energy(self) -> bool:
        return False  # The energy does not depend on a massless body.

    @property
    def can_be_chaotic(self) -> bool:
        return self.is_perturbed

    @np.errstate(all="ignore")
    def warnings(self, parameters: Callable[[], np.ndarray]) -> list[str]:
        if not (angles := self.planets.orbits.like_degrees(parameters())):
            return []
        return [
            f"{', '.join(angles[:4])} may be meant as degrees, but angles are radians; write "
            'them as "30*deg", or set units = { angle = "deg" }'
        ]

    def energy_caveat(self, parameters: Callable[[], np.ndarray]) -> str | None:
        masses = self.planets.orbits.masses(parameters())[1:]
        # Without any massive planet, the energy is that of the massless ones.
        is_blind = (masses == 0).any(axis=0) & (masses > 0).any(axis=0)
        return "which massless bodies have no part in" if is_blind.any() else None

    @property
    def orbit_curves(self) -> dict[str, dict[str, Node]]:
        """The osculating elements."""
        elements = {name: self.planets.elements(body) for body, name in self._names.items()}
        return {
            key: {f"{key}_{name}": own[key] for name, own in elements.items()}
            for key in ("a", "e", "inc")
        }

    @property
    def plane_paths(self) -> Sequence[tuple[int, int]]:
        return [(first, first + 1) for first in range(0, self.size // 2, 3)]


def planetary(system: System) -> PlanetarySystem:
    assert isinstance(system, PlanetarySystem)
    return system
