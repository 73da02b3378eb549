"""Finds out whether CuPy can really run a kernel here, and on what."""

import atexit
import importlib
import importlib.util
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from gpumap.cuda import faults
from gpumap.cuda.faults import Fault
from gpumap.cuda.source import OPTIONS
from gpumap.errors import first_line, notify
from gpumap.files import cache_folder

_TURING = (7, 5)
"""CUDA 13 compiles for no older architecture."""


class Device(NamedTuple):
    number: int
    name: str


class Survey(NamedTuple):
    devices: tuple[Device, ...]
    faults: tuple[Fault, ...]
    """Why each other GPU cannot be used, or why none was found."""

    @property
    def problem(self) -> Fault | None:
        """Why there is no usable device."""
        if self.devices:
            return None
        return self.faults[0]._replace(cause=", and ".join(x.cause for x in self.faults))


class _Started(NamedTuple):
    process: int
    proven: dict[int, Device]
    """A device that has failed is tried again each time, as it may have become free."""


_started: WeakKeyDictionary[Any, _Started] = WeakKeyDictionary()


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _give_cupy_a_cache() -> None:
    """CuPy cannot even be imported without one, and a cluster's home is often read-only."""
    if "cupy" in sys.modules or "CUPY_CACHE_DIR" in os.environ:
        return
    usual = Path(os.path.expanduser("~/.cupy/kernel_cache"))
    if importlib.util.find_spec("cupy") and not _is_writable(usual):
        folder = cache_folder() / "cupy"
        if not _is_writable(folder):
            folder = Path(tempfile.mkdtemp(prefix="gpumap-cupy-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["CUPY_CACHE_DIR"] = str(folder)


def import_cupy() -> Any:
    """CuPy's warnings come as notices of one line. A missing driver is reported elsewhere."""
    if sys.modules.get("cupy"):  # Catching warnings is not safe among threads.
        return importlib.import_module("cupy")
    _give_cupy_a_cache()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return importlib.import_module("cupy")
        finally:
            for text in (" ".join(str(x.message).split()).strip("- ") for x in caught):
                if "multiple CuPy packages" in text:
                    notify(f"warning: several CuPy packages are installed; {faults.remedy()}")
                elif "CuPy" in text and "CUDA path" not in text:
                    notify(f"warning from CuPy: {text[:300]}")


def cuda_errors(cupy: Any) -> tuple[type[Exception], ...]:
    return cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError


@contextmanager
def using(cupy: Any, number: int) -> Iterator[None]:
    """CuPy's own `with Device` ends by selecting GPU 0 in a thread that had none. That takes the
    card, and fails if another process has it."""
    previous = cupy.cuda.runtime.getDevice() if cupy.cuda.driver.ctxGetCurrent() else None
    cupy.cuda.Device(number).use()
    try:
        yield
    finally:
        if previous is not None and previous != number:
            cupy.cuda.Device(previous).use()


def _try_device(cupy: Any, number: int) -> Device | Fault:
    """Compiling and loading is the only proof that NVRTC and the driver suit the device."""
    runtime = cupy.cuda.runtime
    try:
        facts = runtime.getDeviceProperties(number)
        name = facts["name"].decode(errors="replace")
        if (facts["major"], facts["minor"]) < _TURING and runtime.runtimeGetVersion() >= 13000:
            return Fault(f"GPU {number}, a {name}, is too old for CUDA 13", faults.TO_CUDA_12)
        with using(cupy, number):
            module = cupy.RawModule(code='extern "C" __global__ void probe() {}', options=OPTIONS)
            module.get_function("probe")
    except cuda_errors(cupy) as error:
        return faults.of_device(f"GPU {number}", error)
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            return faults.of_cache(error)
        cause = f"CuPy cannot compile and load a kernel with NVRTC ({first_line(error)})"
        return Fault(cause, faults.remedy())
    return Device(number, name)


def _driver_version(cupy: Any) -> int:
    with suppress(Exception):
        return int(cupy.cuda.runtime.driverGetVersion())
    return 0


def survey(only_first: bool = False) -> Survey:
    # A broken driver or library may surface as nearly any exception.
    try:
        cupy = import_cupy()
    except Exception as error:
        return Survey((), (faults.of_import(error),))
    if cupy in _started and _started[cupy].process != os.getpid():
        return Survey((), (faults.FORKED,))
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        return Survey((), (faults.of_driver(error, _driver_version(cupy)),))
    proven = _started.setdefault(cupy, _Started(os.getpid(), {})).proven
    numbers = range(min(count, 1) if only_first else count)
    found = [proven.get(number) or _try_device(cupy, number) for number in numbers]
    devices = tuple(x for x in found if isinstance(x, Device))
    proven.update({x.number: x for x in devices})
    return Survey(devices, tuple(x for x in found or [faults.NO_GPU] if isinstance(x, Fault)))
