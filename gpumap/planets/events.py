"""The events that end a planetary system unless the user gives others: encounter and ejection.

Each is several conditions at once, all written as squared lengths so that no unit matters. The
first is a plain distance that seldom holds, and most steps look at nothing else.
"""

from collections.abc import Iterator
from fractions import Fraction
from functools import cache

from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.graph import ONE, ZERO, Node, const, difference, less, product, scaled, total
from gpumap.planets.jacobi import Planets, dot

_EJECTION_DISTANCE = 100
"""An ejected body is this many times as far as the largest initial semi-major axis."""
_LEAST_DEFLECTION = Fraction(1, 100)
"""A passage that bends the pair's relative motion by fewer radians is no encounter."""
_DEEPEST_PLUNGE = Fraction(1, 1000)
"""This share of a body's first pericentre distance about its `primary` is a collision, with that
body or with the star. From 5 au it is the Sun's radius. Much nearer, the error of a step could bind
the two so tightly that the run crawls."""
_WIDEST_SATELLITE = Fraction(2, 3)
"""A moon's apocentre, in Hill radii. The farthest moons of Jupiter and Neptune reach about this."""
IN_WORDS = {
    "encounter": (
        "two planets disturb each other within their mutual Hill radius, or a body with a primary "
        f"comes within {_DEEPEST_PLUNGE} of its first pericentre distance"
    ),
    "ejection": (
        f"a body leaves unbound, beyond {_EJECTION_DISTANCE} times the largest initial semi-major "
        "axis"
    ),
}


def _power(node: Node, numerator: int, denominator: int = 1) -> Node:
    return graph.power(node, const(Fraction(numerator, denominator)))


def _ratio(top: Node, bottom: Node) -> Node:
    return product(top, graph.reciprocal(bottom))


def _inverse_axis(r: list[Node], v: list[Node], mu: Node) -> Node:
    return difference(scaled(2, _power(dot(r, r), -1, 2)), _ratio(dot(v, v), mu))


