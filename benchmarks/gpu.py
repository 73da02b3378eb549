"""What the CUDA compiler says of each built-in model's default kernels. Nothing runs on a GPU."""

import re
from collections.abc import Iterator
from unittest import mock

from benchmarks.report import print_table
from gpumap.api.sources import resolve
from gpumap.cuda.source import assemble, cuda_source
from gpumap.formula.equations import Equations, is_separable
from gpumap.inputs import library
from gpumap.kernels.design import Design
from gpumap.kernels.integrators.adaptive import Embedded, Trial
from gpumap.kernels.integrators.iterate import iterate
from gpumap.kernels.orbit import Orbit, step_program
from gpumap.numerics.job import Job
from gpumap.numerics.methods import choose_integrator
from gpumap.trace.control import everywhere
from gpumap.trace.counts import count
from gpumap.trace.memory import local
from gpumap.trace.operations import walk
from gpumap.trace.tracer import THREAD, trace
from tests import nvrtc


def _bare_step(design: Design) -> None:
    """The orbit, its vectors and the error estimate, without step control and samples."""
    orbit = Orbit(design)
    record = orbit.record
    record.status.set(0.0)
    if isinstance(design.integrator, Embedded):
        trial = Trial(
            record.seen, record.vectors, record.elapsed, record.amplitude, local(2 * design.size)
        )
        design.integrator.attempt(orbit, orbit.frames[0], record.step.get(), trial)
    else:
        iterate(orbit, orbit.frames[0], record.state, record.vectors, orbit.now, everywhere(True))


def fp64_per_step(design: Design) -> int:
    """Counts in the machine code of an unrolled step, without its rare branches."""
    with mock.patch.object(Equations, "is_large", False):
        program = trace(lambda: _bare_step(design), THREAD)
    for function in program.functions:
        for operation in walk(function.body):
            if operation.name == "when" and operation.detail:
                operation.body = []
    program.prune()
    source = assemble(program).text.replace("ROLLED for (int", '_Pragma("unroll") for (int')
    source = source.replace("CALLED double own", "INLINE double own")
    body, *_ = re.split(
        r"\n\$\S+:\n",
        nvrtc.disassembly(nvrtc.compile_cubin(source).cubin).split(".text.advance:")[1],
    )
    return len(re.findall(r"\bD(?:FMA|MUL|ADD|SETP)\b", body))


def _rows() -> Iterator[list[object]]:
    for name in library.models():
        run = resolve(name, None, {"indicators": None, "integrator": "auto", "tolerance": 1e-12})
        methods = ["auto"] if run.system.is_map else ["dopri8", "taylor"]
        for method in methods + ["symplectic"] * is_separable(run.system):
            design = Job.of(run.with_settings(integrator=method)).design
            used = nvrtc.resources(nvrtc.compile_cubin(cuda_source(design).text))
            yield [
                name,
                design.integrator.name
                + " (auto)" * (method == choose_integrator(run, False) != "auto"),
                *(used[key] for key in ("registers", "spills", "stack")),
                fp64_per_step(design) if method in ("auto", "dopri8") else "",
                *count(step_program(design)),
            ]


def main() -> None:
    header = ["model", "method", "registers", "spill bytes", "stack bytes"]
    header += ["FP64 instructions a step", "traced instructions", "traced accesses"]
    print_table("CUDA kernels for sm_80 (compiled, not run)", header, _rows())
