"""Finds the rotating frame in a Hamiltonian, and turns states with it.

    H = T(p) - Omega (x py - y px) + V(q, t)

If T is isotropic in the plane of x and y, its drift and the rotation commute. A splitting method
then takes both exactly, as one stage. A uniform magnetic field in the symmetric gauge has this
form too.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.calculus import hessian
from gpumap.formula.graph import Node
from gpumap.formula.system import System
from gpumap.numerics.orbit import TracedOrbit
from gpumap.trace.lanes import Lanes, lanes
from gpumap.trace.vector_math import sin_cos


class Plane(NamedTuple):
    """The places of x and y among the coordinates."""

    x: int
    y: int


class Turn(NamedTuple):
    """A rotation as three shears. These are symplectic however their factors are rounded, so that
    no rounding makes the energy drift."""

    outer: Lanes
    inner: Lanes

    @classmethod
    def by(cls, angle: Lanes) -> "Turn":
        """The flow of x' = y and y' = -x, for this angle."""
        sine, cosine = sin_cos(angle)
        return cls(sine / (1.0 + cosine), -sine)

    def shears(self, plane: Plane, size: int) -> list[tuple[int, Lanes, int]]:
        """Return each as the component that moves, and the factor and component that move it."""
        x, y = plane
        px, py = (i + size // 2 for i in plane)
        outer, inner = self
        of_coordinates = [(x, outer, y), (y, inner, x), (x, outer, y)]
        return [*of_coordinates, (py, -outer, px), (px, -inner, py), (py, -outer, px)]


def _is_fixed(node: Node) -> bool:
    return not node.uses("state", "time")


@lru_cache(maxsize=16)
def rotating_plane(system: System) -> Plane | None:
    """Return the plane in which the frame of this Hamiltonian rotates, if it has the form above."""
    if not system.is_hamiltonian:
        return None
    half = system.size // 2
    velocities = system.right_sides[:half]
    rows = hessian(system.generating_function, system.state)[half:]
    mixed = [(i, j) for i, j in product(range(half), repeat=2) if rows[i][j] != graph.ZERO]
    if len(mixed) != 2 or mixed[0] != mixed[1][::-1] or any(x.uses("time") for x in velocities):
        return None
    x, y = plane = Plane(*mixed[0])
    masses = [row[half:] for row in rows]
    others = (masses[i][j] for i in plane for j in range(half) if j != i)
    at_origin = graph.substitute(
        [velocities[i] for i in plane], dict.fromkeys(system.state, graph.ZERO)
    )
    fits = (
        _is_fixed(rows[x][y])
        and graph.total([rows[x][y], rows[y][x]]) == graph.ZERO
        and _is_fixed(masses[x][x])
        and masses[x][x] == masses[y][y]
        and all(node == graph.ZERO for node in (*others, *at_origin))
    )
    return plane if fits else None


def angular_speed(orbit: TracedOrbit, plane: Plane) -> Lanes:
    """Omega is the element of the Jacobian that tells how x' depends on y."""
    equations = orbit.equations
    _, factor, entry = next(x for x in equations.jacobian[plane.x] if x.column == plane.y)
    if entry is None:
        return lanes(float(factor))
    return orbit.evaluate([equations.entries[entry]], orbit.record.state.read())[0] * float(factor)
