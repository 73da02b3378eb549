"""python -m benchmarks.paper [portraits] [orbits] [costs] [integrators]: all unless named."""

import importlib
import sys

PARTS = ("portraits", "orbits", "costs", "integrators")

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    for part in sys.argv[1:] or PARTS:
        importlib.import_module(f"benchmarks.paper.{part}").main()
