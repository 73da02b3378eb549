"""What the CUDA compiler makes of the kernels, and what that executes. Nothing runs on a GPU."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.executed import working_share
from benchmarks.releases import ROOT, released_package
from benchmarks.report import RATIO_HEADER, against, print_table
from gpumap.api.sources import resolve
from gpumap.cuda.kernel import load_kernel
from gpumap.cuda.source import cuda_source
from gpumap.inputs import library
from gpumap.inputs.runfile import Run
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all
from harness.cuda import nvrtc, ptx
from harness.cuda.stand_in import StandIn
from harness.run_files import shrunk

Counts = dict[str, float]


class Card(NamedTuple):
    processors: int
    hertz: float
    cache_bytes_a_second: float
    """An estimate for the second cache, which all writes and most reads of the records reach."""
    fp64_lanes: int
    """On each processor. Both cards have 64 for FP32 and for integers, and 16 for memory."""


_CARDS = {"T4": Card(40, 1.59e9, 1.3e12, 2), "A100": Card(108, 1.41e9, 4e12, 32)}
_FP64_IN_A_DIVISION = 9


def _row(name: str, run: Run) -> list[object]:
    design = Job.of(run).design
    cupy = StandIn(resources=nvrtc.resources_of)
    cupy.cuda.Device(0).use()
    source = load_kernel(cupy, design).source
    used, plain = nvrtc.resources_of(source.text), nvrtc.resources_of(cuda_source(design).text)
    return [
        name,
        design.integrator.name,
        source.held,
        used["registers"],
        used["spills"],
        plain["spills"],
    ]


def _rows() -> Iterator[list[object]]:
    for name in library.models():
        run = resolve(
            name,
            None,
            {"indicators": None, "integrator": "auto", "tolerance": 1e-12, "scales": None},
        )
        methods = ["auto" if run.system.is_map else "dopri8"]
        others = ["taylor", "symplectic"] if name == "henon-heiles" else []
        for method in methods + others:
            yield _row(name, run.with_settings(integrator=method))
    yield _row("two-planets", choose_all(resolve("two-planets", None, {}), "cuda").run)


def _executed(package: Path, documents: list[dict[str, Any]]) -> list[Counts]:
    with tempfile.TemporaryDirectory() as folder:
        lines = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.executed"],
            input="\n".join(map(json.dumps, documents)),
            env=os.environ | {"PYTHONPATH": f"{package}{os.pathsep}{ROOT}"},
            cwd=folder,
            text=True,
        )
    return list(map(json.loads, lines.splitlines()))


def _fp64(counts: Counts) -> float:
    return counts["fp64"] + counts["fp64 div and sqrt"]


def _estimate(counts: Counts, card: Card) -> float:
    """The seconds for 10^5 orbits, if the busiest unit never waits and no thread idles."""
    doubles = counts["fp64"] + _FP64_IN_A_DIVISION * counts["fp64 div and sqrt"]
    cycles = max(
        doubles / card.fp64_lanes,
        counts["fp32"] / 64,
        counts["integer and moves"] / 64,
        (counts["global memory"] + counts["other memory"]) / 16,
        (sum(counts.values()) + doubles - _fp64(counts)) / 128,
    )
    in_cache = 8 * counts["global memory"] / card.cache_bytes_a_second
    return 1e5 * max(cycles / (card.processors * card.hertz), in_cache)


def _executed_tables() -> None:
    single = shrunk("henon-heiles", 6)
    single["run"]["precision"] = "single"
    runs = {
        "henon-heiles": shrunk("henon-heiles", 6),
        "standard-map": shrunk("standard-map", 16),
        "henon-heiles, single": single,
        **{name: shrunk(name, 5) for name in ("two-planets", "milky-way")},
    }
    counted = dict(zip(runs, _executed(ROOT, list(runs.values()))))
    rows = (
        [
            name,
            f"{sum(counts.values()):.1e}",
            *(f"{x / sum(counts.values()):.1%}" for x in counts.values()),
            *(f"{float(f'{_estimate(counts, card):.1g}'):g} s" for card in _CARDS.values()),
        ]
        for name, counts in counted.items()
    )
    header = ["preset", "an orbit", *ptx.CLASSES, *(f"ESTIMATE, {x}" for x in _CARDS)]
    print_table("PTX instructions executed on the host; estimates for 10^5 orbits", header, rows)
    with released_package("0.3.0") as package:
        old = dict(zip(runs, _executed(package, list(runs.values())[:2])))
    shares = []
    for name, most in (("henon-heiles", 0.6), ("standard-map", 0.4)):
        now, before = (x[name]["global memory"] for x in (counted, old))
        shares.append(
            against(f"`{name}`, from {before:,.0f} to {now:,.0f}", now / before, most, True)
        )
    print_table("Global accesses an orbit, against 0.3.0", RATIO_HEADER, shares)


def _working_rows() -> Iterator[list[object]]:
    for name, least in (("henon-heiles", 0.9), ("exit-basins", 0.6), ("two-planets", 0.0)):
        share, launches = working_share(shrunk(name, 200 if name == "exit-basins" else 40))
        outcome = f"{least:.0%}, {'met' if share >= least else 'MISSED'}" if least else ""
        yield [f"`{name}`", f"{share:.0%}", launches, outcome]


def main() -> None:
    _executed_tables()
    header = ["preset", "threads at work", "launches", "target"]
    print_table("Warps, on a coarser grid", header, _working_rows())
    header = ["model", "method", "slots in registers", "registers", "spill bytes", "with none held"]
    print_table("CUDA kernels for sm_80 (compiled, not run)", header, _rows())
