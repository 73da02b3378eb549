"""Start-up, scaling and memory, measured on the command line as a user would meet them."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import tomli_w

import gpumap
from benchmarks import AS_A_USER
from benchmarks.report import print_table

Row = tuple[str, str, str]
SAMPLE = {"axes": {"y": [-0.1, 0.1, 80], "py": [-0.05, 0.05, 40]}, "fixed": {"x": 0}}


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def _start(line: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "gpumap", *line.split()]
    # It keeps its bytecode, as an installed package does.
    environment = os.environ | AS_A_USER | {"GPUMAP_CACHE": "cache", "PYTHONDONTWRITEBYTECODE": ""}
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def _peak_megabytes(process: subprocess.Popen[bytes]) -> float:
    """From /proc: getrusage would count this process's memory too, which a child inherits."""
    peak = 0.0
    while process.poll() is None:
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                peak = int(line.split()[1]) / 1e3
        time.sleep(0.01)
    return peak


def _command(line: str, status: int = 0) -> Usage:
    started, process = time.perf_counter(), _start(line)
    megabytes = _peak_megabytes(process)
    if process.returncode != status:
        raise RuntimeError(f"gpumap {line} exited with {process.returncode}")
    return Usage(time.perf_counter() - started, megabytes)


def run_usage(line: str) -> Usage:
    return _command(f"run {line} --backend cpu -o out.h5 --force")


def _write_chain(degrees: int) -> None:
    q, p = ["0", *(f"q{i}" for i in range(degrees)), "0"], [f"p{i}" for i in range(degrees)]
    springs = [f"({b} - {a})^2/2 + 1.5*({b} - {a})^4/4" for a, b in pairwise(q)]
    hamiltonian = " + ".join([*(f"{name}^2/2" for name in p), *springs])
    document = {
        "model": {"hamiltonian": hamiltonian, "coordinates": q[1:-1], "momenta": p},
        "grid": {"axes": {"q0": [0.1, 2, 16]}, "fixed": dict.fromkeys([*q[2:-1], *p], 0)},
        "run": {"t_max": 10, "indicators": ["sali", "gali4"]},
    }
    Path("chain.toml").write_text(tomli_w.dumps(document))


def _start_up() -> Iterator[Row]:
    tiny = "--shape 4x4 --t-max 1 --integrator auto"
    _write_chain(10)
    for what, line, limit in (
        ("Henon-Heiles", f"henon-heiles {tiny}", 10),
        ("triaxial", f"triaxial {tiny} --indicators ofli,megno,gali6 --tolerance 1e-12", 30),
        ("FPU chain of 10, with `sali` and `gali4`", "chain.toml", 60),
    ):
        yield (
            f"first tiny run, compiling: {what}",
            f"{run_usage(line + ' --no-plot').seconds:.1f} s",
            f"{limit} s",
        )
    for what, flag in (("", " --no-plot"), (", with its PNG", "")):
        best = min(run_usage(f"henon-heiles {tiny}{flag}").seconds for _ in range(5))
        yield f"tiny run, warm cache{what}", f"{best:.1f} s", "2 s"
    yield "`gpumap --help`", f"{min(_command('--help').seconds for _ in range(5)):.2f} s", "0.3 s"


def _interrupt() -> Iterator[Row]:
    process = _start("run henon-heiles --shape 1x1 --t-max 1e12 --no-saturation -o endless.h5")
    time.sleep(10)
    started = time.perf_counter()
    process.send_signal(signal.SIGINT)
    process.wait(60)
    yield "Ctrl-C to exit, at t_max = 1e12", f"{time.perf_counter() - started:.2f} s", "2 s"


def _ratios() -> Iterator[Row]:
    variants = {
        "two": {"threads": 2},
        "one": {"threads": 1},
        "all": {"threads": 2, "saturation": False},
    }
    grid, seconds, work = SAMPLE | {"energy": 0.118, "solve": "px"}, {}, {}
    for _ in range(5):
        for name, settings in variants.items():
            result = gpumap.run(
                "henon-heiles", grid=grid, backend="cpu", progress=False, **settings
            )
            seconds[name] = min(result.attrs["compute_seconds"], seconds.get(name, float("inf")))
            work[name] = result["t_end"].sum()
    yield "two threads against one", f"{seconds['one'] / seconds['two']:.2f}x", "1.9x"
    saved = f"{1 - work['two'] / work['all']:.0%}, as of orbit-time"
    yield "time saved by early exit", f"{1 - seconds['two'] / seconds['all']:.0%}", saved


def _sizes() -> Iterator[Row]:
    preset = run_usage("henon-heiles")
    yield (
        "the `henon-heiles` preset, start to PNG",
        f"{preset.seconds:.0f} s, {preset.megabytes:.0f} MB",
        "60 s, 1 GB",
    )
    small, large = (
        (
            run_usage(f"henon-heiles --shape {n}x1000 --t-max 50"),
            gpumap.load("out.h5").attrs["compute_seconds"],
        )
        for n in (1000, 10000)
    )
    yield (
        "10^7 orbits to t = 50, with the plot",
        f"{large[0].seconds:.0f} s, {large[0].megabytes:.0f} MB",
        "1 GB",
    )
    ratios = (
        large[1] / small[1],
        large[0].seconds / small[0].seconds,
        large[0].megabytes / small[0].megabytes,
    )
    yield (
        "those against 10^6: kernel time, whole time, memory",
        ", ".join(f"{x:.1f}x" for x in ratios),
        "10x, 10x, 1x",
    )
    spectra = run_usage("henon-heiles --shape 400x250 --t-max 100 --indicators sd")
    yield "`sd` on 10^5 orbits", f"{spectra.megabytes:.0f} MB", "1 GB"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = (row for part in (_start_up, _interrupt, _ratios, _sizes) for row in part())
        print_table("Targets", ["what", "measured", "target"], rows)
