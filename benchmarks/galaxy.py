"""A Lyapunov exponent in the Milky Way against galpy's, on one core."""

from functools import partial

import numpy as np
from galpy.orbit import Orbit
from galpy.potential import MWPotential2014

import gpumap
from benchmarks.report import RATIO_HEADER, against, in_turns, on_one_core, print_table, seconds_of

T_MAX, ORBITS, PEER_ORBITS = 300.0, 256, 4
"""In galpy's natural units, where a turn at the Sun takes 2 pi."""
SPEEDS = np.linspace(0.5, 1.1, ORBITS)


def _orbit(speed: float) -> Orbit:
    return Orbit([1.0, 0.1, speed, 0.05, 0.2, 0.0])


def _galpy_seconds() -> float:
    times = np.linspace(0, T_MAX, 301)
    orbits = [_orbit(speed) for speed in SPEEDS[:: ORBITS // PEER_ORBITS]]
    return (
        seconds_of(
            lambda: [x.lyapunov(times, pot=MWPotential2014, method="dop853_c") for x in orbits]
        )
        / PEER_ORBITS
    )


def _galpy_error() -> float:
    errors, times = [], np.linspace(0, T_MAX, 301)
    for orbit in map(_orbit, SPEEDS[:: ORBITS // PEER_ORBITS]):
        orbit.integrate_dxdv(
            np.full(6, 6**-0.5),
            times,
            MWPotential2014,
            method="dop853_c",
            rectIn=True,
            rectOut=True,
        )
        energies = orbit.E(times, pot=MWPotential2014)
        errors.append(np.ptp(energies))
    return max(errors) * 220**2


def main() -> None:
    grid = {"axes": {"vy": 220 * SPEEDS}, "fixed": {"x": 8, "y": 0, "z": 0.4, "vx": 22, "vz": 44}}
    source = {"model": {"name": "milky-way"}, "grid": grid}
    ours = partial(on_one_core, source, t_max=T_MAX * 8 / 220, indicators=["li"], scales="auto")
    allowed, model = _galpy_error(), gpumap.Model("milky-way")
    for tolerance in 10.0 ** np.arange(-8, -15, -0.5):
        result = ours(tolerance=tolerance)
        errors = result["energy_error"] * np.abs(list(map(model.energy, result["initial_state"])))
        if errors.max() <= allowed:
            break
    times = in_turns(
        {
            "ours": lambda: ours(tolerance=tolerance).attrs["compute_seconds"] / ORBITS,
            "galpy": _galpy_seconds,
        },
        5,
    )
    both = f"{errors.max():.0e} and {allowed:.0e} km²/s²"
    what = f"`li` against galpy's `lyapunov` (energy errors {both})"
    print_table("The Milky Way", RATIO_HEADER, [against(what, times["galpy"] / times["ours"], 30)])
