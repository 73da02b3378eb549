"""A Lyapunov exponent in the Milky Way against galpy's, on one core: from a formula, and from
the tables of a basis expansion."""

from functools import partial
from typing import Any

import numpy as np
from galpy.orbit import Orbit
from galpy.potential import MWPotential2014, mwpotentials

import gpumap
from benchmarks.report import RATIO_HEADER, against, in_turns, on_one_core, print_table, seconds_of

ORBITS, PEER_ORBITS = 256, 4
SPEEDS = np.linspace(0.5, 1.1, ORBITS)
"""In galpy's natural units, where a turn at the Sun takes 2 pi."""


def _orbits() -> list[Orbit]:
    return [Orbit([1.0, 0.1, x, 0.05, 0.2, 0.0]) for x in SPEEDS[:: ORBITS // PEER_ORBITS]]


def _galpy_seconds(potential: Any, times: np.ndarray) -> float:
    orbits = _orbits()
    return seconds_of(
        lambda: [x.lyapunov(times, pot=potential, method="dop853_c") for x in orbits]
    ) / len(orbits)


def _galpy_error(potential: Any, times: np.ndarray) -> float:
    errors = []
    for orbit in _orbits():
        keys = {"method": "dop853_c", "rectIn": True, "rectOut": True}
        orbit.integrate_dxdv(np.full(6, 6**-0.5), times, potential, **keys)
        errors.append(np.ptp(orbit.E(times, pot=potential, use_physical=False)))
    return max(errors)


def _row(name: str, model: gpumap.Model, potential: Any, t_max: float) -> list[str]:
    (ro, vo), times = (potential[0]._ro, potential[0]._vo), np.arange(t_max + 1)
    fixed = {"x": ro, "y": 0, "z": 0.05 * ro, "vx": 0.1 * vo, "vz": 0.2 * vo}
    source = {"model": model, "grid": {"axes": {"vy": vo * SPEEDS}, "fixed": fixed}}
    ours = partial(on_one_core, source, t_max=t_max * ro / vo, indicators=["li"], scales="auto")
    allowed = _galpy_error(potential, times) * vo**2
    for tolerance in 10.0 ** np.arange(-8, -15, -0.5):
        result = ours(tolerance=tolerance)
        errors = result["energy_error"] * np.abs(list(map(model.energy, result["initial_state"])))
        if errors.max() <= allowed:
            break
    seconds = in_turns(
        {
            "ours": lambda: ours(tolerance=tolerance).attrs["compute_seconds"] / ORBITS,
            "galpy": lambda: _galpy_seconds(potential, times),
        },
        5,
    )
    both = f"{errors.max():.0e} and {allowed:.0e} km²/s²"
    what = f"`li` in {name} against galpy's `lyapunov` (energy errors {both})"
    return against(what, seconds["galpy"] / seconds["ours"], 30)


def main() -> None:
    expansion = mwpotentials.McMillan17
    models = [
        ("MWPotential2014", gpumap.Model("milky-way"), MWPotential2014, 300.0),
        ("McMillan17", gpumap.Model.from_galpy(expansion), expansion, 30.0),
    ]
    print_table("The Milky Way", RATIO_HEADER, (_row(*x) for x in models))
