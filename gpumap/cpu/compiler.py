"""Compiles a traced function with numba's code generator, for the processor that numba targets.

Handing numba LLVM instructions skips its type inference, which took most of the compile time.
"""

from collections.abc import Callable
from typing import Any

from numba.core import codegen, config
from numba.core.compiler_lock import global_compiler_lock

from gpumap.cpu.machine_code import ENTRY_POINT, MachineCode
from gpumap.cpu.trace import Target, Trace


def native_target() -> Target:
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = codegen.get_host_cpu_features()
    present = set(features.split(","))
    width = 8 if "+avx512f" in present else 4 if "+avx" in present else 2
    return Target(width, fused=bool(present & {"+fma", "+avx512f", "+neon"}))


def build_library(body: Callable[[], None], registers: int = 1) -> tuple[Any, Trace]:
    """numba's finished library. A value of Lanes spans `registers` SIMD registers."""
    target = native_target()
    with global_compiler_lock:
        library = codegen.JITCPUCodegen("gpumap").create_library("kernel")
        library.enable_object_caching()
        trace = Trace(
            library.create_ir_module("kernel"), target._replace(width=target.width * registers)
        )
        with trace.function(ENTRY_POINT):
            body()
        library.add_ir_module(trace.module)
        library.finalize()
    return library, trace


def compile_traced(body: Callable[[], None], registers: int = 1) -> MachineCode:
    library, trace = build_library(body, registers)
    _, _, (object_code, _) = library.serialize_using_object_code()
    return MachineCode(object_code, trace.target.width, trace.workspace_slots)
