"""Reads the keys with which a section or a reset says when it happens."""

import math
from collections.abc import Collection
from typing import Any

from gpumap.errors import InputError, located, quoted
from gpumap.formula import angles, graph
from gpumap.formula.evaluate import evaluate_constant
from gpumap.formula.forcing import forcing_periods
from gpumap.formula.graph import Node
from gpumap.formula.parser import parse, parse_condition
from gpumap.formula.surfaces import Surface, Trigger, common_measure, without_wrapping
from gpumap.formula.system import System
from gpumap.settings import values
from gpumap.settings.declaration import FORMULA, Schema

TRIGGERS = ("at", "maxima", "minima", "every")
RESET_TRIGGERS = (*TRIGGERS, "when")
SCHEMAS: dict[str, Schema] = {
    **dict.fromkeys((*TRIGGERS, "where"), FORMULA.schema),
    "direction": {"enum": [1, -1, 0]},
}


def written_surface(table: dict[str, Any], triggers: Collection[str] = TRIGGERS) -> dict[str, Any]:
    """Return the surface's own keys, as a result stores them."""
    given = [key for key in triggers if key in table]
    if len(given) != 1:
        raise InputError(f'give exactly one of {", ".join(triggers)}, as in at = "x = 0"')
    written: dict[str, Any] = {}
    for key in (x for x in (*given, "where") if x in table):
        with located(key):
            written[key] = values.text(table[key])
    with located("direction"):
        if "at" in table:
            if (direction := values.number(table.get("direction", 1))) not in (1, -1, 0):
                raise InputError(f"must be 1, -1, or 0 for both, not {direction:g}")
            written["direction"] = int(direction)
        elif "direction" in table:
            raise InputError(f"only `at` has one, and not `{given[0]}`")
    return written


def sides_of(equation: str) -> tuple[str, str]:
    """A formula without an equals sign is set equal to zero."""
    left, equals, right = equation.replace("==", "=").partition("=")
    if set(left[-1:]) & set("<>!") or "=" in right:
        raise InputError(f'expected one equation such as "x = 0", not {quoted(equation)}')
    return left, right if equals else "0"


def common_period(periods: list[Node], system: System, longest: bool = False) -> Node | None:
    """The longest period that divides all of these, or with `longest` the shortest that they all
    divide. It is None if there is none, or if it would differ in kind from cell to cell."""
    first = periods[0]
    ratios = [graph.product(x, graph.reciprocal(first)) for x in periods[1:]]
    if None in (numbers := [values.steady_number(x, system) for x in ratios]):
        return None
    shares = [1.0, *(1 / x if longest and x else x or 0.0 for x in numbers)]
    if not (measure := common_measure(shares)):
        return None
    return graph.scaled(1 / measure if longest else measure, Node("abs", (first,)))


def _steady_period(period: Node, system: System) -> float | None:
    try:
        return values.steady_number(period, system)
    except InputError:  # It divides by a frequency of 0.
        return math.inf


def forcing_period(system: System) -> Node | None:
    """The period in t of the model's formulas, if they have one."""
    periods = forcing_periods(system) or []
    if len(periods) > 1:
        for name, (surface, _) in zip(system.reset_names, system.resets):
            if surface.trigger is Trigger.CLOCK and _steady_period(surface.formula, system) == 0:
                raise InputError(f"model.resets.{name}: every: must be above zero, not 0")
        periods = [x for x in periods if _steady_period(x, system) != math.inf]
    return common_period(periods, system, longest=True) if periods else None


def _varying(node: Node, example: str) -> Node:
    if not node.varies:
        raise InputError(f'must depend on the state or on t, as in "{example}"')
    return node


def _equation(text: str, direction: int, system: System) -> Surface:
    height = _varying(graph.difference(*(parse(x, system.names) for x in sides_of(text))), "x = 0")
    lengths = {system.state[index]: period for index, period in system.periods}
    plain, periods = without_wrapping(height, lengths)
    if not periods:
        return Surface(Trigger.ZERO, angles.as_observed(system, height), direction)
    if (period := common_period(periods, system)) is None:
        raise InputError("its angles have no common period")
    return Surface(Trigger.WHOLE_NUMBER, graph.product(plain, graph.reciprocal(period)), direction)


def _when(text: str, system: System) -> Surface:
    condition = _varying(parse_condition(text, system.names), "v >= 1")
    return Surface(Trigger.CONDITION, angles.as_observed(system, condition))


def _interval(text: str, system: System) -> Surface:
    interval = parse(text, system.names)
    if interval.varies:
        raise InputError("may depend on parameters only")
    if not interval.symbols:
        number = values.positive(evaluate_constant(interval))
        if system.is_map and not number.is_integer():
            raise InputError(f"a map needs a whole number of iterations, not {number:g}")
    return Surface(Trigger.CLOCK, interval)


def condition_of(written: dict[str, Any], system: System) -> Node:
    if "where" not in written:
        return graph.ONE
    with located("where"):
        return angles.as_observed(system, parse_condition(written["where"], system.names))


def surface_of(written: dict[str, Any], system: System) -> Surface:
    """`written` comes from `written_surface`."""
    key = next(x for x in RESET_TRIGGERS if x in written)
    with located(key):
        if key == "when":
            surface = _when(written[key], system)
        elif key == "at":
            surface = _equation(written[key], written["direction"], system)
        elif key == "every":
            surface = _interval(written[key], system)
        else:
            formula = angles.as_observed(system, _varying(parse(written[key], system.names), "x"))
            surface = Surface(Trigger.EXTREME, formula, -1 if key == "maxima" else 1)
    return surface._replace(condition=condition_of(written, system))
