"""The events that end a planetary system unless the user gives others.

Each is several conditions at once, all written as squared lengths so that no unit matters. The
first is a plain distance that seldom holds, and most steps look at nothing else.
"""

from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from functools import cache, cached_property

from gpumap.formula import graph
from gpumap.formula.functions import call
from gpumap.formula.graph import ONE, ZERO, Node, const, difference, less, product, scaled, total
from gpumap.planets.elements import CARTESIAN
from gpumap.planets.jacobi import Planets, dot

_EJECTION_DISTANCE = 100
"""An ejected body is this many times as far as the largest initial semi-major axis."""
_BOUND_LEEWAY = Fraction(11, 10)
"""A body that gets this much farther without having been ejected is still bound."""
_LEAST_DEFLECTION = Fraction(1, 100)
"""A passage that bends the pair's relative motion by fewer radians is no encounter."""
_DEEPEST_PLUNGE = Fraction(1, 1000)
"""Without radii, this share of a body's first pericentre distance is a collision with its `primary`
or with the star. From 5 au it is the Sun's radius. Much nearer, the error of a step could bind
the two so tightly that the run crawls."""
_WIDEST_SATELLITE = Fraction(2, 3)
"""A moon's apocentre, in Hill radii. The farthest moons of Jupiter and Neptune reach about this."""
_STRIPPING_DISTANCE = 3
"""In Hill radii. Beyond it the star's tide is 27 times the planet's pull."""
FIRST, LATER = ("encounter", "ejection"), ("collision", "stripped")
IN_WORDS = {
    "encounter": (
        "two planets disturb each other within their mutual Hill radius, or a body with a primary "
        f"comes within {_DEEPEST_PLUNGE} of its first pericentre distance"
    ),
    "ejection": (
        f"a body leaves unbound, beyond {_EJECTION_DISTANCE} times the largest initial semi-major "
        "axis"
    ),
    "collision": (
        f"two bodies touch, or one without a radius falls to {_DEEPEST_PLUNGE} of its first "
        "pericentre distance"
    ),
    "stripped": (
        f"a moon is beyond {_STRIPPING_DISTANCE} Hill radii of its planet, or a body is flung, "
        f"still bound, beyond {_BOUND_LEEWAY * _EJECTION_DISTANCE} times the largest initial axis"
    ),
}


def _power(node: Node, numerator: int, denominator: int = 1) -> Node:
    return graph.power(node, const(Fraction(numerator, denominator)))


def _ratio(top: Node, bottom: Node) -> Node:
    return product(top, graph.reciprocal(bottom))


def _inverse_axis(r: list[Node], v: list[Node], mu: Node) -> Node:
    return difference(scaled(2, _power(dot(r, r), -1, 2)), _ratio(dot(v, v), mu))


