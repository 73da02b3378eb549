"""Builds CUDA source for the host: with g++, or from the PTX that NVRTC makes of it."""

import ctypes
import hashlib
import importlib
import json
import os
import subprocess
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_dir

from tests import ptx

SHIM = Path(__file__).with_name("host_shim.hpp")
# The C library has a function named `advance` too; -Bsymbolic binds calls to ours.
_SHARED = ("-std=c++17", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-ffp-contract=off")
_FAST = ("-O2", "-march=native", "-fno-math-errno", "-fno-tree-vectorize")
_SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def load_nvrtc():
    """This needs the real CuPy. A sanitized run does without: its cubins are built beforehand."""
    if "STAND_IN_SANITIZE" not in os.environ:
        importlib.import_module("tests.nvrtc").nvrtc.getVersion()


def _folder():
    """It asks gpumap for nothing, so that the benchmarks can build an earlier release's kernels."""
    folder = Path(os.environ.get("GPUMAP_CACHE") or user_cache_dir("gpumap"), "stand-in")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def build_from_ptx(source, options, change=str):
    """As `build`, but the library executes NVRTC's own PTX, after `change` has edited its text."""
    from tests import nvrtc

    code, sizes = ptx.translate(change(nvrtc.compile_ptx(source, options)))
    library = _folder() / f"{hashlib.sha256(code.encode()).hexdigest()[:32]}.so"
    with FileLock(f"{library}.lock"):
        if not library.exists():
            flags = [*_SHARED[1:], "-O1", "-fwrapv", "-fno-strict-aliasing", *_FAST[1:], "-w"]
            command = ["gcc", *flags, "-x", "c", "-", "-lm", "-o", f"{library}.tmp"]
            subprocess.run(command, input=code, text=True, check=True)
            os.replace(f"{library}.tmp", library)
    return ctypes.CDLL(str(library)), sizes


def build(source, options):
    """The loaded library, and the parameter sizes of each kernel in the cubin."""
    sanitize = "STAND_IN_SANITIZE" in os.environ
    key = hashlib.sha256(repr((source, options, SHIM.read_text())).encode()).hexdigest()[:32]
    folder = _folder()
    sizes_file, library = folder / f"{key}.json", folder / f"{key}-{sanitize}.so"
    with FileLock(folder / f"{key}.lock"):
        if not sizes_file.exists():
            from tests import nvrtc

            # Optimising takes long, and does not change the parameters.
            compiled = nvrtc.compile_cubin(source, options=(*options, "--Ofast-compile=max"))
            sizes_file.write_text(json.dumps(nvrtc.parameter_sizes(compiled)))
        sizes = json.loads(sizes_file.read_text())
        if not library.exists():
            flags = [*_SHARED, *(_SANITIZED if sanitize else _FAST)]
            subprocess.run(
                ["g++", *flags, "-include", SHIM, "-x", "c++", "-", "-o", f"{library}.tmp"],
                input=source + "".join(f"\nEXPORT_KERNEL({name})" for name in sizes),
                text=True,
                check=True,
                env={key: value for key, value in os.environ.items() if key != "LD_PRELOAD"},
            )
            os.replace(f"{library}.tmp", library)
    return ctypes.CDLL(str(library)), sizes
