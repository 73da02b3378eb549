"""The memory of one very long orbit, and of many formulas in one process."""

import os
import resource
import subprocess
import sys
import tempfile

import psutil

import gpumap
from benchmarks import AS_A_USER
from benchmarks.report import print_table

_FORMULAS = 200


def _long_orbit() -> float:
    orbit = gpumap.orbit("henon-heiles", t_max=1e8)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak - orbit.section.nbytes - orbit.section_times.nbytes


def _many_formulas() -> float:
    grid = {"axes": {"y": [-0.1, 0.1, 4], "py": [0, 0.1, 4]}, "fixed": {"x": 0, "px": 0.3}}
    sizes = []
    for number in range(_FORMULAS + 1):
        model = gpumap.Model(
            hamiltonian=f"(px^2 + py^2 + x^2 + y^2)/2 + x^2*y - y^3/3 + cos({number + 2}*x)/1e4",
            coordinates=["x", "y"],
            momenta=["px", "py"],
        )
        gpumap.run(model, grid=grid, t_max=20, backend="cpu", progress=False)
        sizes.append(psutil.Process().memory_info().rss)
    return sizes[-1] - sizes[0]


def _row(work: str, name: str, most: float) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        out = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.long_sessions", name],
            env=os.environ | {"GPUMAP_CACHE": cache} | AS_A_USER,
            stderr=subprocess.DEVNULL,
        )
    size = float(out) / 1e6
    return [work, f"{size:.0f} MB", f"{most:.0f} MB", "met" if size < most else "MISSED"]


def main() -> None:
    rows = [
        ("the peak of a `henon-heiles` orbit to t = 1e8, beyond its crossings", "orbit", 300),
        (f"what {_FORMULAS} more formulas leave in the process", "formulas", 100),
    ]
    print_table("Memory", ["work", "measured", "at most", ""], (_row(*x) for x in rows))


if __name__ == "__main__":
    os.environ.update(AS_A_USER)
    print({"orbit": _long_orbit, "formulas": _many_formulas}[sys.argv[1]]())
