"""Lets `unwrapped` follow an angle through the functions that wrap it: `mod` and `atan2`.

A variable's turns are counted where the record wraps it. So a map's own `mod` is taken off, and
left to the record. An angle that is a formula has three slots among the record's `turns`. Two have
its turns and its value as of the step's start. Within the step it takes the branch nearest to that.
The third brings the arguments of an atan2 to unit size, so that their squares stay in range.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gpumap.formula import graph
from gpumap.formula.evaluate import evaluate_arrays, evaluate_constant
from gpumap.formula.functions import call
from gpumap.formula.graph import Node
from gpumap.formula.narrow_features import DIP, TURN, NarrowFeature
from gpumap.formula.surfaces import Trigger, linear_terms
from gpumap.formula.switches import cuts_that_matter
from gpumap.formula.system import System

_HALF = graph.const(Fraction(1, 2))
_FULL_TURN = graph.scaled(2, graph.PI)
_NEARLY_ONE = Fraction(1023, 1024)
"""A start at the very end of the range, such as pi, must not round to another turn."""
_PROBES = 256
_JUMPS = ("atan2", "mod", "floor", "less")


class Winding(NamedTuple):
    """An angle that is a formula."""

    slots: list[Node]
    """What its slots should hold at the present state."""
    features: list[NarrowFeature]
    """They keep a step from turning it by much more than a radian."""


def _roots(system: System) -> list[Node]:
    """All formulas in which `unwrapped` may stand."""
    surfaces = [x.surface for x in system.resets] + ([system.section] if system.section else [])
    return [
        *system.events,
        *system.extras,
        *system.followed,
        *(node for x in surfaces for node in (x.formula, x.condition)),
        *(node for x in system.resets for node in x.state),
    ]


def unwrapped_arguments(system: System) -> list[Node]:
    return [x.args[0] for x in graph.ordered(_roots(system)) if x.op == "unwrapped"]


def _is_wrapper(node: Node) -> bool:
    return node.varies and node.op in ("atan2", "mod")


def _is_plain_mod(node: Node) -> bool:
    return node.op == "mod" and node.varies and not node.args[1].varies


def _has_no_jumps(node: Node) -> bool:
    return not any(x.op in _JUMPS and x.varies for x in graph.ordered([node]))


def _outer_wrappers(argument: Node) -> list[Node]:
    """Return the calls of mod and atan2 that stand within no other, and whose jumps show."""
    shown = cuts_that_matter([argument])
    nodes = graph.ordered([argument], _is_wrapper)
    return [x for x in nodes if _is_wrapper(x) and (x.op == "mod" or x in shown)]


class Windings:
    """Writes out the arguments of `unwrapped`, and numbers the slots that this needs."""

    def __init__(self, system: System) -> None:
        self._first_slot = len(system.periods)
        self._continuous: dict[Node, Node] = {}
        self.followed: list[Winding] = []
        for argument in unwrapped_arguments(system) if system.counts_all_turns else ():
            for node in (x for x in _outer_wrappers(argument) if x not in self._continuous):
                is_plain = node.op == "mod" and _has_no_jumps(node.args[0])
                self._continuous[node] = node.args[0] if is_plain else self._follow(node)

    def _follow(self, node: Node) -> Node:
        """The value counts from the middle of the function's range. So slots of 0 give the angle
        as it is written."""
        first = self._first_slot + 3 * len(self.followed)
        earlier_turns, earlier, scale = (graph.symbol("turns", first + i) for i in range(3))
        period = _FULL_TURN if node.op == "atan2" else node.args[1]
        middle = graph.ZERO if node.op == "atan2" else graph.product(_HALF, period)
        present = graph.difference(node, middle)
        gap = graph.product(graph.difference(earlier, present), graph.reciprocal(period))
        nearest = call("floor", graph.total([graph.scaled(_NEARLY_ONE, gap), _HALF]))
        turns = graph.total([earlier_turns, nearest])
        angles = [node] if node.op == "atan2" else _linear_angles(node.args[0])
        size = graph.total(call("abs", x) for own in angles for x in own.args)
        scaled = {x: call("atan2", *(graph.product(scale, y) for y in x.args)) for x in angles}
        (phase,) = graph.substitute([node], scaled)
        phase = graph.product(graph.product(_FULL_TURN, graph.reciprocal(period)), phase)
        features = [NarrowFeature(TURN, graph.scaled(2, phase))]
        for own in scaled.values():
            features.append(NarrowFeature(DIP, graph.total(graph.product(x, x) for x in own.args)))
        new_scale = graph.reciprocal(size) if angles else graph.ONE
        self.followed.append(Winding([turns, present, new_scale], features))
        return call("continuous", graph.total([node, graph.product(turns, period)]))

    def continuous(self, argument: Node) -> Node:
        return graph.substitute([argument], self._continuous)[0]


def _linear_angles(node: Node) -> list[Node]:
    return [term for _, term in linear_terms(node) if term.op == "atan2"]


def _is_multiple(length: Node, period: Node) -> bool:
    (scale, bare), (own_scale, own_bare) = graph.split_scale(length), graph.split_scale(period)
    if bare == own_bare:
        return (scale / own_scale).denominator == 1
    if length.symbols or period.symbols:
        return False
    ratio = evaluate_constant(length) / evaluate_constant(period)
    return abs(ratio - round(ratio)) < 1e-14 * abs(ratio)


def _wrapping_terms(formula: Node) -> Iterator[tuple[Node, Node, Node]]:
    """Yield each term that may take whole turns off, the size of a turn, and what is left of the
    term without that."""
    for weight, term in linear_terms(formula):
        if _is_plain_mod(term):
            yield term, graph.scaled(weight, term.args[1]), term.args[0]
        elif term.op == "floor" and term.varies:
            yield term, graph.const(weight), graph.ZERO
        elif term.op == "mul":
            for stair, size in (term.args, term.args[::-1]):
                if stair.op == "floor" and stair.varies and not size.varies:
                    yield term, graph.scaled(weight, size), graph.ZERO


def lifted(formula: Node, angle: Node, period: Node) -> Node:
    """Return a new value of the angle without the mod or floor with which the user wraps it.

    A term that wraps another quantity stays, such as the new momentum of the standard map.
    """
    terms = [x for x in linear_terms(formula) if x[1].varies]
    left = {}
    for term, size, rest in _wrapping_terms(formula):
        is_own = len(terms) == 1 or term.op != "mod" or angle in (x for _, x in linear_terms(rest))
        if is_own and _is_multiple(size, period):
            left[term] = rest
    if not left:
        return formula
    return graph.combine((weight, left.get(term, term)) for weight, term in linear_terms(formula))


def _implied_periods(system: System) -> dict[int, Node]:
    """A map's variable whose formula is a mod has that period, if `unwrapped` asks for it."""
    wanted = {symbol for x in unwrapped_arguments(system) for symbol in x.symbols}
    periods = {}
    for index, formula in enumerate(system.formulas if system.is_map else ()):
        if ("state", index) in wanted and _is_plain_mod(formula):
            periods[index] = formula.args[1]
    return periods


