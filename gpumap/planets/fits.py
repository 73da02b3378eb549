"""Turns what fits of transits and of radial velocities publish into masses and plain elements."""

import math
from fractions import Fraction

from gpumap.errors import InputError
from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.functions import FUNCTIONS, call
from gpumap.formula.graph import ONE, ZERO, Node, const, difference, product, reciprocal, total

_NEWTON_STEPS = 6
"""These reach rounding for any ratio of the masses."""


def _power(node: Node, numerator: int, denominator: int) -> Node:
    return graph.power(node, const(Fraction(numerator, denominator)))


def _solved_mass(factor: Node, terms: list[tuple[Node, Fraction]]) -> Node:
    """Solve m = factor * the product of (mass + m)^exponent over the terms.

    Newton's method runs on the logarithm of m/factor, in which the equation is nearly linear, and
    which stays finite where the factor is 0.
    """

    def right_side(m: Node) -> Node:
        found = ONE
        for mass, exponent in terms:
            found = product(found, graph.power(total([mass, m]), const(exponent)))
        return found

    ratio = right_side(ZERO)
    for _ in range(_NEWTON_STEPS):
        m = product(factor, ratio)
        shares = [(-x, product(m, reciprocal(total([mass, m])))) for mass, x in terms]
        slope = graph.combine([(1, ONE), *shares])
        gap = call("log", product(right_side(m), reciprocal(ratio)))
        ratio = product(ratio, call("exp", product(gap, reciprocal(slope))))
    return product(factor, ratio)


def _mass_from_velocity(
    body: dict[str, Node], speed: Node, gravity: Node, star: Node, inner: Node
) -> Node:
    """`speed` is K/sin(inc) = (2 pi G/P)^(1/3) m / ((star + m)^(2/3) sqrt(1 - e^2))."""
    e = body.get("e", ZERO)
    speed = product(speed, _power(difference(ONE, product(e, e)), 1, 2))
    terms = [(star, Fraction(2, 3))]
    if "P" in body:
        rate = product(graph.scaled(2, graph.PI), product(gravity, reciprocal(body["P"])))
        return _solved_mass(product(speed, _power(rate, -1, 3)), terms)
    # Here the period depends on the mass too: P^2 = 4 pi^2 a^3 / (G (inner + m)).
    a = body["a"] if "a" in body else product(body["q"], reciprocal(difference(ONE, e)))
    factor = product(speed, _power(product(a, reciprocal(gravity)), 1, 2))
    return _solved_mass(factor, [*terms, (inner, Fraction(-1, 6))])


def as_plain_elements(
    given: dict[str, Node], gravity: Node, star: Node, inner: Node
) -> dict[str, Node]:
    """Add `m`, `e` and `omega` where other keys stand for them. Angles are radians.

    `inner` is the mass about which the body's elements are given.
    """
    body = dict(given)
    if body.keys() & {"ecosw", "esinw"}:
        cosine, sine = body.get("ecosw", ZERO), body.get("esinw", ZERO)
        body["e"] = FUNCTIONS["hypot"].build(cosine, sine)
        body["omega"] = call("atan2", sine, cosine)
    if not (key := next((x for x in ("msini", "K") if x in body), None)):
        return {"m": ZERO} | body
    mass = body[key]
    if "inc" in body and mass != ZERO:
        # The sine of a rounded pi is 1e-16, where the mass should have no value.
        sine = call("abs", call("sin", body["inc"]))
        mass = product(mass, reciprocal(product(sine, graph.less(const(1e-12), sine))))
    if key == "K" and mass != ZERO:
        mass = _mass_from_velocity(body, mass, gravity, star, inner)
    if not mass.symbols:
        if not math.isfinite(number := evaluate_constant(mass)):
            raise InputError(f"{key} gives no mass; it needs a bound orbit with sin(inc) > 0")
        mass = const(number)
    return body | {"m": mass}
