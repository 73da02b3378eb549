"""A planetary system, and the formulas of its motion."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.definitions import Texts
from gpumap.formula.graph import ZERO, Node
from gpumap.formula.parser import Names
from gpumap.formula.system import System
from gpumap.formula.units import Dimension
from gpumap.planets.jacobi import Planets
from gpumap.planets.names import every_name
from gpumap.planets.plane import has_no_direction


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
    written: tuple[dict[str, Node], ...] = field(compare=False)
    """Each body's formulas as the user wrote them, before any conversion."""
    texts: Texts = field(compare=False)
    """The user's definitions."""
    usual_kinds: tuple[str, ...] = field(compare=False)
    """The default events that are on."""
    tilted_names: Callable[[], Names] = field(compare=False)
    """Gives the `names`, with the angles in the invariable plane where that is steeply tilted."""
    is_split: bool = True
    """Whether the bodies move by Kepler drifts and kicks, which need no Jacobian."""
    has_series: bool = False
    """Whether the integrator expands the Jacobian in a series, and so needs it whole."""

    @property
    def planet_names(self) -> dict[int, str]:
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
    def has_radii(self) -> bool:
        return any("R" in body for body in self.written)

    @cached_property
    def librates_in_own_plane(self) -> bool:
        """Whether a libration takes the invariable plane by default, where that is steep."""
        keys = {key for body in self.written for key in body}
        if "plane" in self.document or self.size == 6 or keys.isdisjoint(("inc", "z", "vz")):
            return False
        forces = [*self.terms.pushes, *self.terms.accelerations]
        return has_no_direction(self.planets, forces, np.array(list(self.parameters.values())))

    def stems_among(self, words: Collection[str]) -> set[tuple[str, str]]:
        """Return the stem and the body of each word that is a body's name for something."""
        users = {*self.parameters, *(name for name, _ in self.texts)}
        known = every_name(self.planets.orbits.names)
        return {known[word] for word in words if word in known and word not in users}

    @property
    def conserves_energy(self) -> bool:
        return super().conserves_energy and not self.has_accelerations

    @property
    def yielding_names(self) -> dict[str, Node]:
        return super().yielding_names | self.further_names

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


def planetary(system: System) -> PlanetarySystem:
    assert isinstance(system, PlanetarySystem)
    return system
