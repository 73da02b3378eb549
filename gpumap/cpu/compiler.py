"""Compiles a traced function with numba's code generator, for the processor that numba targets.

Handing numba LLVM instructions skips its type inference, which took most of the compile time.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding

from gpumap.cpu.machine_code import MachineCode
from gpumap.cpu.numba_internals import host_features, library_of, machine_code_of
from gpumap.cpu.printer import LlvmPrinter
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import Target, trace


def native_target() -> Target:
    present = set(host_features().split(","))
    width = 8 if "+avx512f" in present else 4 if "+avx" in present else 2
    # Every 64-bit ARM fuses, but LLVM reports no features on Apple's.
    is_arm = binding.get_process_triple().startswith(("aarch64", "arm64"))
    fused = is_arm or bool(present & {"+fma", "+avx512f"})
    return Target(width, fused, registers=32 if is_arm or width == 8 else 16)


def build_library(
    body: Callable[[], None], registers: int = 1, precision: str = REAL, may_fuse: bool = True
) -> tuple[Any, LlvmPrinter]:
    """numba's finished library. A value of Lanes spans `registers` SIMD registers."""
    target = native_target()
    wide_flags = target.width < 8 and precision == REAL
    width = target.width * registers * (1 if precision == REAL else 2)
    target = Target(width, target.fused and may_fuse, precision, target.registers // registers)
    printer = LlvmPrinter(trace(body, target), target.width, wide_flags)
    return library_of(printer.text()), printer


def compile_traced(
    body: Callable[[], None], registers: int = 1, precision: str = REAL, may_fuse: bool = True
) -> MachineCode:
    library, printer = build_library(body, registers, precision, may_fuse)
    return MachineCode(machine_code_of(library), printer.width, printer.slots)
