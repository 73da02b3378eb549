"""Counts the PTX instructions that a run executes. `python -m benchmarks.executed` reads run files
as lines of JSON, so that an earlier release's package can be counted too."""

import json
import sys
from collections import Counter
from typing import Any
from unittest.mock import patch

import numpy as np

import gpumap
from harness.cuda import host_build, nvrtc, ptx
from harness.cuda.stand_in import Kernel, StandIn, standing_in


def instructions_per_orbit(document: dict[str, Any]) -> dict[str, float]:
    cupy = StandIn(build=host_build.build_from_ptx, resources=nvrtc.resources_of)
    # With a clock that stands still there are as few launches as on a fast card.
    with standing_in(cupy), patch("time.perf_counter", lambda: 0.0):
        result = gpumap.run(document, backend="cuda", progress=False)
    totals: Counter[str] = Counter()
    for library in {x._name: x for x in cupy.libraries}.values():
        totals.update(ptx.take_counts(library))
    return {name: totals[name] / result["status"].size for name in ptx.CLASSES}


def working_share(document: dict[str, Any]) -> tuple[float, int]:
    """Return the share of the threads that work while their warp does, counted in steps, and the
    number of launches. The clock stands still, as for a card of endless speed."""
    launch = Kernel.__call__
    counts: list[tuple[float, float]] = []

    def counting(kernel: Kernel, grid: Any, block: Any, arguments: Any) -> None:
        launch(kernel, grid, block, arguments)
        if kernel.name == "advance":
            heads, count = arguments[3].values, arguments[4]
            steps = heads[2 * count : 3 * count] // 2
            counts.append((steps.sum(), 32 * np.maximum.reduceat(steps, range(0, count, 32)).sum()))

    with (
        standing_in(StandIn()),
        patch.object(Kernel, "__call__", counting),
        patch("time.perf_counter", lambda: 0.0),
    ):
        gpumap.run(document, backend="cuda", progress=False, audit=False)
    worked, offered = np.sum(counts, axis=0)
    return worked / offered, len(counts)


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(instructions_per_orbit(json.loads(line))), flush=True)
