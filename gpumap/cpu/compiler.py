"""Compiles a traced function with numba's code generator, for the processor that numba targets.

Handing numba LLVM instructions skips its type inference, which took most of the compile time.
"""

import re
from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import codegen, config
from numba.core.compiler_lock import global_compiler_lock

from gpumap.cpu.machine_code import MachineCode
from gpumap.cpu.printer import LlvmPrinter
from gpumap.trace.operations import REAL
from gpumap.trace.tracer import Target, trace


class _Codegen(codegen.JITCPUCodegen):
    def _customize_tm_options(self, options: dict[str, Any]) -> None:
        super()._customize_tm_options(options)
        if re.match("x86_64.*linux", binding.get_process_triple()):
            # numba's large code model takes a second instruction for every constant.
            options.update(reloc="pic", codemodel="small")


def native_target() -> Target:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = codegen.get_host_cpu_features()
    present = set(features.split(","))
    width = 8 if "+avx512f" in present else 4 if "+avx" in present else 2
    # Every 64-bit ARM fuses, but LLVM reports no features on Apple's.
    is_arm = binding.get_process_triple().startswith(("aarch64", "arm64"))
    fused = is_arm or bool(present & {"+fma", "+avx512f"})
    return Target(width, fused, registers=32 if is_arm or width == 8 else 16)


def build_library(
    body: Callable[[], None], registers: int = 1, precision: str = REAL
) -> tuple[Any, LlvmPrinter]:
    """numba's finished library. A value of Lanes spans `registers` SIMD registers."""
    target = native_target()
    wide_flags = target.width < 8 and precision == REAL
    width = target.width * registers * (1 if precision == REAL else 2)
    target = target._replace(
        width=width, precision=precision, registers=target.registers // registers
    )
    printer = LlvmPrinter(trace(body, target), target.width, wide_flags)
    with global_compiler_lock:
        library = _Codegen("gpumap").create_library("kernel")
        library.enable_object_caching()
        module = binding.parse_assembly(f"{library.create_ir_module('kernel')}\n{printer.text()}")
        module.verify()
        library.add_llvm_module(module)
        library.finalize()
    return library, printer


def compile_traced(
    body: Callable[[], None], registers: int = 1, precision: str = REAL
) -> MachineCode:
    library, printer = build_library(body, registers, precision)
    _, _, (object_code, _) = library.serialize_using_object_code()
    return MachineCode(object_code, printer.width, printer.slots)
