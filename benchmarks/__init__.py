"""Speed and memory, as ratios from one run. See docs/performance.md."""

import os

# Benchmarks run small grids in the place of large ones, so they ask for a large grid's build.
os.environ["GPUMAP_BUILD"] = "optimised"
AS_A_USER = {"GPUMAP_BUILD": "auto"}
"""The environment of whatever times a start."""
