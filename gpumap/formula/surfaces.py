"""Surfaces, which say when something happens along an orbit, and the resets that happen there."""

import math
from collections.abc import Callable, Iterator
from enum import Enum
from fractions import Fraction
from typing import NamedTuple

from gpumap.formula import graph
from gpumap.formula.graph import Node


class Trigger(Enum):
    ZERO = "zero"
    """The formula passes zero."""
    WHOLE_NUMBER = "whole number"
    """The formula passes any whole number. It counts the turns of an angle."""
    EXTREME = "extreme"
    """The formula's rate of change passes zero."""
    CLOCK = "clock"
    """The time since the start is a multiple of the formula, which is constant."""
    CONDITION = "condition"
    """The formula, which is 0 or 1, comes to hold."""
    RESET = "reset"
    """A reset has just happened. The formula is its number."""


class Surface(NamedTuple):
    trigger: Trigger
    formula: Node
    direction: int = 0
    """1 for a rising passage, -1 for a falling one, and 0 for both."""
    condition: Node = graph.ONE

    def rewritten(self, new: Callable[[Node], Node]) -> "Surface":
        return self._replace(formula=new(self.formula), condition=new(self.condition))


class Reset(NamedTuple):
    surface: Surface
    state: tuple[Node, ...]
    """The whole state after the reset, in terms of that before."""


def common_measure(numbers: list[float]) -> Fraction | None:
    """The largest share of the first number that divides them all, if they have one."""
    if not all(math.isfinite(x) and x for x in numbers):
        return None
    ratios = [abs(x / numbers[0]) for x in numbers]
    shares = [Fraction(ratio).limit_denominator(64) for ratio in ratios]
    if any(abs(share - ratio) > 1e-12 * ratio for share, ratio in zip(shares, ratios)):
        return None
    whole = math.lcm(*(share.denominator for share in shares))
    return Fraction(math.gcd(*(int(share * whole) for share in shares)), whole)


def linear_terms(node: Node) -> Iterator[tuple[Fraction, Node]]:
    if node.op != "sum":
        yield Fraction(1), node
        return
    yield node.value[0], graph.ONE
    for weight, arg in zip(node.value[1], node.args):
        yield from ((weight * inner, term) for inner, term in linear_terms(arg))


def without_wrapping(height: Node, periods: dict[Node, Node]) -> tuple[Node, list[Node]]:
    """Return a sum without the `mod` around its terms, and the periods that its angles give it."""
    terms, found = [], []
    for weight, term in linear_terms(height):
        if term.op == "mod" and term.varies and not term.args[1].varies:
            found.append(graph.scaled(weight, term.args[1]))
            term, inner = without_wrapping(term.args[0], periods)
            found += [graph.scaled(weight, x) for x in inner]
        elif term in periods:
            found.append(graph.scaled(weight, periods[term]))
        terms.append((weight, term))
    return graph.combine(terms), found
