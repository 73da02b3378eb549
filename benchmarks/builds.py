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
from benchmarks.releases import ROOT, released_package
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


def main() -> None:
    header = ["preset", "quick build", "optimised build", "kernel time, quick against optimised"]
    print_table("CPU time to compile", header, _builds())
    print_table(f"CPU time of gpumap {_TINY_RUN}", ["", "empty cache", "warm cache"], _starts())
