"""The optimised build, by numba's code generator. That is private, so any release may change it.

Handing numba LLVM's instructions skips its type inference, which is most of its usual compile time.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding

from gpumap.cpu.processor import processor
from gpumap.errors import InputError, first_line

NEWEST_TESTED = "0.68"


@contextmanager
def _as_tested() -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, TypeError, ValueError) as error:
        raise InputError(
            f"numba {numba.__version__} has changed the code generator that gpumap uses "
            f'({first_line(error)}); install "numba=={NEWEST_TESTED}.*"'
        ) from None


@_as_tested()
def library_of(instructions: str) -> Any:
    from numba.core import codegen
    from numba.core.compiler_lock import global_compiler_lock

    class Codegen(codegen.JITCPUCodegen):
        def _customize_tm_options(self, options: dict[str, Any]) -> None:
            super()._customize_tm_options(options)
            options.update(processor().machine_options)

    with global_compiler_lock:
        library = Codegen("gpumap").create_library("kernel")
        library.enable_object_caching()
        module = binding.parse_assembly(f"{library.create_ir_module('kernel')}\n{instructions}")
        module.verify()
        library.add_llvm_module(module)
        library.finalize()
    return library


@_as_tested()
def machine_code_of(library: Any) -> bytes:
    _, _, (object_code, _) = library.serialize_using_object_code()
    return bytes(object_code)
