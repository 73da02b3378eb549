"""Prints the assembly of a run's CPU kernel: python -m benchmarks.assembly PRESET [INTEGRATOR]."""

import sys

from gpumap.api.sources import resolve
from gpumap.cpu.design_builds import printed_design
from gpumap.cpu.numba_internals import library_of
from gpumap.jobs.job import Job
from gpumap.planning.choosing import choose_all

if __name__ == "__main__":
    run = choose_all(resolve(sys.argv[1], None, dict(zip(["integrator"], sys.argv[2:]))), "cpu").run
    print(library_of(printed_design(Job.of(run).design).text).get_asm_str())
