"""The quick build against the optimised one, and a tiny run's start against release 0.3.0's."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from time import process_time
from typing import Any
from unittest import mock

from benchmarks import AS_A_USER
from benchmarks.releases import ROOT, folder_with, released_package, timed_command
from benchmarks.report import in_turns, kernel_seconds, print_table, turns
from gpumap.api.sources import resolve
from gpumap.cpu.compiler import compiled
from gpumap.cpu.design_builds import printed_design
from gpumap.cpu.machine_code import Build, PrintedCode
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from harness.run_files import shrunk

_PRESETS = ("standard-map", "henon-heiles", "stadium", "two-planets", "milky-way")
_TINY_RUN = "run henon-heiles --shape 4x4 --t-max 1 --backend cpu --no-plot --force -q"


def _compile_seconds(code: PrintedCode, build: Build) -> float:
    started = process_time()
    compiled(code, build)
    return process_time() - started


def _run_seconds(document: dict[str, Any], build: Build) -> float:
    with mock.patch.dict(os.environ, GPUMAP_BUILD=build.value):
        return kernel_seconds(document)


def _builds() -> Iterator[list[str]]:
    for preset in _PRESETS:
        document = shrunk(preset, 5, 0.1)
        code = printed_design(Job.of(choose_all(resolve(document, None, {}), "cpu").run).design)
        compiling = in_turns({x: partial(_compile_seconds, code, x) for x in Build}, 3)
        rounds = turns({x: partial(_run_seconds, document, x) for x in Build}, 15)
        running = {build: min(x[build] for x in rounds) for build in Build}
        yield [
            f"`{preset}`",
            *(f"{compiling[x]:.2f} s" for x in Build),
            f"{running[Build.QUICK] / running[Build.OPTIMISED]:.1f}",
        ]


def _cold_and_warm(package: Path) -> list[float]:
    """The CPU seconds of one command with an empty cache, and then again."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        own = {"PYTHONPATH": str(package), "GPUMAP_CACHE": cache, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-m", "gpumap", *_TINY_RUN.split()]
        for _ in range(2):
            before = os.times()
            subprocess.check_output(command, env=os.environ | AS_A_USER | own, cwd=cache)
            after = os.times()
            user = after.children_user - before.children_user
            seconds.append(user + after.children_system - before.children_system)
    return seconds


def _starts() -> Iterator[list[str]]:
    with released_package("0.3.0") as folder:
        packages = {"this code": ROOT, "release 0.3.0": folder}
        rounds = [{x: _cold_and_warm(y) for x, y in packages.items()} for _ in range(5)]
    for name in packages:
        yield [name, *(f"{median(x[name][i] for x in rounds):.2f} s" for i in range(2))]


def _ring(count: int) -> dict[str, Any]:
    """Lorenz's model of 1996."""
    names = [f"x{i}" for i in range(count)]
    flow = [
        f"({names[(i + 1) % count]} - {names[i - 2]})*{names[i - 1]} - {x} + 8"
        for i, x in enumerate(names)
    ]
    grid = {"axes": {"x0": [8.01, 8.02, 8]}, "fixed": dict.fromkeys(names[1:], 8)}
    settings = {"t_max": 10, "indicators": ["lyapunov"]}
    return {"model": {"variables": names, "flow": flow}, "grid": grid, "run": settings}


def _seven_planets() -> dict[str, Any]:
    """They have about the periods and masses of TRAPPIST-1's."""
    periods = (1.511, 2.422, 4.049, 6.101, 9.208, 12.352, 18.773)
    masses = (1.37, 1.31, 0.39, 0.69, 1.04, 1.32, 0.33)
    planets = [
        {"name": "bcdefgh"[i], "m": f"{mass}*Mearth", "P": period, "e": "ecc", "l": 50 * i}
        for i, (period, mass) in enumerate(zip(periods, masses))
    ]
    model = {
        "units": {"length": "au", "time": "day", "mass": "Msun", "angle": "deg"},
        "bodies": [{"name": "star", "m": 0.09}, *planets],
        "parameters": {"ecc": 0.005},
    }
    return {"model": model, "grid": {"axes": {"ecc": [0.001, 0.01, 8]}}, "run": {"t_max": 1000}}


def _first_run(package: Path, document: dict[str, Any]) -> float:
    with folder_with(document) as folder:
        return timed_command(package, folder)[0]


def _large_models() -> Iterator[list[str]]:
    models = {f"a ring of {n} variables, with `lyapunov`": _ring(n) for n in (24, 48, 96)}
    with released_package("0.3.0") as old:
        for name, document in (models | {"seven planets": _seven_planets()}).items():
            times = in_turns({x: partial(_first_run, x, document) for x in (old, ROOT)}, 3)
            yield [name, *(f"{x:.1f} s" for x in times.values()), f"{times[ROOT] / times[old]:.2f}"]


def main() -> None:
    header = ["preset", "quick build", "optimised build", "kernel time, quick against optimised"]
    print_table("CPU time to compile", header, _builds())
    print_table(f"CPU time of gpumap {_TINY_RUN}", ["", "empty cache", "warm cache"], _starts())
    print_table(
        "CPU time of a first run", ["", "release 0.3.0", "this code", "ratio"], _large_models()
    )
