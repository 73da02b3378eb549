"""Counts the FP64 instructions in the machine code of one step."""

import re
from unittest import mock

from gpumap.cuda.source import assemble
from gpumap.drivers.kernel_design import KernelDesign
from gpumap.formula.equations import Equations
from gpumap.integrators.adaptive import Embedded
from gpumap.integrators.fixed_step import FixedStep
from gpumap.integrators.iteration import iterate
from gpumap.trace.control import everywhere
from gpumap.trace.operations import walk
from gpumap.trace.tracer import THREAD, trace
from harness.cuda import nvrtc


def _bare_step(design: KernelDesign) -> None:
    """The orbit, its vectors and the error estimate, without step control and samples."""
    orbit = design.traced_orbit()
    record = orbit.record
    record.status.set(0.0)
    step = record.state[design.size - 1]  # Any number that varies.
    if isinstance(design.integrator, Embedded):
        trial = design.integrator.attempt(orbit, orbit.frames[0], step)
        record.state.copy(trial.state)
        record.vectors.copy(trial.vectors)
        record.carry.copy(trial.carry)
        record.amplitude[0] = trial.error.get()
    elif isinstance(design.integrator, FixedStep):
        body = design.integrator.stepper(orbit, orbit.frames[0])
        body.middle(step, orbit.now)
        body.join(step, orbit.now)
        body.put_back()
    else:
        iterate(orbit, orbit.frames[0], record.state, record.vectors, orbit.now, everywhere(True))


def fp64_per_step(design: KernelDesign) -> int:
    """Counts in the machine code of an unrolled step, without its rare branches."""
    with mock.patch.object(Equations, "is_large", False):
        program = trace(lambda: _bare_step(design), THREAD._replace(precision=design.precision))
    for function in program.functions:
        for operation in walk(function.body):
            if operation.name == "when" and operation.detail:
                operation.body = []
    program.prune()
    source = assemble(program).text.replace("ROLLED for (int", '_Pragma("unroll") for (int')
    source = re.sub(r"CALLED (double|float) own", r"INLINE \1 own", source)
    source = re.sub(
        r" && is_exactly\(held.status.record., RUNNING\)|each_single\(\[.*?\}\);",
        "",
        source,
        flags=re.DOTALL,
    )
    body, *_ = re.split(
        r"\n\$\S+:\n",
        nvrtc.disassembly(nvrtc.compile_cubin(source).cubin).split(".text.advance:")[1],
    )
    return len(re.findall(r"\b(?:D(?:FMA|MUL|ADD|SETP)|F2F\S*F64)\b", body))
