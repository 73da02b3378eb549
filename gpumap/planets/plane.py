"""The invariable plane, which is at right angles to the bodies' whole angular momentum.

Longitudes add an angle in the reference plane to one in the orbit. Where the two planes are far
apart, a slight nodding of the orbits shifts that sum, and at a right angle it jumps.
"""

from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from gpumap.formula import definitions, graph
from gpumap.formula.evaluate import evaluate_arrays
from gpumap.formula.graph import Node, total
from gpumap.planets.jacobi import Planets, cross, dot
from gpumap.planets.osculating import orientation

STEEP_DEGREES = 30
"""At this tilt, an orbit that nods by one degree shifts its longitudes by a quarter of one."""
STEEP_SINE_SQUARE = Fraction(1, 4)
_FLAT_SINE_SQUARE = Fraction(1, 10**10)
"""An orbit this close to the invariable plane has no node, as rounding would pick that."""
_FORMULAS = {
    "size": "sqrt(Lx^2 + Ly^2 + Lz^2)",
    "lean": "sqrt(Lx^2 + Ly^2)",
    "applies": "lean^2 > least*size^2",
    "leans": "applies and lean > 0",
    "node_cos": "where(leans, -Ly/lean, 1)",
    "node_sin": "where(leans, Lx/lean, 0)",
    "tilt_cos": "where(applies, Lz/size, 1)",
    "tilt_sin": "where(applies, lean/size, 0)",
}
_OPERANDS = {x: graph.symbol("operand", i) for i, x in enumerate(["Lx", "Ly", "Lz", "least"])}


@cache
def _templates() -> list[Node]:
    found = definitions.define({(x, None): text for x, text in _FORMULAS.items()}, _OPERANDS)
    names = ("applies", "node_cos", "node_sin", "tilt_cos", "tilt_sin")
    return [node for name in names if isinstance(node := found[name], Node)]


def angular_momentum(planets: Planets) -> list[Node]:
    parts = (
        [
            graph.product(planets.reduced_mass(i, planets.masses[i]), x)
            for x in cross(planets.positions[i], planets.velocities[i])
        ]
        for i in range(1, planets.count)
    )
    return [total(components) for components in zip(*parts)]


class InvariablePlane(NamedTuple):
    """Its x axis is its ascending node on the reference plane, as in REBOUND."""

    planets: Planets
    applies: Node
    """1 or 0. Where it is 0, the axes are those of the reference plane."""
    axes: list[list[Node]]

    @classmethod
    def of(cls, planets: Planets, only_if_steep: bool) -> "InvariablePlane":
        least = graph.const(STEEP_SINE_SQUARE if only_if_steep else -1)
        operands = [*planets.at_start(*angular_momentum(planets)), least]
        applies, node_cos, node_sin, tilt_cos, tilt_sin = graph.substitute(
            _templates(), dict(zip(_OPERANDS.values(), operands))
        )
        node = [node_cos, node_sin, graph.ZERO]
        pole = [
            graph.product(tilt_sin, node_sin),
            graph.scaled(-1, graph.product(tilt_sin, node_cos)),
            tilt_cos,
        ]
        return cls(planets, applies, [node, cross(pole, node), pole])

    def angles(self, body: int) -> dict[str, Node]:
        """Return those of the body's osculating elements that depend on the plane."""
        r, v, mu = self.planets.relative_motion(body)
        r, v = ([dot(axis, vector) for axis in self.axes] for vector in (r, v))
        return orientation(r, v, mu, graph.scaled(_FLAT_SINE_SQUARE, self.applies))


@np.errstate(all="ignore")
def has_no_direction(planets: Planets, forces: list[Node], parameters: np.ndarray) -> bool:
    """Tell whether the user's forces turn with the system, as relativity's do. A flattened star or
    a disc gives the reference plane a meaning of its own."""
    if set(forces) == {graph.ZERO}:
        return True
    random = np.random.default_rng(0)
    rows = planets.orbits.states(parameters[:, None], 0.0).reshape(-1, 3)
    rows = rows + 0.1 * random.normal(size=rows.shape) * np.linalg.norm(rows, axis=1)[:, None]
    turn = np.linalg.qr(random.normal(size=(3, 3)))[0]
    turn *= np.linalg.det(turn)
    states = np.stack([rows.ravel(), (rows @ turn).ravel()], axis=1)
    # A force may be switched off by its parameter's own value, and on by the grid.
    others = np.where(parameters == 0, 0.1, parameters)
    inputs = {"state": states, "initial": states, "parameter": others, "time": [np.float64(1)]}
    plain, turned = evaluate_arrays(forces, inputs, 2).T.reshape(2, -1, 3)
    return bool((abs(plain @ turn - turned) <= 1e-9 * abs(plain).max()).all())
