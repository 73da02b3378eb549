"""What frequency analysis and Birkhoff averages look at, unless the user says."""

from dataclasses import replace
from typing import Any

from gpumap.errors import InputError, located
from gpumap.formula import angles, graph
from gpumap.formula.calculus import Budget
from gpumap.formula.parser import Names, parse
from gpumap.formula.system import System
from gpumap.inputs import values

_MAX_SIGNALS = 64


def observed(value: Any, system: System, budget: Budget, names: Names | None = None) -> str:
    """A formula that the kernel evaluates along the orbit."""
    angles.as_observed(
        system, budget.spend(parse(text := values.text(value), names or system.names))
    )
    return text


def signal_names(system: System) -> Names:
    """A signal may also use each body's position in the plane of its initial orbit."""
    found: dict[str, graph.Node] = {}
    for body, name in enumerate(system.planets.orbits.names[1:] if system.planets else (), 1):
        assert system.planets is not None
        found |= dict(zip((f"xo_{name}", f"yo_{name}"), system.planets.in_initial_plane(body)))
    return {**found, **system.names}


def read_signals(value: Any, system: System, budget: Budget) -> list[list[str]]:
    signals, names = [], signal_names(system)
    for number, item in enumerate([value] if isinstance(value, str) else values.listed(value), 1):
        with located(f"signal {number}"):
            parts = [item] if isinstance(item, str) else values.listed(item)
            if len(parts) not in (1, 2):
                raise InputError(
                    'give its real part and perhaps its imaginary part, as in ["x", "-px"]'
                )
            signals.append([observed(part, system, budget, names) for part in parts])
    if not 1 <= len(signals) <= _MAX_SIGNALS:
        raise InputError(f"give 1 to {_MAX_SIGNALS} signals")
    return signals


def _periods(system: System) -> dict[str, str]:
    return dict(system.document.get("periods", {}))


def _conjugate_pairs(system: System) -> list[tuple[str, str]]:
    names, half = system.variables, system.size // 2
    if system.is_mechanical or system.size == 2:
        return list(zip(names[:half], names[half:]))
    pairs = [
        (x, p) for x in names for p in names if p in (f"p{x}", f"p_{x}", f"v{x}", f"v_{x}", f"{x}p")
    ]
    if 2 * len(pairs) != system.size:
        raise InputError(f'say what to analyse, as in signals = [["{names[0]}"]]')
    return pairs


def usual_signals(system: System) -> tuple[list[list[str]], list[float] | None]:
    """The signals, and the balance that makes them independent of the units.

    A wrapped angle jumps, so its sine stands in for it. Its momentum then counts half, so that no
    line of a perturbation, which is all that an action shows, outweighs the angle's own.
    """
    if system.planets:
        return [[f"xo_{name}", f"yo_{name}"] for name in system.planets.orbits.names[1:]], None
    if system.size == 1:
        return [[usual_observable(system)]], None
    smooth = {x: f"({p})/(2*pi)*sin(2*pi*{x}/({p}))" for x, p in _periods(system).items()}
    pairs = _conjugate_pairs(system)
    signals = [[smooth.get(q, q), "-" + smooth.get(p, p)] for q, p in pairs]
    return signals, [0.5 if q in smooth and p not in smooth else 1.0 for q, p in pairs]


def usual_observable(system: System) -> str:
    """The sum of the coordinates, with the cosine of each angle."""
    count = system.size // 2 if system.is_mechanical else system.size
    terms = {x: f"cos(2*pi*{x}/({period}))" for x, period in _periods(system).items()}
    if not system.is_map and not system.planets:  # An angle need not have been declared.
        turn = graph.scaled(2, graph.PI)
        trial = replace(system, periods=tuple((i, turn) for i in range(count)))
        plain = angles.not_periodic(trial, system.right_sides)
        terms = {
            x: f"cos({x})" for i, x in enumerate(system.variables[:count]) if i not in plain
        } | terms
    return " + ".join(terms.get(name, name) for name in system.variables[:count])
