"""The files of compiled kernels. A damaged or unwritable cache only costs a compilation.

    KEY.quick, KEY.optimised   machine code; KEY digests the printed code and the toolchain
    KEY.spent                  a byte for each share of time that was spent in the quick build
    NAME.index                 the KEY of a kernel; NAME digests its description and the source

The index only saves tracing. So an edit that leaves the printed code as it was compiles nothing.
"""

import contextlib
import hashlib
import os
import struct
from functools import cache
from pathlib import Path

import llvmlite

from gpumap.cpu.machine_code import Build, MachineCode, PrintedCode, Shape
from gpumap.cpu.processor import processor
from gpumap.cpu.sources import source_digest
from gpumap.files import cache_folder, write_atomically

_RECIPE = 1
"""Raise this when the same printed code is to be compiled in another way."""
_HEADER = struct.Struct(f"<{len(Shape._fields)}q")


@cache
def _toolchain() -> bytes:
    return repr((_RECIPE, llvmlite.__version__, processor(), os.environ.get("NUMBA_OPT"))).encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(_toolchain() + content).hexdigest()[:40]


def key_of(code: PrintedCode) -> str:
    return _digest(f"{code.shape}{code.text}".encode())


def _read(name: str) -> bytes | None:
    try:
        data = (cache_folder() / name).read_bytes()
    except OSError:
        return None
    checksum, body = data[:32], data[32:]
    return body if hashlib.sha256(name.encode() + body).digest() == checksum else None


def _write(name: str, body: bytes) -> None:
    with contextlib.suppress(OSError):
        cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        # The checksum shows what a crash has torn, so there is no need to wait for the disk.
        with write_atomically(cache_folder() / name, durable=False) as stream:
            stream.write(hashlib.sha256(name.encode() + body).digest() + body)


def read_code(key: str, build: Build) -> MachineCode | None:
    body = _read(f"{key}.{build.value}")
    if body is None:
        return None
    return MachineCode(body[_HEADER.size :], Shape(*_HEADER.unpack_from(body)))


def write_code(key: str, build: Build, code: MachineCode) -> None:
    _write(f"{key}.{build.value}", _HEADER.pack(*code.shape) + code.object_code)


def _index_name(description: str) -> str | None:
    source = source_digest()
    return None if source is None else f"{_digest(source + description.encode())}.index"


def read_index(description: str) -> str | None:
    name = _index_name(description)
    body = _read(name) if name else None
    return body.decode() if body else None


def write_index(description: str, key: str) -> None:
    if name := _index_name(description):
        _write(name, key.encode())


def _spent_path(key: str) -> Path:
    return cache_folder() / f"{key}.spent"


def read_shares_spent(key: str) -> int:
    try:
        return _spent_path(key).stat().st_size
    except OSError:
        return 0


def add_shares_spent(key: str, shares: int) -> None:
    """Appending lets several processes count at once."""
    with contextlib.suppress(OSError), _spent_path(key).open("ab") as stream:
        stream.write(b"." * shares)