def with_lifts(system: System) -> System:
    """Return the system in which only the record wraps the angles, if anything counts turns."""
    has_counting_section = system.section and system.section.trigger is Trigger.WHOLE_NUMBER
    if not system.counts_all_turns or not (unwrapped_arguments(system) or has_counting_section):
        return system
    periods = dict(system.periods)
    periods |= {x: y for x, y in _implied_periods(system).items() if x not in periods}

    def lift(values: tuple[Node, ...]) -> tuple[Node, ...]:
        return tuple(
            lifted(x, system.state[i], periods[i]) if i in periods else x
            for i, x in enumerate(values)
        )

    return replace(
        system,
        periods=tuple(periods.items()),
        formulas=lift(system.formulas) if system.is_map else system.formulas,
        resets=tuple(x._replace(state=lift(x.state)) for x in system.resets),
    )


def _hides_turns(node: Node) -> bool:
    if node.op == "atan":
        below = graph.ordered(node.args)
        return any(x.varies and (x.op == "tan" or (x.op == "power" and x.value < 0)) for x in below)
    return node.varies and node.op in ("floor", "acos", "asin")


def _wraps_itself(system: System, index: int) -> bool:
    """Whether a map's formula has jumps and stays within one turn, at scattered states."""
    formula = system.formulas[index]
    periods = dict(system.periods)
    if _has_no_jumps(formula) or index not in periods:
        return not _has_no_jumps(formula)
    random = np.random.default_rng(0)
    state = random.uniform(-1, 1, (system.size, _PROBES))
    inputs = {"state": state, "parameter": list(system.parameters.values()), "time": [0.0]}
    inputs["row"] = system.some_rows(_PROBES)
    for place, period in periods.items():
        state[place] = evaluate_arrays([period], inputs, 1)[0] * random.uniform(0, 1, _PROBES)
    image, length = evaluate_arrays([formula, periods[index]], inputs, _PROBES)
    turns = image / length
    return bool(((turns >= 0) & (turns <= 1)).all() or (abs(turns) <= 0.5).all())


def _wrapped_increments(system: System, index: int) -> Iterator[int]:
    """Yield the other variables that a map adds to this one after they were wrapped."""
    terms = {term for _, term in linear_terms(system.formulas[index])}
    for other, formula in enumerate(system.formulas):
        variable = system.state[other]
        is_wrapped = other in dict(system.periods) or _is_plain_mod(formula)
        adds_new_value = any(_is_plain_mod(x) and formula in (x, x.args[0]) for x in terms)
        is_added = adds_new_value or (is_wrapped and variable in terms)
        if other != index and formula != variable and is_added:
            yield other


def lost_turns(system: System) -> Iterator[str]:
    """Say where `unwrapped` may not see an angle's turns."""
    system = with_lifts(system)
    arguments = unwrapped_arguments(system)
    for op in dict.fromkeys(x.op for x in graph.ordered(arguments, _is_wrapper) if _hides_turns(x)):
        yield f"unwrapped does not follow an angle through {op}; write it with atan2 or mod"
    used = {symbol for argument in arguments for symbol in argument.symbols}
    for index, name in enumerate(system.variables if system.is_map else ()):
        if ("state", index) in used and _wraps_itself(system, index):
            yield (
                f"unwrapped({name}) misses any turns that the map's own formula takes off; leave "
                "the wrapping to model.periods"
            )
        elif ("state", index) in used and index in dict(system.periods):
            for other in (system.variables[x] for x in _wrapped_increments(system, index)):
                yield (
                    f"unwrapped({name}) adds up {other} as it is wrapped; for the motion on the "
                    f"plane, give {other} no period and no mod"
                )
