"""A migrating pair with MEGNO against REBOUND's IAS15, and the time that many bodies compile."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import chain
from statistics import median
from typing import Any

import numpy as np

from benchmarks import AS_A_USER
from benchmarks.report import (
    RATIO_HEADER,
    against,
    in_turns,
    kernel_seconds,
    on_one_core,
    print_table,
    seconds_of,
)
from harness.rebound_systems import jacobi_state, simulation

BODIES: list[dict[str, Any]] = [
    {"name": "star", "m": 1},
    {"name": "b", "m": 1e-4, "a": 1, "e": 0.05},
    {"name": "c", "m": 1e-4, "a": 1.7, "e": 0.05, "inc": 0.02, "M": 2},
]
SYSTEMS, T_MAX, TOLERANCES = 64, 4000, (1e-12, 1e-14)
EPSILONS = np.logspace(-9, -1, 17)
_FIRST_RUN = """
import sys, time, gpumap
gpumap.run("standard-map", grid={"states": [[1, 1]]}, t_max=2, progress=False)
planets = [{"m": 1e-6, "a": 1.6**i, "e": 0.02, "M": i} for i in range(int(sys.argv[1]) - 1)]
started = time.perf_counter()
model = gpumap.Model(bodies=[{"m": 1}, *planets])
gpumap.run(model, t_max=300, integrator="dopri8", progress=False)
print(time.perf_counter() - started)
"""


def _source(strength: float) -> dict[str, Any]:
    force = [f"-k*(v{x}_c/2e4 + 2*radial*{x}_c/200)" for x in "xyz"]
    model = {
        "bodies": [*BODIES[:2], BODIES[2] | {"a": "a", "acceleration": force}],
        "parameters": {"a": 1.7, "k": strength},
        "define": {"radial": "(x_c*vx_c + y_c*vy_c + z_c*vz_c)/(x_c^2 + y_c^2 + z_c^2)"},
    }
    grid = {"axes": {"a": [1.7, 1.72, SYSTEMS]}}
    return {"model": model, "grid": grid, "run": {"t_max": T_MAX, "saturation": False}}


def _ias15(epsilon: float) -> tuple[float, np.ndarray]:
    """Return the seconds for all systems, from one of them, and its final state."""
    sim = simulation(BODIES)
    sim.integrator.epsilon = epsilon
    sim.init_megno(seed=1)
    return SYSTEMS * seconds_of(partial(sim.integrate, T_MAX)), jacobi_state(sim)


def _against_ias15() -> Iterator[list[str]]:
    """REBOUND has no MEGNO under a force, so both errors are those with the force turned off.

    They are distances from where IAS15 ends at its default. It is then loosened as far as it stays
    as accurate as gpumap.
    """
    truth = _ias15(EPSILONS[0])[1]
    errors = {x: abs(_ias15(x)[1] - truth).max() for x in EPSILONS}
    for tolerance in TOLERANCES:
        free = on_one_core(_source(0), tolerance=tolerance)
        error = abs(free["final_state"][0] - truth).max()
        loosest = max(x for x in EPSILONS if errors[x] <= error)
        times = in_turns(
            {
                "ours": partial(kernel_seconds, _source(1), tolerance=tolerance),
                "default": lambda: _ias15(EPSILONS[0])[0],
                "matched": lambda loosest=loosest: _ias15(loosest)[0],  # type: ignore[misc]
            },
            5,
        )
        what = f"{free.attrs['integrator']} at {tolerance:g}, with an error of {error:.0e}, against"
        yield against(f"{what} IAS15's default", times["default"] / times["ours"], 5)
        what += f" epsilon = {loosest:.0e}, with {errors[loosest]:.0e}"
        yield against(what, times["matched"] / times["ours"], 5)


def _first_run(count: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _FIRST_RUN, str(count)]
        environment = os.environ | AS_A_USER | {"GPUMAP_CACHE": cache}
        return float(subprocess.check_output(command, env=environment))


def _compiling() -> Iterator[list[str]]:
    rounds = [(_first_run(3), _first_run(10)) for _ in range(3)]
    what = f"a first run of 10 bodies against 3, which takes {median(x for x, _ in rounds):.1f} s"
    yield against(what, median(many / few for few, many in rounds), 4, most=True)


def main() -> None:
    print_table("Forces and many bodies", RATIO_HEADER, chain(_against_ias15(), _compiling()))
