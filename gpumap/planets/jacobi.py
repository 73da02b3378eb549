"""A planetary system in Jacobi coordinates, as formulas. Body 0 is the star."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.calculus import gradient, rates
from gpumap.formula.functions import call
from gpumap.formula.graph import ZERO, Node, const, difference, product, reciprocal, total
from gpumap.planets.elements import CARTESIAN, InitialElements
from gpumap.planets.osculating import angles_and_times

Vector = Sequence[Node]


def dot(left: Vector, right: Vector) -> Node:
    return total(map(product, left, right))


def _times(factor: Node, vector: Vector) -> list[Node]:
    return [product(factor, x) for x in vector]


def _sum(*vectors: Vector) -> list[Node]:
    return [total(components) for components in zip(*vectors)] or [ZERO] * 3


def _less(left: Vector, right: Vector) -> list[Node]:
    return list(map(difference, left, right))


def cross(a: Vector, b: Vector) -> list[Node]:
    return [difference(product(a[i - 2], b[i - 1]), product(a[i - 1], b[i - 2])) for i in range(3)]


def _norm_to(vector: Vector, power: int) -> Node:
    return graph.power(dot(vector, vector), const(Fraction(power, 2)))


class Pair(NamedTuple):
    first: int
    second: int
    separation: list[Node]
    velocity: list[Node]


class Planets:
    """The bodies' positions, energy, forces and elements, as formulas of the Jacobi state.

    Its lists of positions and velocities count from body 0, the star, whose own are zero.
    """

    def __init__(self, orbits: InitialElements) -> None:
        masses = [body["m"] for body in orbits.bodies]
        gravity = orbits.gravity
        self.orbits = orbits
        self.masses = masses
        self.gravity = gravity
        self.count = len(masses)
        self.inner = [total(masses[: i + 1]) for i in range(self.count)]
        half = 3 * (self.count - 1)
        self.state = [graph.symbol("state", i) for i in range(2 * half)]
        triples = [self.state[i : i + 3] for i in range(0, 2 * half, 3)]
        self.positions = [[ZERO] * 3, *triples[: self.count - 1]]
        self.velocities = [[ZERO] * 3, *triples[self.count - 1 :]]
        self.mu = [product(gravity, mass) for mass in self.inner]

    def _from_star(self, jacobi: list[list[Node]]) -> list[list[Node]]:
        centre = [ZERO] * 3
        found = []
        for mass, inner, own in zip(self.masses, self.inner, jacobi):
            found.append(_sum(own, centre))
            centre = _sum(centre, _times(product(mass, reciprocal(inner)), own))
        return found

    @cached_property
    def heliocentric(self) -> tuple[list[list[Node]], list[list[Node]]]:
        return self._from_star(self.positions), self._from_star(self.velocities)

    def pair(self, first: int, second: int) -> Pair:
        first, second = sorted((first, second))
        return Pair(first, second, *(_less(x[second], x[first]) for x in self.heliocentric))

    def distance(self, first: int, second: int) -> Node:
        return _norm_to(self.pair(first, second).separation, 1)

    @cached_property
    def attracting(self) -> list[tuple[int, int]]:
        """The numbers of the bodies in each pair that is not wholly massless."""
        every = combinations(range(self.count), 2)
        return [(i, j) for i, j in every if (self.masses[i], self.masses[j]) != (ZERO, ZERO)]

    def pairs(self) -> Iterator[Pair]:
        return (self.pair(i, j) for i, j in self.attracting)

    def reduced_mass(self, body: int, mass: Node) -> Node:
        return product(mass, product(self.inner[body - 1], reciprocal(self.inner[body])))

    @cached_property
    def kinetic_energy(self) -> Node:
        speeds = (dot(v, v) for v in self.velocities[1:])
        masses = (self.reduced_mass(i, self.masses[i]) for i in range(1, self.count))
        return graph.scaled(Fraction(1, 2), total(map(product, masses, speeds)))

    def _binding(self, i: int, j: int) -> Node:
        return product(self.gravity, product(self.masses[i], self.masses[j]))

    def energy(self, potential: Node) -> Node:
        binding = (product(self._binding(i, j), _norm_to(d, -1)) for i, j, d, _ in self.pairs())
        return total([difference(self.kinetic_energy, total(binding)), potential])

    def kepler_pull(self, body: int) -> list[Node]:
        position = self.positions[body]
        return _times(graph.scaled(-1, self.mu[body]), _times(_norm_to(position, -3), position))

    def pushes(self, potential: Node, inertias: Sequence[Node]) -> list[Node]:
        """The accelerations by the user's potential, which acts on `inertias`."""
        weights = (reciprocal(self.reduced_mass(i, inertias[i])) for i in range(1, self.count))
        slopes = (gradient(potential, position) for position in self.positions[1:])
        return [graph.scaled(-1, x) for parts in zip(weights, slopes) for x in _times(*parts)]

    def kicks(self, pushes: list[Node]) -> list[Node]:
        """The accelerations beyond each body's Kepler motion."""
        pulls: list[list[Vector]] = [[] for _ in self.masses]
        for i, j, separation, _ in self.pairs():
            if (i, j) != (0, 1):  # That one is body 1's Kepler motion.
                pull = _times(_norm_to(separation, -3), separation)
                pulls[i].append(_times(product(self.gravity, self.masses[j]), pull))
                pulls[j].append(
                    _times(graph.scaled(-1, product(self.gravity, self.masses[i])), pull)
                )
        kicks: list[Node] = []
        centre = _sum(*pulls[0])
        for body in range(1, self.count):
            own = _less(_sum(*pulls[body]), centre)
            centre = _sum(
                centre, _times(product(self.masses[body], reciprocal(self.inner[body])), own)
            )
            kicks += _less(own, self.kepler_pull(body)) if body > 1 else own
        return _sum(kicks, pushes)

    def at_start(self, *nodes: Node) -> list[Node]:
        """The values that these formulas have in the orbit's initial state."""
        return graph.substitute_remembering(nodes, self._at_start)

    @cached_property
    def _at_start(self) -> dict[Node, Node]:
        """This is kept and grows, as all the pairs share most of their formulas."""
        return {x: graph.symbol("initial", i) for i, x in enumerate(self.state)}

    def in_initial_plane(self, body: int) -> tuple[Node, Node]:
        """The position in the plane of the initial orbit: along the first radius, and ahead."""
        r, v = (self.at_start(*x[body]) for x in (self.positions, self.velocities))
        ahead = cross(cross(r, v), r)
        x, y = (dot(self.positions[body], _times(_norm_to(axis, -1), axis)) for axis in (r, ahead))
        return x, y

    def test_particle_energy(self, potential_per_mass: Node) -> tuple[Node, Node]:
        """The kinetic and the potential energy for each unit of mass, if the star is the only body
        with a mass, and otherwise zeros. The true energy is then 0, and shows no error."""
        if any(mass.op == "const" and mass != ZERO for mass in self.masses[1:]):
            return ZERO, ZERO
        masses = total(self.masses[1:])
        applies = graph.ONE if masses == ZERO else difference(graph.ONE, graph.less(ZERO, masses))
        kinetic = graph.scaled(Fraction(1, 2), total(dot(v, v) for v in self.velocities[1:]))
        binding = product(self.mu[0], total(_norm_to(r, -1) for r in self.positions[1:]))
        return product(applies, kinetic), product(applies, difference(potential_per_mass, binding))

    def parts(self, pushes: list[Node]) -> dict[str, list[Node]]:
        """What a Wisdom-Holman step needs to work out its kicks, and to judge each passage."""
        pairs = list(self.pairs())
        return {
            "pushes": pushes,
            "push_rates": rates(pushes, len(self.state)),
            "gravities": [product(self.gravity, mass) for mass in self.masses],
            "shares": [product(m, reciprocal(x)) for m, x in zip(self.masses[1:], self.inner[1:])],
            "bindings": [self._binding(i, j) for i, j, *_ in pairs],
            "pair_distances": [dot(x.separation, x.separation) for x in pairs],
            "pair_speeds": [dot(x.velocity, x.velocity) for x in pairs],
            "pair_mu": [
                product(self.gravity, total([self.masses[i], self.masses[j]])) for i, j, *_ in pairs
            ],
        }

    @property
    def squared_radii(self) -> list[Node]:
        return [dot(r, r) for r in self.positions[1:]]

    @cached_property
    def squared_distances(self) -> set[Node]:
        vectors = [*self.positions[1:], *(pair.separation for pair in self.pairs())]
        return {graph.split_scale(dot(x, x))[1] for x in vectors}

    def right_sides(self, kicks: list[Node]) -> list[Node]:
        pulls = [x for body in range(1, self.count) for x in self.kepler_pull(body)]
        return [*self.state[len(kicks) :], *_sum(pulls, kicks)]

    def relative_motion(self, body: int) -> tuple[list[Node], list[Node], Node]:
        """Return the position, the velocity and mu to which the body's elements refer."""
        primary = self.orbits.primaries[body]
        if primary is None and not self.orbits.heliocentric:
            return self.positions[body], self.velocities[body], self.mu[body]
        _, _, r, v = self.pair(primary or 0, body)
        return r, v, product(self.gravity, total([self.masses[primary or 0], self.masses[body]]))

    def further_names(self, body: int) -> dict[str, Node]:
        """Return the other osculating elements, and the state about the first body."""
        state = [x for half in self.heliocentric for x in half[body]]
        about_star = {f"h{key}": node for key, node in zip(CARTESIAN, state)}
        return angles_and_times(*self.relative_motion(body)) | about_star

    def elements(self, body: int) -> dict[str, Node]:
        r, v, mu = self.relative_motion(body)
        inverse = _norm_to(r, -1)
        speed = product(dot(v, v), reciprocal(mu))
        towards = _less(
            _times(difference(speed, inverse), r), _times(product(dot(r, v), reciprocal(mu)), v)
        )
        momentum = cross(r, v)
        return {
            "a": reciprocal(difference(graph.scaled(2, inverse), speed)),
            "e": _norm_to(towards, 1),
            "inc": call("atan2", _norm_to(momentum[:2], 1), momentum[2]),
        }
