"""Turns a traced function into LLVM's text, and that into machine code, quickly or well.

The tracer has already fused the products and fixed the order of every sum. No instruction allows
LLVM to round otherwise, so both builds give the same bits.
"""

from collections.abc import Callable
from functools import cache

from llvmlite import binding

from gpumap.cpu.machine_code import Build, MachineCode, PrintedCode, Shape
from gpumap.cpu.printer import LlvmPrinter
from gpumap.cpu.processor import processor
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import Target, trace

_MOST_LINES_AT_LEVEL_0 = 50_000
"""Level 0 never reuses a place on the stack, and took up to 9 bytes of it for each line. This
bound keeps a kernel well within the megabyte that a thread has on every system."""


def native_target() -> Target:
    host = processor()
    present = set(host.features.split(","))
    width = 8 if "+avx512f" in present else 4 if "+avx" in present else 2
    # Every 64-bit ARM fuses, but LLVM reports no features on Apple's.
    fused = host.is_arm or bool(present & {"+fma", "+avx512f"})
    return Target(width, fused, registers=32 if host.is_arm or width == 8 else 16)


def printed(
    body: Callable[[], None], registers: int = 1, precision: str = REAL, may_fuse: bool = True
) -> PrintedCode:
    """A value of Lanes spans `registers` SIMD registers."""
    target = native_target()
    wide_flags = target.width < 8 and precision == REAL
    width = target.width * registers * (1 if precision == REAL else 2)
    target = Target(width, target.fused and may_fuse, precision, target.registers // registers)
    printer = LlvmPrinter(trace(body, target), width, wide_flags)
    text = printer.text()
    return PrintedCode(text, Shape(width, printer.slots, lines=text.count("\n")))


@cache
def _target_machine(level: int) -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(processor().triple)
    return target.create_target_machine(opt=level, jit=True, **processor().machine_options)


def _quick_object_code(code: PrintedCode) -> bytes:
    """Select instructions for the text as it stands, with no pass over it before."""
    # On ARM, level 0 would take another instruction selector than the optimised build has.
    is_plain = processor().is_x86 and code.shape.lines <= _MOST_LINES_AT_LEVEL_0
    machine = _target_machine(0 if is_plain else 1)
    with binding.parse_assembly(code.text) as module:
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        return bytes(machine.emit_object(module))


def compiled(code: PrintedCode, build: Build) -> MachineCode:
    if build is Build.QUICK:
        return MachineCode(_quick_object_code(code), code.shape)
    from gpumap.cpu.numba_internals import library_of, machine_code_of

    return MachineCode(machine_code_of(library_of(code.text)), code.shape)
