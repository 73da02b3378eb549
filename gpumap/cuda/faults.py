"""What has gone wrong with a GPU or with CuPy, in plain words and with the cure."""

import importlib.metadata
from contextlib import suppress
from typing import NamedTuple

from gpumap.errors import first_line

_BUILDS = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")
TO_CUDA_12 = (
    "uninstall cupy-cuda13x and the CUDA 13 packages, then install gpumap's extra cuda12, as in "
    'pip install ".[cuda12]"'
)
FREE_MEMORY = 'end the other programs on it (nvidia-smi lists them), or use backend = "cpu"'


class Fault(NamedTuple):
    cause: str
    cure: str
    has_gpu: bool = True
    """If not, the cure is told only to those who ask for a GPU."""

    def __str__(self) -> str:
        return f"{self.cause}; {self.cure}"


NO_GPU = Fault("no GPU is visible", "check nvidia-smi and CUDA_VISIBLE_DEVICES", has_gpu=False)
FORKED = Fault(
    "CUDA does not work in a process that was forked after CUDA had started",
    'start processes with multiprocessing.get_context("spawn")',
)
_ADMINISTRATOR = "check the driver with nvidia-smi, and restart the machine if that fails too"
_NO_MEMORY, _NOT_INITIALISED, _OLD_DRIVER, _NO_DEVICE = 2, 3, 35, 100
_BY_STATUS = {
    _NO_MEMORY: ("is out of memory", FREE_MEMORY),
    46: (
        "is taken by another process",
        "wait for that to end, or name a free GPU in CUDA_VISIBLE_DEVICES",
    ),
    702: (
        "was stopped by the display's watchdog",
        'use a GPU that drives no display, or backend = "cpu"',
    ),
    803: ("has a driver that does not fit its library", _ADMINISTRATOR),
    999: ("failed for no known reason", _ADMINISTRATOR),
}
"""CUDA's runtime and its driver give these errors the same numbers."""


def installed_builds() -> list[str]:
    builds = []
    for name in _BUILDS:
        with suppress(importlib.metadata.PackageNotFoundError):
            importlib.metadata.distribution(name)
            builds.append(name)
    return builds


def remedy() -> str:
    """Say what to install. It never advises one CuPy over another, as the two would share one
    folder."""
    builds = installed_builds()
    if len(builds) > 1:
        return f"{' and '.join(builds)} overwrite each other: uninstall all, then install one"
    if builds:
        return (
            f"{builds[0]} is installed, so add no other CuPy: it needs an NVIDIA driver and NVRTC "
            "of its CUDA version (on Colab, choose a GPU runtime)"
        )
    return (
        "install an NVIDIA driver and gpumap's extra cuda13 (cuda12 for a driver before 580 or a "
        'GPU before Turing), as in pip install ".[cuda13]"'
    )


def of_cache(error: OSError) -> Fault:
    return Fault(
        f"CuPy cannot write its cache ({first_line(error)})",
        "set CUPY_CACHE_DIR to a folder that you can write",
    )


def of_import(error: Exception) -> Fault:
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return Fault("CuPy is not installed", remedy(), has_gpu=False)
    if isinstance(error, OSError) and error.filename:  # A missing library has no file name.
        return of_cache(error)
    return Fault(f"CuPy cannot be imported ({first_line(error)})", remedy(), has_gpu=False)


def of_driver(error: Exception, driver_version: int) -> Fault:
    """CUDA has failed to count its devices. A missing driver has the version 0."""
    status = getattr(error, "status", None)
    if status == _NOT_INITIALISED:
        return Fault(f"CUDA cannot start ({first_line(error)})", f"after a fork, {FORKED.cure}")
    if status == _NO_DEVICE:
        return NO_GPU
    if status == _OLD_DRIVER and driver_version:
        cure = f"update it, or {TO_CUDA_12}" if driver_version >= 12000 else "update it"
        version = f"{driver_version // 1000}.{driver_version % 1000 // 10}"
        return Fault(f"the NVIDIA driver is of CUDA {version}, too old for this CuPy", cure)
    if status in _BY_STATUS:
        return of_device("the GPU", error)
    return Fault(f"CuPy finds no usable driver ({first_line(error)})", remedy(), has_gpu=False)


def of_device(name: str, error: Exception) -> Fault:
    """`error` is one of CUDA's runtime or driver, or of CuPy's pool of memory."""
    status = _NO_MEMORY if isinstance(error, MemoryError) else getattr(error, "status", 0)
    if known := _BY_STATUS.get(status):
        return Fault(f"{name} {known[0]}", known[1])
    # After most other errors, CUDA refuses every call of this process.
    return Fault(f"{name} failed ({first_line(error)})", "restart Python, and check nvidia-smi")
