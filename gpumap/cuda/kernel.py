"""Compiles a design for the current device, with as many fields in registers as do no harm."""

from typing import Any, NamedTuple

from gpumap.cuda.source import OPTIONS, WARP, Source, cuda_source
from gpumap.drivers.kernel_design import KernelDesign

_FULL = 248
"""A kernel with so many of a thread's 255 registers has none to spare."""
MOST_HELD = 96
"""A double takes two registers, and the step itself needs some."""
_TRIES = 3
"""Each takes a compilation, the first time that a model runs."""


class Kernel(NamedTuple):
    source: Source
    advance: Any
    pack: Any
    unpack: Any


def _compiled(cupy: Any, source: Source) -> Kernel:
    module = cupy.RawModule(code=source.text, options=OPTIONS)
    return Kernel(source, *map(module.get_function, ("advance", "pack", "unpack")))


def load_kernel(cupy: Any, design: KernelDesign, group: int = WARP) -> Kernel:
    """The compiler spills to a thread's local memory, so no kernel that needs more of that than the
    plain one is taken. All of them give the same bits."""
    plain = _compiled(cupy, cuda_source(design, 0, group))
    if plain.advance.num_regs >= _FULL:
        return plain
    best, too_many = plain, MOST_HELD + 1
    wanted = MOST_HELD
    for _ in range(_TRIES):
        kernel = _compiled(cupy, cuda_source(design, wanted, group))
        if kernel.advance.local_size_bytes > plain.advance.local_size_bytes:
            too_many = kernel.source.held
        elif wanted == MOST_HELD:
            return kernel
        else:
            best = kernel
        wanted = (best.source.held + too_many) // 2
    return best