class UsualEvents:
    def __init__(self, planets: Planets) -> None:
        self.planets = planets
        self.masses = planets.masses
        self.bodies = range(1, planets.count)
        self.mutual = [(i, j) for i, j in planets.attracting if i]
        for name in ("_axis", "_hill_square", "_is_satellite", "_crowding"):
            setattr(self, name, cache(getattr(self, name)))

    def _axis(self, body: int) -> Node:
        """The size of the initial semi-major axis, which for a parabola is merely very large. A
        moon has that of its planet."""
        if primary := self.planets.orbits.primaries[body]:
            return self._axis(primary)
        inverse = graph.reciprocal(self.planets.elements(body)["a"])
        r = self._radius_square(body)
        least = scaled(Fraction(1, 10**6), _power(r, -1, 2))
        return self.planets.at_start(graph.reciprocal(call("max", call("abs", inverse), least)))[0]

    def _radius_square(self, body: int) -> Node:
        """Return the squared distance from the star."""
        position = self.planets.pair(0, body).separation
        return dot(position, position)

    def _mass(self, i: int, j: int) -> Node:
        """Return the pair's mass. It is never quite zero, so that a grid may pass through
        massless bodies."""
        return total([self.masses[i], self.masses[j], scaled(Fraction(1, 10**24), self.masses[0])])

    def _hill_square(self, i: int, j: int) -> Node:
        """Return the square of the mutual Hill radius, for the initial semi-major axes."""
        share = _ratio(self._mass(i, j), scaled(3, self.masses[0]))
        middle = scaled(Fraction(1, 2), total([self._axis(i), self._axis(j)]))
        return _power(product(call("cbrt", share), middle), 2)

    def _tidal_square(self, i: int, j: int, crowding: Node = ONE) -> Node:
        """Return the square of the distance within which the pair's pull on each other outweighs
        the star's tide, where they are now. The harmonic mean makes the nearer body count most."""
        mass = self._mass(i, j)
        share = _ratio(mass, product(crowding, total([self.masses[0], mass])))
        nearness = total(graph.reciprocal(self._radius_square(body)) for body in (i, j))
        return scaled(2, _ratio(_power(call("cbrt", share), 2), nearness))

    def _is_satellite(self, i: int, j: int) -> Node:
        """1 if the pair starts on an orbit about each other that lies well within their Hill
        radius, as a planet and its moon or the stars of a distant binary do, and otherwise 0."""
        _, _, d, w = self.planets.pair(i, j)
        mu = product(self.planets.gravity, self._mass(i, j))
        if self.planets.orbits.primaries[j] == i:  # The user has said whose satellite it is.
            return self.planets.at_start(less(ZERO, _inverse_axis(d, w, mu)))[0]
        hill_square = call("min", self._hill_square(i, j), self._tidal_square(i, j))
        limit = scaled(_WIDEST_SATELLITE**2, hill_square)
        # The apocentre is within a distance if the pair lacks the energy to get there.
        momentum = difference(product(dot(d, d), dot(w, w)), _power(dot(d, w), 2))
        needed = difference(_ratio(momentum, product(mu, limit)), scaled(2, _power(limit, -1, 2)))
        is_held = less(ZERO, total([needed, _inverse_axis(d, w, mu)]))
        return self.planets.at_start(product(less(dot(d, d), limit), is_held))[0]

    def _crowding(self, body: int) -> Node:
        """How many times stronger than the star's the tide of a moon's own planet is; else 1."""
        tides = [ONE]
        for pair in (pair for pair in self.mutual if body in pair):
            host = sum(pair) - body
            d = self.planets.pair(*pair).separation
            nearness = _power(_ratio(self._radius_square(body), dot(d, d)), 3, 2)
            (tide,) = self.planets.at_start(
                product(_ratio(self.masses[host], self.masses[0]), nearness)
            )
            is_heavier = less(self.masses[body], self.masses[host])
            tides.append(product(product(self._is_satellite(*pair), is_heavier), tide))
        return graph.fold("max", tides)

    def _encounter_square(self, i: int, j: int) -> Node:
        """Return the square of the distance beyond which the pair has no encounter."""
        return product(difference(ONE, self._is_satellite(i, j)), self._hill_square(i, j))

    def _encounter(self, i: int, j: int) -> Node:
        _, _, d, w = self.planets.pair(i, j)
        crowding = call("max", self._crowding(i), self._crowding(j))
        # A passage at the distance d and the speed w bends the motion by 2 mu/(d w^2).
        mu = product(self.planets.gravity, self._mass(i, j))
        hill = self._hill_square(i, j)
        fastest = scaled(2 / _LEAST_DEFLECTION, product(mu, _power(hill, -1, 2)))
        haste = _power(product(dot(w, w), graph.reciprocal(fastest)), 2)
        return graph.fold(
            "both",
            [
                less(dot(d, d), self._encounter_square(i, j)),
                less(dot(d, d), self._tidal_square(i, j, crowding)),
                less(product(dot(d, d), haste), hill),
            ],
        )

    def _plunge_square(self, i: int, j: int) -> Node:
        primaries = self.planets.orbits.primaries
        if primaries[j] is None or i not in (0, primaries[j]):
            return ZERO
        (pericentre,) = self.planets.at_start(self.planets.further_names(j)["q"])
        return _power(scaled(_DEEPEST_PLUNGE, pericentre), 2)

    def _plunges(self) -> Iterator[Node]:
        for pair in self.planets.attracting:
            if (square := self._plunge_square(*pair)) != ZERO:
                separation = self.planets.pair(*pair).separation
                yield less(dot(separation, separation), square)

    def _binding(self, body: int) -> Node:
        planets = self.planets
        return _inverse_axis(planets.positions[body], planets.velocities[body], planets.mu[body])

    def _starts_bound(self, body: int) -> Node:
        """A body is as bound as its `primary`, however fast it circles that."""
        if (primary := self.planets.orbits.primaries[body]) is not None:
            own = self._is_satellite(primary, body)
            return product(own, self._starts_bound(primary)) if primary else own
        return self.planets.at_start(less(ZERO, self._binding(body)))[0]

    @property
    def _ejection_square(self) -> Node:
        axes = [product(self._starts_bound(body), self._axis(body)) for body in self.bodies]
        return _power(scaled(_EJECTION_DISTANCE, graph.fold("max", axes)), 2)

    def _ejection(self, body: int, far: Node) -> Node:
        """A body that starts unbound, as a passing star does, is never ejected."""
        planets = self.planets
        small = Fraction(1, 100)
        r = planets.positions[body]
        v = planets.velocities[body]
        mu = planets.mu[body]
        excess = product(dot(v, v), product(self._starts_bound(body), graph.reciprocal(mu)))
        excess = product(excess, _power(dot(r, r), 1, 2))  # It is 2 at the speed of escape.
        speed_to_length = _power(_ratio(_power(far, 3, 2), mu), 1, 2)
        return graph.fold(
            "both",
            [
                less(far, dot(r, r)),
                # Behind a passing star, Jacobi coordinates say nothing about a body's own distance.
                less(scaled(small, far), self._radius_square(body)),
                less(scaled(2 * small, far), product(scaled(small, far), excess)),
                less(ZERO, product(scaled(small, speed_to_length), dot(r, v))),
            ],
        )

    def conditions(self) -> dict[str, Node]:
        close = [self._encounter(*pair) for pair in self.mutual]
        far = self._ejection_square
        close += self._plunges()
        return {
            "encounter": graph.fold("either", close or [less(ZERO, ZERO)]),
            "ejection": graph.fold("either", [self._ejection(body, far) for body in self.bodies]),
        }

    def limits(self) -> dict[str, list[Node]]:
        """For each attracting pair, the squared distances between which no event can begin.

        Zero stands for no limit.
        """
        pairs = self.planets.attracting
        far = self._ejection_square
        return {
            "encounter_squares": [
                total([self._encounter_square(i, j) if i else ZERO, self._plunge_square(i, j)])
                for i, j in pairs
            ],
            "ejection_squares": [
                ZERO if i else product(far, self._starts_bound(j)) for i, j in pairs
            ],
        }
