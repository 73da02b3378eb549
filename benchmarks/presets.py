"""Every preset against release 0.3.0: the ratio of the kernel times.

`python -m benchmarks.presets NAME ...` takes only some presets.
"""

import math
import os
import sys
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median, quantiles
from time import perf_counter
from typing import Any

from benchmarks.releases import ROOT, Runner, released_package, runner
from benchmarks.report import print_table

_RELEASE = "0.3.0"
_MOST_RATIO = 1.03
_SECONDS_A_RUN = 0.1
"""Many short turns see the machine in more nearly the same state than a few long ones."""
_SECONDS_A_PRESET = 7.0
_FEWEST_TURNS = 5
_FEWEST_CELLS = 32
_MOST_CELLS = 4096
_PRESETS = Path("gpumap/inputs/presets")


def _smaller(document: dict[str, Any], cells: float) -> dict[str, Any]:
    """The run file with about so many cells, each followed for the preset's whole time."""
    axes = document["grid"]["axes"]
    points = max(round(cells ** (1 / len(axes))), 2)
    fewer = {name: [*axis[:2], min(points, axis[2]), *axis[3:]] for name, axis in axes.items()}
    return document | {"grid": document["grid"] | {"axes": fewer}}


def _sized(document: dict[str, Any], old: Runner) -> dict[str, Any]:
    growth = _SECONDS_A_RUN / old.kernel_seconds(_smaller(document, _FEWEST_CELLS))
    return _smaller(document, min(_FEWEST_CELLS * max(growth, 1), _MOST_CELLS))


def _ratios(document: dict[str, Any], old: Runner, new: Runner) -> list[float]:
    # The audit would repeat much of so small a run. benchmarks/audit.py has its cost.
    documents = {old: document, new: document | {"run": document["run"] | {"audit": False}}}
    ratios: list[float] = []
    deadline = perf_counter() + _SECONDS_A_PRESET
    while len(ratios) < _FEWEST_TURNS or perf_counter() < deadline:
        order = (old, new) if len(ratios) % 2 else (new, old)
        seconds = {x: x.kernel_seconds(documents[x]) for x in order}
        ratios.append(seconds[new] / seconds[old])
    return ratios


def _rows(names: Sequence[str]) -> Iterator[list[object]]:
    with (
        released_package(_RELEASE) as folder,
        runner(folder, by_cpu_time=True) as old,
        runner(ROOT, by_cpu_time=True) as new,
    ):
        # Both get the release's run files, so that a changed preset is not taken for a slower one.
        for name in names or sorted(x.stem for x in (folder / _PRESETS).glob("*.toml")):
            whole = tomllib.loads((folder / _PRESETS / f"{name}.toml").read_text())
            # The release's search may never end on so few cells.
            if whole["run"].get("attractors"):
                continue
            document = _sized(whole, old)
            new.kernel_seconds(document)  # This compiles it.
            ratios = _ratios(document, old, new)
            low, _, high = quantiles(ratios)
            yield [
                f"`{name}`",
                math.prod(axis[2] for axis in document["grid"]["axes"].values()),
                len(ratios),
                f"{median(ratios):.3f}",
                f"{low:.2f} to {high:.2f}",
                "met" if median(ratios) <= _MOST_RATIO else "MISSED",
            ]


def main(names: Sequence[str] = ()) -> None:
    header = ["preset", "cells", "turns", "ratio", "quartiles", f"at most {_MOST_RATIO}"]
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:  # The cores of a shared machine differ in speed, so both releases get the same one.
        os.sched_setaffinity(0, {max(cores)})
    try:
        print_table(
            f"CPU time in the kernels against release {_RELEASE}, on one core", header, _rows(names)
        )
    finally:
        if cores:
            os.sched_setaffinity(0, cores)


if __name__ == "__main__":
    main(sys.argv[1:])
