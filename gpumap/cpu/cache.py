"""Compiled kernels on disk. A damaged or unwritable cache only costs a compilation."""

import contextlib
import hashlib
import os
import struct
import threading
from collections.abc import Callable
from dataclasses import fields
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

from gpumap.catalogue import FEATURES
from gpumap.cpu.machine_code import Kernel, MachineCode
from gpumap.files import cache_folder, write_atomically
from gpumap.numerics.design import Design

_NUMBA_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX", "NUMBA_OPT")
_FEATURE_FOLDERS = sorted({"numerics", "drivers", *(x.__module__.split(".")[1] for x in FEATURES)})
_HEADER = struct.Struct("<qqq")
_loaded: dict[str, Kernel] = {}
_lock = threading.Lock()


def _host_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


@cache
def _toolchain() -> bytes:
    """A digest of all but the design that shapes the machine code."""
    package = Path(__file__).parent.parent
    machine = (binding.get_process_triple(), binding.get_host_cpu_name(), _host_features())
    settings = [os.environ.get(name) for name in _NUMBA_SETTINGS]
    digest = hashlib.sha256(repr((llvmlite.__version__, machine, settings)).encode())
    for pattern in (
        "cpu/*.py",
        "formula/*.py",
        "trace/*.py",
        *(f"{x}/**/*.{ending}" for x in _FEATURE_FOLDERS for ending in ("py", "json")),
        "status.py",
    ):
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.digest()


def _described(design: Design) -> Any:
    system = design.system
    model = (
        system.kind,
        system.usual_events,
        system.size,
        [node.key for node in system.formulas],
        [(index, node.key) for index, node in system.periods],
        [node.key for node in (*system.events, *system.extras, *system.followed)],
        (len(system.events), system.seams, system.tilts, system.resets, system.section),
        system.lengths,
    )
    rest = [getattr(design, x.name) for x in fields(design) if x.name not in ("system", "host")]
    return model, rest, design.host and _described(design.host)


def _read(path: Path) -> MachineCode | None:
    try:
        data = path.read_bytes()
    except OSError:
        return None
    checksum, body = data[:32], data[32:]
    if hashlib.sha256(path.name.encode() + body).digest() != checksum:
        return None
    return MachineCode(body[_HEADER.size :], *_HEADER.unpack_from(body))


def _write(path: Path, code: MachineCode) -> None:
    body = _HEADER.pack(code.width, code.workspace_slots, code.result_rows) + code.object_code
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with write_atomically(path) as stream:
            stream.write(hashlib.sha256(path.name.encode() + body).digest() + body)


def _compile(design: Design) -> MachineCode:
    from gpumap.cpu.compiler import compile_traced
    from gpumap.cpu.shell import advance, registers_per_value

    return compile_traced(lambda: advance(design), registers_per_value(design), design.precision)


def cached_kernel(description: Any, compile_it: Callable[[], MachineCode]) -> Kernel:
    """The repr of `description` must tell this kernel from any other."""
    key = hashlib.sha256(_toolchain() + repr(description).encode()).hexdigest()[:40]
    with _lock:
        if key not in _loaded:
            path = cache_folder() / f"{key}.kernel"
            code = _read(path)
            if code is None:
                code = compile_it()
                _write(path, code)
            _loaded[key] = Kernel(code)
        return _loaded[key]


def kernel_for(design: Design) -> Kernel:
    return cached_kernel(_described(design), partial(_compile, design))
