"""All that gpumap takes from numba. Its code generator is private, so any release may change it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
from llvmlite import binding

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
def host_features() -> str:
    from numba.core import codegen, config

    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    return str(codegen.get_host_cpu_features() if features is None else features)


@_as_tested()
def library_of(instructions: str) -> Any:
    from numba.core import codegen
    from numba.core.compiler_lock import global_compiler_lock

    class Codegen(codegen.JITCPUCodegen):
        def _customize_tm_options(self, options: dict[str, Any]) -> None:
            super()._customize_tm_options(options)
            if re.match("x86_64.*linux", binding.get_process_triple()):
                # numba's large code model takes a second instruction for every constant.
                options.update(reloc="pic", codemodel="small")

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
