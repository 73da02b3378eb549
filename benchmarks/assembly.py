"""Prints the assembly of a run's CPU kernel: python -m benchmarks.assembly PRESET [INTEGRATOR]."""

import sys

from gpumap.api.sources import resolve
from gpumap.cpu.compiler import build_library
from gpumap.cpu.shell import advance, registers_per_value
from gpumap.jobs.job import Job
from gpumap.running.settling import settle

if __name__ == "__main__":
    run = settle(resolve(sys.argv[1], None, dict(zip(["integrator"], sys.argv[2:]))), "cpu").run
    design = Job.of(run).design
    library, _ = build_library(
        lambda: advance(design), registers_per_value(design), design.precision
    )
    print(library.get_asm_str())
