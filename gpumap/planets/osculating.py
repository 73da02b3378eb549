"""A body's osculating elements, as formulas of its position and velocity about its primary.

The longitudes are measured in the equinoctial axes of the orbit's plane, which stay defined where
the inclination is zero. The mean longitude comes from the true one, and so stays defined on a
circle too. On a retrograde orbit longitudes count against the motion, as REBOUND's do.
"""

from functools import cache

from gpumap.formula import definitions, graph
from gpumap.formula.graph import Node

ANGLES_AND_TIMES = ("Omega", "omega", "pomega", "M", "l", "P", "q")
OF_PLANE = ("inc", "Omega", "omega", "pomega", "l")
"""The elements that depend on the plane to which they refer."""
_FORMULAS = {
    "r": "sqrt(x^2 + y^2 + z^2)",
    "radial": "x*vx + y*vy + z*vz",
    "excess": "(vx^2 + vy^2 + vz^2)/mu - 1/r",
    "inverse_a": "1/r - excess",
    "bound": "inverse_a > 0",
    "hx": "y*vz - z*vy",
    "hy": "z*vx - x*vz",
    "hz": "x*vy - y*vx",
    "h": "sqrt(hx^2 + hy^2 + hz^2)",
    "ex": "excess*x - radial*vx/mu",
    "ey": "excess*y - radial*vy/mu",
    "ez": "excess*z - radial*vz/mu",
    "e": "sqrt(ex^2 + ey^2 + ez^2)",
    "sense": "where(hz > -1e-12*h, 1, -1)",  # Rounding must not turn an edge-on orbit round.
    "lift": "1/(h*(h + abs(hz)))",
    "tilt(a, b, c)": "(hx*a + hy*b)*lift + sense*c/h",
    "longitude(a, b, c)": "atan2(b - hy*tilt(a, b, c), a - hx*tilt(a, b, c))",
    "inc": "atan2(sqrt(hx^2 + hy^2), hz)",
    "node": "atan2(hx, where(hx^2 + hy^2 > 0, -hy, 1))",
    "apse": "longitude(ex, ey, ez)",
    # These are e sin E and e cos E, or on a hyperbola e sinh H and e cosh H.
    "e_sin": "radial*sqrt(abs(inverse_a)/mu)",
    "e_cos": "r*excess",
    "open_M": "e_sin - asinh(e_sin/max(e, 1))",
    "centre": "2*atan(e_sin/(r*abs(inverse_a) + h*sqrt(abs(inverse_a)/mu))) + e_sin",
    "Omega": "mod(node, 2*pi)",
    "pomega": "mod(apse, 2*pi)",
    "omega": "mod(sense*(apse - node), 2*pi)",
    "M": "where(bound, mod(atan2(e_sin, e_cos) - e_sin, 2*pi), open_M)",
    "l": "mod(where(bound, longitude(x, y, z) - sense*centre, apse + sense*open_M), 2*pi)",
    "P": "2*pi/(inverse_a*sqrt(mu*abs(inverse_a)))",
    "q": "h^2/(mu*(1 + e))",
}
"""`centre` is the equation of the centre, f - M."""
_NODE_UNLESS_FLAT = {
    "is_tilted": "hx^2 + hy^2 > flat*h^2",
    "node": "atan2(where(is_tilted, hx, 0), where(is_tilted, -hy, 1))",
}
_OPERANDS = {
    name: graph.symbol("operand", i)
    for i, name in enumerate(["x", "y", "z", "vx", "vy", "vz", "mu", "flat"])
}


@cache
def _templates(names: tuple[str, ...]) -> list[Node]:
    formulas = _FORMULAS | (_NODE_UNLESS_FLAT if names == OF_PLANE else {})
    texts = {definitions.head_of(head, str.strip): text for head, text in formulas.items()}
    found = definitions.define(texts, _OPERANDS)
    return [node for name in names if isinstance(node := found[name], Node)]


def _elements(names: tuple[str, ...], operands: list[Node]) -> dict[str, Node]:
    replacements = dict(zip(_OPERANDS.values(), operands))
    return dict(zip(names, graph.substitute(_templates(names), replacements)))


def angles_and_times(position: list[Node], velocity: list[Node], mu: Node) -> dict[str, Node]:
    """Angles lie in [0, 2 pi), but for the mean anomaly of a hyperbola, whose period is
    negative."""
    return _elements(ANGLES_AND_TIMES, [*position, *velocity, mu])


def orientation(
    position: list[Node], velocity: list[Node], mu: Node, flat: Node
) -> dict[str, Node]:
    """Return the elements OF_PLANE. The node counts as 0 where sin(inc)^2 is at most `flat`."""
    return _elements(OF_PLANE, [*position, *velocity, mu, flat])
