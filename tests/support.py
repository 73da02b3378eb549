"""Small models and helpers that many tests share."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import gpumap
from harness.run_files import one_degree
from harness.run_files import shrunk as shrunk

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).with_name("data")
HENON_HEILES = {"name": "henon-heiles"}
ADAPTIVE = ["dopri8", "bulirsch-stoer", "taylor"]
INTEGRATORS = [*ADAPTIVE, "symplectic"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def on_each_backend(integrators):
    """Parametrizes `backend` and `integrator`.

    The host build of a CUDA kernel compiles slowly, so only the first integrator has one outside
    the slow tests. test_same_bits.py holds every integrator's CUDA path to the CPU's bits.
    """
    first, *others = integrators
    pairs = [
        *(("cpu", x) for x in integrators),
        ("cuda", first),
        *(slow("cuda", x) for x in others),
    ]
    return pytest.mark.parametrize(("backend", "integrator"), pairs, indirect=["backend"])


def seeds(quick, all_of_them):
    """The first few run always, and the rest with `-m slow`."""
    return [*range(quick), *map(slow, range(quick, all_of_them))]


# One kernel for many tests, as parameters are run-time values.
SPRING = one_degree("p^2/(2*m) + k*q^2/2 - g*cos(q/l)", parameters={"m": 1, "k": 0, "g": 0, "l": 1})


def spring(**parameters):
    return SPRING | {"parameters": SPRING["parameters"] | parameters}


def section(columns, rows):
    axes = {"y": [-0.1, 0.1, columns], "py": [-0.05, 0.05, rows]}
    return {"axes": axes, "fixed": {"x": 0}, "energy": 0.118, "solve": "px"}


def case(name):
    return tomllib.loads((DATA / "cases" / f"{name}.toml").read_text())


def run(model, grid, **options):
    """`grid` is a [grid] table or a list of states. The audit has tests of its own."""
    grid = grid if isinstance(grid, dict) else {"states": grid}
    return gpumap.run(
        {"model": model, "grid": grid},
        **{"backend": "cpu", "progress": False, "audit": False} | options,
    )


def assert_identical(first, second):
    assert first.fields == second.fields
    for field in first.fields:
        np.testing.assert_array_equal(first[field], second[field], err_msg=field, strict=True)


def densely(solution, times):
    """What SciPy's dense output gives at these ordered times, without its Python loop over them."""
    sign = np.sign(solution.ts[-1] - solution.ts[0])
    parts = np.split(times, np.searchsorted(sign * times, sign * solution.ts[1:-1], "right"))
    return np.hstack([piece(part) for piece, part in zip(solution.interpolants, parts)])


def start_cli(*words, module="gpumap", env=None, **options):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path} | (env or {})
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, words)],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process):
    """The exit status, standard output and standard error."""
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    return process.returncode, out, err
