"""Compiles CUDA source as CuPy does, but without a device, and inspects the cubin."""

import re
from functools import cache
from typing import NamedTuple

from cupy.cuda import nvrtc

from gpumap.cuda.source import OPTIONS
from harness.cuda.tools import run_tool

# What cupy.cuda.compiler adds to the options of a RawModule.
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")


class Compiled(NamedTuple):
    cubin: bytes
    log: str
    ptx: str


@cache
def compile_cubin(source, architecture=80, options=OPTIONS):
    program = nvrtc.createProgram(source, "gpumap.cu", (), ())
    flags = [
        *options,
        *CUPY_OPTIONS,
        f"-arch=sm_{architecture}",
        "--ptxas-options=-v",
        "--no-cache",
    ]
    try:
        nvrtc.compileProgram(program, flags)
        cubin = nvrtc.getCUBIN(program)
        return Compiled(cubin, nvrtc.getProgramLog(program), nvrtc.getPTX(program).decode())
    except nvrtc.NVRTCError as error:
        raise AssertionError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)


def compile_ptx(source, options=OPTIONS):
    """What NVRTC's optimiser hands to the assembler, for an A100."""
    program = nvrtc.createProgram(source, "gpumap.cu", (), ())
    try:
        nvrtc.compileProgram(program, [*options, *CUPY_OPTIONS, "-arch=compute_80"])
        return nvrtc.getPTX(program).decode()
    finally:
        nvrtc.destroyProgram(program)


def parameter_sizes(compiled):
    """The size in bytes of each parameter of each kernel."""
    sizes = {}
    for section in re.split(r"\n\.nv\.info\.", run_tool("cuobjdump", compiled.cubin, "-elf"))[1:]:
        found = re.findall(r"Ordinal\s*: (0x\w+)\s+Offset\s*: 0x\w+\s+Size\s*: (0x\w+)", section)
        pairs = sorted((int(ordinal, 16), int(size, 16)) for ordinal, size in found)
        sizes[section.split()[0]] = [size for _, size in pairs]
    return {name: sizes[name] for name in re.findall(r"entry function '(\w+)'", compiled.log)}


def declared_parameter_sizes(compiled):
    """The same, from the PTX that the cubin was assembled from. This starts no tool."""
    return {
        name: [int(bits) // 8 for bits in re.findall(r"\.param \.[busf](\d+)", parameters)]
        for name, parameters in re.findall(r"\.entry (\w+)\((.*?)\)", compiled.ptx, re.DOTALL)
    }


def resources(compiled, kernel="advance"):
    report = compiled.log[compiled.log.index(f"Function properties for {kernel}") :]
    stack, stores, loads = re.search(
        r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", report
    ).groups()
    return {
        "registers": int(re.search(r"Used (\d+) registers", report)[1]),
        "stack": int(stack),
        "spills": int(stores) + int(loads),
    }


def resources_of(source):
    return resources(compile_cubin(source))


def disassembly(cubin):
    return run_tool("nvdisasm", cubin, "-c")
