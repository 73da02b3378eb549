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

from benchmarks.report import (
    RATIO_HEADER,
    against,
    in_turns,
    kernel_seconds,
    on_one_core,
    print_table,
    seconds_of,
)
from tests.test_planets import jacobi_state, simulation

BODIES: list[dict[str, Any]] = [
    {"name": "star", "m": 1},
    {"name": "b", "m": 1e-4, "a": 1, "e": 0.05},
    {"name": "c", "m": 1e-4, "a": 1.7, "e": 0.05, "inc": 0.02, "M": 2},
]
SYSTEMS, T_MAX, TOLERANCES = 64, 4000, (1e-12, 1e-13, 1e-14, 1e-15)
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


def _ias15() -> tuple[float, float, np.ndarray]:
    """Return the seconds, the relative energy error and the final state."""
    sim = simulation(BODIES)
    sim.init_megno(seed=1)
    energy = sim.energy()
    seconds = seconds_of(partial(sim.integrate, T_MAX))
    return seconds, abs(sim.energy() / energy - 1), jacobi_state(sim)


def _against_ias15() -> Iterator[list[str]]:
    """REBOUND has no MEGNO under a force, so both errors are those with the force turned off."""
    _, their_error, their_state = _ias15()
    for tolerance in TOLERANCES:
        free = on_one_core(_source(0), tolerance=tolerance)
        gap = abs(free["final_state"][0] - their_state).max()
        ours = partial(kernel_seconds, _source(1), tolerance=tolerance)
        times = in_turns({"ours": ours, "theirs": lambda: SYSTEMS * _ias15()[0]})
        what = f"{free.attrs['integrator']} at {tolerance:g}, whose end lies {gap:.0e} from IAS15's"
        what += f" (its energy error is {their_error:.0e})"
        yield against(what, times["theirs"] / times["ours"], 5)


def _first_run(count: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", _FIRST_RUN, str(count)]
        return float(subprocess.check_output(command, env=os.environ | {"GPUMAP_CACHE": cache}))


def _compiling() -> Iterator[list[str]]:
    rounds = [(_first_run(3), _first_run(10)) for _ in range(3)]
    what = f"a first run of 10 bodies against 3, which takes {median(x for x, _ in rounds):.1f} s"
    yield against(what, median(many / few for few, many in rounds), 4, most=True)


def main() -> None:
    print_table("Forces and many bodies", RATIO_HEADER, chain(_against_ias15(), _compiling()))
