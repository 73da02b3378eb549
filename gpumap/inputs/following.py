"""The key `follow` of [run]: the bodies whose deviations the indicators follow."""

from collections.abc import Sequence
from typing import Any

from gpumap import catalogue
from gpumap.errors import InputError, quoted, suggestion
from gpumap.formula import graph
from gpumap.formula.input_traits import input_traits
from gpumap.numerics.deviations import Followed
from gpumap.observers.indicators.base import Indicator
from gpumap.settings import values
from gpumap.settings.choice import Choice
from gpumap.settings.declaration import Reading

ALL = "all"


def _massless(reading: Reading) -> list[str]:
    """Return the bodies that have no mass in any cell."""
    system = reading.system
    held = reading.held_values()
    numbers = {system.symbols[x]: graph.const(held[x]) for x in system.parameters if x in held}
    return [
        name
        for name, body in input_traits(system).bodies.items()
        if values.steady_number(graph.substitute([body.mass], numbers)[0], system) == 0
    ]


def _followed(names: Sequence[str], reading: Reading) -> Followed:
    """A body with a mass passes its deviation on to all the others. Only those with a mass pass it
    back, so the massless ones can be left out."""
    bodies = input_traits(reading.system).bodies
    massless = _massless(reading)
    has_mass = any(name not in massless for name in names)
    reached = [x for x in bodies if x in names or (has_mass and x not in massless)]
    first, kept = (
        tuple(sorted(i for name in own for i in bodies[name].components))
        for own in (names, reached)
    )
    return Followed(tuple(x for x in bodies if x in names), first, kept)


def read_follow(value: Any, reading: Reading) -> Followed | None:
    bodies = input_traits(reading.system).bodies
    if isinstance(value, str) and value.strip() == ALL:
        everything = tuple(range(reading.system.size))
        return Followed((), everything, everything) if bodies else None
    if not bodies:
        raise InputError("it takes a model of bodies")
    names = value.replace(",", " ").split() if isinstance(value, str) else values.listed(value)
    for name in map(values.text, names):
        if name not in bodies:
            raise InputError(f"{quoted(name)} is no planet; {suggestion(name, [*bodies, ALL])}")
    if not names:
        raise InputError(f'name a body, or say "{ALL}"')
    if isinstance(reading.found["deviations"], list):
        raise InputError("a matrix of run.deviations has all the bodies' components; remove one")
    return _followed(names, reading)


def stored_follow(followed: Followed) -> str | list[str]:
    return list(followed.names) or ALL


def within(indicators: Sequence[Indicator], followed: Followed | None) -> tuple[Indicator, ...]:
    """Return the same indicators, for as many dimensions as the vectors have."""
    if followed is None:
        return tuple(indicators)
    fitting = catalogue.indicators_of_size(size := len(followed.kept))
    for name in (x.name for x in indicators if x.vectors and x.name not in fitting):
        raise InputError(f"{name} needs more than the {size} dimensions that run.follow leaves")
    return tuple(fitting[x.name] if x.vectors else x for x in indicators)


def _obstacle(indicators: Sequence[Indicator], size: int, reading: Reading) -> str | None:
    fitting = catalogue.indicators_of_size(size)
    for indicator in (x for x in indicators if x.vectors):
        if indicator.name not in fitting:
            return f"{indicator.name} needs more than {size} dimensions"
        if indicator.width(reading.system.size) != fitting[indicator.name].width(size):
            return f"{indicator.name} has a value for each component"
    return "run.deviations has a matrix" if isinstance(reading.found["deviations"], list) else None


def default_follow(indicators: Sequence[Indicator], reading: Reading) -> Choice | str:
    massless = _massless(reading)
    if not 0 < len(massless) < len(input_traits(reading.system).bodies):
        return ALL
    if not any(x.vectors for x in indicators):
        return ALL
    names = ", ".join(massless)
    if obstacle := _obstacle(indicators, len(_followed(massless, reading).kept), reading):
        reading.warnings.append(
            f"the indicators follow all bodies, as {obstacle}, so any chaos among the others shows "
            f"as that of the massless {names}; set run.follow, to say which you mean"
        )
        return Choice("follow", ALL, f"The massless bodies alone would not do, as {obstacle}.")
    reason = "These have no mass. With all bodies, they would show any chaos of the others."
    return Choice("follow", massless, reason)
