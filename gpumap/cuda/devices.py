"""Finds out whether CuPy can really run a kernel here, and on what."""

import importlib
import importlib.metadata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from gpumap.cuda.source import OPTIONS
from gpumap.errors import first_line, notify

_BUILDS = ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x")


class Device(NamedTuple):
    number: int
    name: str


class Survey(NamedTuple):
    devices: tuple[Device, ...]
    problem: str | None
    """Why there is no usable device."""


_surveys: WeakKeyDictionary[Any, dict[bool, Survey]] = WeakKeyDictionary()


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


def import_cupy() -> Any:
    """CuPy's warnings come as notices of one line. A missing driver is reported elsewhere."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return importlib.import_module("cupy")
        finally:
            for text in (" ".join(str(x.message).split()).strip("- ") for x in caught):
                if "multiple CuPy packages" in text:
                    notify(f"warning: several CuPy packages are installed; {remedy()}")
                elif "CuPy" in text and "CUDA path" not in text:
                    notify(f"warning from CuPy: {text[:300]}")


@contextmanager
def using(cupy: Any, number: int) -> Iterator[None]:
    with cupy.cuda.Device(number) as device:
        # CuPy skips setDevice if the number matches already, which would leave a new thread without
        # a context.
        device.use()
        yield


def _try_device(cupy: Any, number: int) -> Device:
    """Compiling and loading is the only proof that NVRTC and the driver suit the device."""
    with using(cupy, number):
        module = cupy.RawModule(code='extern "C" __global__ void probe() {}', options=OPTIONS)
        module.get_function("probe")
    name = cupy.cuda.runtime.getDeviceProperties(number)["name"]
    return Device(number, name.decode(errors="replace"))


def survey(only_first: bool = False) -> Survey:
    # A broken driver or library may surface as nearly any exception.
    try:
        cupy = import_cupy()
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            return Survey((), "CuPy is not installed")
        return Survey((), f"CuPy finds no usable driver ({first_line(error)})")
    if only_first in (known := _surveys.setdefault(cupy, {})):
        return known[only_first]
    devices = []
    problem = "no GPU is visible"
    for number in range(min(count, 1) if only_first else count):
        try:
            devices.append(_try_device(cupy, number))
        except Exception as error:
            problem = f"CuPy cannot compile and load a kernel with NVRTC ({first_line(error)})"
    if not devices:
        return Survey((), problem)
    return known.setdefault(only_first, Survey(tuple(devices), None))
