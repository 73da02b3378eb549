"""Rounds off the mild cusps of a flow, so that deviation vectors can pass them.

A force b^p with b = abs(x) and 0 < p < 1 is continuous, but its derivative has a pole that no step
resolves. The pole's integral is finite, and is all that matters to an orbit that crosses it. So
within the band that the orbit crosses in an instant, the force becomes a parabola in b. That has
the same value and slope at the band's edge B, and so keeps the integral. With s = 1 - b/B,

    b^p -> B^p (1 - s) (1 + (1 - p) s),    b^(p - 1) -> B^(p - 1) (1 + 2 (1 - p)/p s).

The instant is a symbol. Kernels give it a tiny share of dt, and snapshots 0, which is no band.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from gpumap.formula import graph
from gpumap.formula.calculus import rates
from gpumap.formula.functions import call, sign
from gpumap.formula.graph import ONE, ZERO, Node, const, difference, less, product, total
from gpumap.formula.narrow_features import TURN, NarrowFeature
from gpumap.formula.system import System

INSTANT = graph.symbol("instant")
_NEXT_TO_NOTHING = const(Fraction(1, 10**36))
"""It keeps a divisor from zero, also in single precision."""
_PHASE_PER_E_FOLD = 12
"""A step then changes the distance from the cusp by a sixth at most. A fixed step has no error
estimate that would shorten it."""


def _exponent(node: Node) -> Node | None:
    """Return the exponent of a power that may have a cusp."""
    exponent = const(node.value) if node.op == "power" else None
    if node.op == "pow" and not node.args[1].varies:
        exponent = node.args[1]
    if exponent is None or (exponent.op == "const" and exponent.value.denominator == 1):
        return None
    return exponent if _can_touch_zero(node.args[0]) else None


def _can_touch_zero(base: Node) -> bool:
    """Whether a corner may bring it down to zero with a slope, and up again."""
    terms = graph.ordered([base], lambda node: node.op not in ("sum", "mul"))
    has_corner = any(x.varies and x.op in ("abs", "max", "min") for x in terms)
    is_lifted = base.op == "sum" and min(base.value[0], *base.value[1]) > 0
    return has_corner and not (is_lifted and all(x.op == "abs" for x in base.args))


def with_cusps_marked(system: System) -> System:
    """Return the system whose cusps are to be rounded off, if it has any."""
    if system.kind not in ("flow", "hamiltonian", "lagrangian"):
        return system
    new: dict[Node, Node] = {}
    for node in graph.ordered(system.formulas):
        new[node] = graph.rebuild(node, [new[x] for x in node.args])
        if node.op == "cbrt" and node.varies:
            (inner,) = new[node].args
            new[node] = product(sign(inner), graph.power(call("abs", inner), const(Fraction(1, 3))))
    formulas = tuple(new[x] for x in system.formulas)
    lowest = 1 if system.is_mechanical else 0  # The force is the derivative.
    exponents = filter(None, map(_exponent, graph.ordered(formulas)))
    if any(x.op != "const" or 0 < x.value - lowest < 1 for x in exponents):
        return replace(system, formulas=formulas, rounds_cusps=True)
    return system


def _band(base: Node, right_sides: Sequence[Node]) -> Node:
    """max(u, 0) stays at zero on one side. The band there reaches as far as u has gone."""
    scale, bare = graph.split_scale(base)
    is_one_sided = bare.op in ("max", "min") and ZERO in bare.args
    inner = graph.scaled(scale, total(bare.args)) if is_one_sided else base
    motion = {graph.symbol("rate", i): x for i, x in enumerate([*right_sides, ONE])}
    (speed,) = graph.substitute(rates([inner], len(right_sides)), motion)
    band = product(INSTANT, call("abs", speed))
    return call("max", band, graph.scaled(-1, inner)) if is_one_sided else band


def _rounded_off(base: Node, exponent: Node, band: Node) -> Node:
    is_pole = product(less(const(-1), exponent), less(exponent, ZERO))
    is_root = product(less(ZERO, exponent), less(exponent, ONE))
    edge = call("max", product(total([is_pole, is_root]), band), base)
    depth = product(difference(edge, base), graph.reciprocal(call("max", edge, _NEXT_TO_NOTHING)))
    of_root = difference(graph.scaled(-1, exponent), product(difference(ONE, exponent), depth))
    above_pole = call("max", total([ONE, exponent]), _NEXT_TO_NOTHING)
    of_pole = product(graph.scaled(-2, exponent), graph.reciprocal(above_pole))
    slope = total([product(is_root, of_root), product(is_pole, of_pole)])
    return product(graph.power(edge, exponent), total([ONE, product(slope, depth)]))


def rounded_off(
    motion: Sequence[Node], size: int, narrow: Sequence[NarrowFeature]
) -> tuple[list[Node], list[NarrowFeature]]:
    """`motion` has the right sides and then their Jacobian, with their jumps frozen. Returns the
    same without cusps, and the `narrow` features with those that make steps close in on each."""
    new: dict[Node, Node] = {}
    features = dict.fromkeys(narrow)
    for node in graph.ordered(motion):
        exponent = _exponent(node)
        if exponent and (exponent.op != "const" or abs(exponent.value) < 1):
            base = node.args[0]
            band = _band(base, motion[:size])
            new[node] = _rounded_off(base, exponent, band)
            # To watch the base itself would hold steps at the cusp below the state's rounding.
            own = base, graph.split_scale(base)[1]
            features = dict.fromkeys(x for x in features if x.node not in own)
            distance = call("log", total([base, band]))
            features[NarrowFeature(TURN, graph.scaled(_PHASE_PER_E_FOLD, distance))] = None
    return graph.substitute(motion, new), list(features)
