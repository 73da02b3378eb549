"""Builds CUDA source for the host: with g++, or from the PTX that NVRTC makes of it."""

import ctypes
import fcntl
import hashlib
import importlib
import json
import os
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_dir

from harness.cuda import ptx

SHIM = Path(__file__).with_name("host_shim.hpp")
# The C library has a function named `advance` too; -Bsymbolic binds calls to ours.
_SHARED = ("-std=c++17", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-ffp-contract=off")
_FAST = ("-O1", "-march=native", "-fno-math-errno", "-fno-tree-vectorize")
_QUICK_TO_BUILD = ("-Og", *_FAST[1:])
_SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
_LINKER = ("-fuse-ld=gold",) if shutil.which("ld.gold") else ()  # It links sooner.


def load_nvrtc():
    """This needs the real CuPy. A sanitized run does without: its cubins are built beforehand."""
    if "STAND_IN_SANITIZE" not in os.environ:
        importlib.import_module("harness.cuda.nvrtc").nvrtc.getVersion()


def cache_folder():
    """It asks gpumap for nothing, so that the benchmarks can build an earlier release's kernels."""
    folder = Path(os.environ.get("GPUMAP_CACHE") or user_cache_dir("gpumap"), "stand-in")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _locked(path):
    """Tests that run side by side often need the same library."""
    with open(path, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def c_library(code):
    library = cache_folder() / f"{hashlib.sha256(code.encode()).hexdigest()[:32]}.so"
    with _locked(f"{library}.lock"):
        if not library.exists():
            flags = [*_SHARED[1:], *_FAST, "-fwrapv", "-fno-strict-aliasing", "-w"]
            command = ["gcc", *flags, "-x", "c", "-", "-lm", "-o", f"{library}.tmp"]
            subprocess.run(command, input=code, text=True, check=True)
            os.replace(f"{library}.tmp", library)
    return ctypes.CDLL(str(library))


def build_from_ptx(source, options, change=str):
    """As `build`, but the library executes NVRTC's own PTX, after `change` has edited its text."""
    from harness.cuda import nvrtc

    code, sizes = ptx.translate(change(nvrtc.compile_ptx(source, options)))
    return c_library(code), sizes


def _gxx(words, source=""):
    environment = {key: value for key, value in os.environ.items() if key != "LD_PRELOAD"}
    subprocess.run(["g++", "-pipe", *words], input=source, text=True, check=True, env=environment)


def _precompiled_shim(flags):
    """A copy of the shim, with its parsed form beside it. Parsing is a third of a small build."""
    text = SHIM.read_text()
    header = cache_folder() / f"{hashlib.sha256(repr((text, flags)).encode()).hexdigest()[:32]}.hpp"
    with _locked(f"{header}.lock"):
        if not header.exists():
            _gxx([*flags, "-c", "-x", "c++-header", SHIM, "-o", f"{header}.gch"])
            header.write_text(text)
    return header


def build(source, options):
    """The loaded library, and the parameter sizes of each kernel in the cubin."""
    sanitize = "STAND_IN_SANITIZE" in os.environ
    key = hashlib.sha256(repr((source, options, SHIM.read_text())).encode()).hexdigest()[:32]
    folder = cache_folder()
    sizes_file, library = folder / f"{key}.json", folder / f"{key}-{sanitize}.so"
    with _locked(folder / f"{key}.lock"):
        if not sizes_file.exists():
            from harness.cuda import nvrtc

            # This level is the quickest: "max" leaves the assembler far more code.
            compiled = nvrtc.compile_cubin(source, options=(*options, "--Ofast-compile=mid"))
            sizes_file.write_text(json.dumps(nvrtc.declared_parameter_sizes(compiled)))
        sizes = json.loads(sizes_file.read_text())
        if not library.exists():
            flags = [*_SHARED, *(_SANITIZED if sanitize else _QUICK_TO_BUILD)]
            exports = "".join(f"\nEXPORT_KERNEL({name})" for name in sizes)
            words = [*flags, *_LINKER, "-include", _precompiled_shim(flags), "-x", "c++"]
            _gxx([*words, "-", "-o", f"{library}.tmp"], source + exports)
            os.replace(f"{library}.tmp", library)
    return ctypes.CDLL(str(library)), sizes
