"""Finds out whether CuPy can really run a kernel here, and on what."""

import importlib
import warnings
from typing import Any, NamedTuple

from gpumap.cuda.source import OPTIONS

INSTALL_HINT = (
    "install an NVIDIA driver and gpumap's extra cuda13 (cuda12 for a driver before 580 or a GPU "
    'before Turing), as in pip install ".[cuda13]"'
)


class Device(NamedTuple):
    number: int
    name: str


class Survey(NamedTuple):
    devices: tuple[Device, ...]
    problem: str | None
    """Why there is no usable device."""


def import_cupy() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module("cupy")


def _first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return (lines or [type(error).__name__])[0][:200]


def _try_device(cupy: Any, number: int) -> Device:
    """Compiling and loading is the only proof that NVRTC and the driver suit the device."""
    with cupy.cuda.Device(number):
        module = cupy.RawModule(code='extern "C" __global__ void probe() {}', options=OPTIONS)
        module.get_function("probe")
    name = cupy.cuda.runtime.getDeviceProperties(number)["name"]
    return Device(number, name.decode(errors="replace"))


def survey() -> Survey:
    # A broken driver or library may surface as nearly any exception.
    try:
        cupy = import_cupy()
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return Survey((), "CuPy is not installed")
        return Survey((), f"CuPy finds no usable driver ({_first_line(error)})")
    devices, problem = [], "no GPU is visible"
    for number in range(count):
        try:
            devices.append(_try_device(cupy, number))
        except Exception as error:
            problem = f"CuPy cannot compile and load a kernel with NVRTC ({_first_line(error)})"
    return Survey(tuple(devices), None if devices else problem)