class UsualEvents:
    def __init__(self, planets: Planets, kinds: Collection[str]) -> None:
        self.planets = planets
        self.kinds = kinds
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

    def _approaches(self, square_of: Callable[[int, int], Node]) -> Iterator[Node]:
        """`square_of` gives the square of a pair's least distance, or zero if it has none."""
        for pair in self.planets.attracting:
            if (square := square_of(*pair)) != ZERO:
                separation = self.planets.pair(*pair).separation
                yield less(dot(separation, separation), square)

    def _collision_square(self, i: int, j: int) -> Node:
        planets = self.planets
        bodies = (planets.orbits.bodies[body] for body in (i, j))
        touching = total(call("max", x["R"], ZERO) for x in bodies if "R" in x)
        is_watched = "encounter" in self.kinds and self._plunge_square(i, j) != ZERO
        if is_watched or i not in (0, planets.orbits.primaries[j]):
            return _power(touching, 2)
        position = planets.relative_motion(j)[0]
        pericentre, distance = planets.at_start(
            planets.further_names(j)["q"], _power(dot(position, position), 1, 2)
        )
        # A body that starts without angular momentum has no pericentre to compare with.
        falls = less(pericentre, scaled(Fraction(1, 10**20), distance))
        plunge = scaled(_DEEPEST_PLUNGE, call("where", falls, distance, pericentre))
        if touching != ZERO:
            plunge = call("where", less(ZERO, touching), touching, plunge)
        return _power(plunge, 2)

    def _may_be_moon(self, i: int, j: int) -> bool:
        """Elements about the star make a moon only by a freak."""
        orbits = self.planets.orbits
        has_state = any(orbits.bodies[body].keys() & CARTESIAN for body in (i, j))
        return bool(i) and (orbits.primaries[j] == i or (has_state and not orbits.primaries[j]))

    def _stripping_square(self, i: int, j: int) -> Node:
        """It follows the planet's distance from what that circles, and so holds on any orbit."""
        host = self.planets.orbits.primaries[i] or 0
        away = self.planets.pair(host, i).separation
        share = call("cbrt", _ratio(self._mass(i, j), scaled(3, self.masses[host])))
        return scaled(_STRIPPING_DISTANCE**2, product(_power(share, 2), dot(away, away)))

    def _stripping(self, i: int, j: int) -> Node:
        d = self.planets.pair(i, j).separation
        square = product(dot(d, d), self._is_satellite(i, j))
        limit = self._stripping_square(i, j)
        return graph.fold("both", [less(x, square) for x in (*self.planets.at_start(limit), limit)])

    def _binding(self, body: int) -> Node:
        planets = self.planets
        return _inverse_axis(planets.positions[body], planets.velocities[body], planets.mu[body])

    def _starts_bound(self, body: int) -> Node:
        """A body is as bound as its `primary`, however fast it circles that."""
        if (primary := self.planets.orbits.primaries[body]) is not None:
            own = self._is_satellite(primary, body)
            return product(own, self._starts_bound(primary)) if primary else own
        return self.planets.at_start(less(ZERO, self._binding(body)))[0]

    @cached_property
    def _ejection_square(self) -> Node:
        axes = [product(self._starts_bound(body), self._axis(body)) for body in self.bodies]
        return _power(scaled(_EJECTION_DISTANCE, graph.fold("max", axes)), 2)

    def _flung_out(self, far: Node) -> Node:
        """Scattering may leave a body just short of escape, on an orbit that outlasts any run.

        That body outweighs all others in a sum of squares, so one test serves them all.
        """
        planets = (body for body in self.bodies if not self.planets.orbits.primaries[body])
        squares = (product(self._starts_bound(x), self._radius_square(x)) for x in planets)
        return less(scaled(_BOUND_LEEWAY**2, far), total(squares))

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

    def _cases(self, kind: str) -> list[Node]:
        far = self._ejection_square
        match kind:
            case "encounter":
                return [
                    *(self._encounter(*pair) for pair in self.mutual),
                    *self._approaches(self._plunge_square),
                ]
            case "ejection":
                return [self._ejection(body, far) for body in self.bodies]
            case "collision":
                return list(self._approaches(self._collision_square))
        moons = (pair for pair in self.mutual if self._may_be_moon(*pair))
        return [*(self._stripping(*pair) for pair in moons), self._flung_out(far)]

    def conditions(self) -> dict[str, Node]:
        return {x: graph.fold("either", self._cases(x) or [less(ZERO, ZERO)]) for x in self.kinds}

    def _nearest_square(self, i: int, j: int) -> Node:
        squares = []
        if "encounter" in self.kinds:
            squares += [self._encounter_square(i, j) if i else ZERO, self._plunge_square(i, j)]
        if "collision" in self.kinds:
            squares.append(self._collision_square(i, j))
        return total(squares)

    def _farthest_square(self, i: int, j: int) -> Node:
        if not i:  # The test of an ejection begins at a tenth of its distance.
            return scaled(Fraction(1, 256), product(self._ejection_square, self._starts_bound(j)))
        if "stripped" not in self.kinds or not self._may_be_moon(i, j):
            return ZERO
        (square,) = self.planets.at_start(self._stripping_square(i, j))
        return scaled(Fraction(1, 4), product(square, self._is_satellite(i, j)))

    def limits(self) -> dict[str, list[Node]]:
        """For each attracting pair, the squared distances between which no event can begin.

        Zero stands for no limit.
        """
        pairs = self.planets.attracting
        return {
            "nearest_squares": [self._nearest_square(*pair) for pair in pairs],
            "farthest_squares": [self._farthest_square(*pair) for pair in pairs],
        }
