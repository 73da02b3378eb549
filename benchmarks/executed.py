"""Counts the PTX instructions that a run executes. `python -m benchmarks.executed` reads run files
as lines of JSON, so that an earlier release's package can be counted too."""

import json
import sys
from collections import Counter
from typing import Any

import gpumap
from harness.cuda import host_build, ptx
from harness.cuda.stand_in import StandIn, standing_in


def instructions_per_orbit(document: dict[str, Any]) -> dict[str, float]:
    cupy = StandIn(build=host_build.build_from_ptx)
    with standing_in(cupy):
        result = gpumap.run(document, backend="cuda", progress=False)
    totals: Counter[str] = Counter()
    for library in {x._name: x for x in cupy.libraries}.values():
        totals.update(ptx.take_counts(library))
    return {name: totals[name] / result["status"].size for name in ptx.CLASSES}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(instructions_per_orbit(json.loads(line))), flush=True)
