"""The host's work around the kernels: a short run against 0.2.0, and how busy it keeps a GPU."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.releases import ROOT, released_package
from benchmarks.report import RATIO_HEADER, against, in_turns, print_table, seconds_of

A100_SECONDS = 3.2e-6
"""An estimate for one orbit of the `henon-heiles` preset, from its executed instructions."""


def _command(package: Path, folder: str, *words: str) -> str:
    # Both releases keep their bytecode, as an installed package does.
    environment = os.environ | {"PYTHONPATH": str(package), "PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.check_output(
        [sys.executable, "-m", *words, "--force", "-q"], env=environment, cwd=folder, text=True
    )


def _rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder, released_package("0.2.0") as old:
        words = ["gpumap", "run", "henon-heiles", "--shape", "1000x1000", "--t-max", "1"]
        runs = {x: partial(_command, x, folder, *words, "--backend", "cpu") for x in (ROOT, old)}
        for warm_up in runs.values():
            warm_up()
        times = in_turns({x: partial(seconds_of, run) for x, run in runs.items()}, 5)
        what = f"10^6 cells to t = 1, to the PNG ({times[ROOT]:.1f} s), against 0.2.0"
        yield against(what, times[old] / times[ROOT], 2)

        words = ["benchmarks.waiting_device", str(A100_SECONDS), "run", "henon-heiles"]
        shares = []
        for _ in range(3):
            started = perf_counter()
            out = _command(ROOT, folder, *words, "--shape", "4000x2500", "--backend", "cuda")
            shares.append(float(out.split()[-1]) / (perf_counter() - started))
        share = median(shares)
        what = "a stand-in that only waits is busy, in a run of 10^7 cells to the PNG"
        yield [what, f"{share:.0%}", "70%", "met" if share >= 0.7 else "MISSED"]


def main() -> None:
    print_table("The host's work, on all cores", RATIO_HEADER, _rows())
