"""python -m benchmarks [PART ...]: all parts unless some are named."""

import importlib
import sys

from gpumap.cpu.engine import processor_name, usable_cores

PARTS = (
    "peers",
    "speed",
    "presets",
    "audit",
    "map_accuracy",
    "map_peers",
    "stiff",
    "builds",
    "outputs",
    "sections",
    "attractors",
    "planets",
    "forces",
    "galaxy",
    "fields",
    "arrays",
    "frequencies",
    "indicators",
    "precision",
    "targets",
    "host",
    "long_sessions",
    "reductions",
    "gpu",
    "device",
    "verdicts",
    "dysts_flows",
)

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"{__doc__} They are {', '.join(PARTS)}.")
    print(f"{processor_name()}, {usable_cores()} cores")
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(f"benchmarks.{part}").main()
