"""The signals whose frequencies are sought: the user's, or the model's usual ones."""

from typing import Any, NamedTuple

from gpumap.errors import InputError, located
from gpumap.formula.input_traits import input_traits
from gpumap.formula.parser import Names
from gpumap.formula.system import System
from gpumap.observers.indicators.dig import usual_observable
from gpumap.settings import values
from gpumap.settings.declaration import Reading

_MAX_SIGNALS = 64


def signal_names(system: System) -> Names:
    return {**input_traits(system).signal_names, **system.names}


def read_signals(value: Any, reading: Reading) -> list[list[str]]:
    signals = []
    names = signal_names(reading.system)
    for number, item in enumerate([value] if isinstance(value, str) else values.listed(value), 1):
        with located(f"signal {number}"):
            parts = [item] if isinstance(item, str) else values.listed(item)
            if len(parts) not in (1, 2):
                raise InputError(
                    'give its real part and perhaps its imaginary part, as in ["x", "-px"]'
                )
            signals.append([reading.observed(part, names) for part in parts])
    if not 1 <= len(signals) <= _MAX_SIGNALS:
        raise InputError(f"give 1 to {_MAX_SIGNALS} signals")
    return signals


def _conjugate_pairs(system: System) -> list[tuple[str, str]]:
    """Each coordinate with its momentum. In a plain flow or map, only their names can tell."""
    names = system.variables
    half = system.size // 2
    if system.is_mechanical or system.size == 2:
        return list(zip(names[:half], names[half:]))
    pairs = [
        (x, p) for x in names for p in names if p in (f"p{x}", f"p_{x}", f"v{x}", f"v_{x}", f"{x}p")
    ]
    if 2 * len(pairs) != system.size:
        raise InputError(f'say what to analyse, as in signals = [["{names[0]}"]]')
    return pairs


class UsualSignals(NamedTuple):
    signals: list[list[str]]
    balance: list[float] | None
    reason: str


def usual_signals(system: System) -> UsualSignals:
    """The signals, and the balance that makes them independent of the units.

    A wrapped angle jumps, so its sine stands in for it. Its momentum then counts half, so that no
    line of a perturbation, which is all that an action shows, outweighs the angle's own.
    """
    if own := input_traits(system).own_signals:
        return UsualSignals(
            own,
            None,
            f"These are the usual ones for model.{system.kind}.",
        )
    if system.size == 1:
        reason = "The model has one variable, which has no momentum to pair it with."
        return UsualSignals([[usual_observable(system)]], None, reason)
    periods = system.document.get("periods", {})
    smooth = {x: f"({p})/(2*pi)*sin(2*pi*{x}/({p}))" for x, p in periods.items()}
    pairs = _conjugate_pairs(system)
    signals = [[smooth.get(q, q), "-" + smooth.get(p, p)] for q, p in pairs]
    balance = [0.5 if q in smooth and p not in smooth else 1.0 for q, p in pairs]
    reason = "Each pairs a coordinate with its momentum, with the sine in place of a wrapped angle."
    return UsualSignals(signals, balance, reason)
