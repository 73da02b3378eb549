"""A stand-in for CuPy that runs kernels on the host.

It serves the tests of kernels: unlike the real CuPy on `driver.py`, it needs no process of its own.
It has only what gpumap calls. Wherever CuPy would silently do the wrong thing, it raises.
`python -m harness.cuda.stand_in ARGUMENTS` runs the command line on it.
"""

import ctypes
import sys
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from harness.cuda import host_build

_MAX_BLOCK_THREADS = 128
_local = threading.local()


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


class CompileException(Exception):
    pass


class Launch(NamedTuple):
    kernel: str
    device: int
    scalars: tuple


def current_device():
    return getattr(_local, "device", 0)


def current_stream():
    return getattr(_local, "stream", None)


def _need_context():
    """The driver's calls need a context in this thread; only the runtime's calls make one."""
    if not getattr(_local, "has_context", False):
        raise CUDADriverError("CUDA_ERROR_INVALID_CONTEXT: invalid device context")


class Stream:
    def __init__(self, non_blocking):
        self.device = current_device()

    def __enter__(self):
        assert self.device == current_device(), "the stream is on another device"
        _local.stream = self

    def __exit__(self, *_):
        _local.stream = None

    def synchronize(self):
        pass


class DeviceArray:
    def __init__(self, data, device, base=None):
        self.values, self.device, self.base = data, device, base
        self.data = SimpleNamespace(ptr=data.ctypes.data)
        self.stream = current_stream()

    def __getitem__(self, part):
        assert isinstance(part, slice), "other indexing would compile a CuPy kernel"
        return DeviceArray(self.values[part], self.device, self)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def set(self, arr):
        assert (arr.shape, arr.dtype) == (self.values.shape, self.values.dtype), "CuPy refuses it"
        self.values[:] = arr

    def get(self, out=None):
        if out is None:
            return self.values.copy()
        assert out.flags.c_contiguous and out.shape == self.values.shape, "CuPy would copy twice"
        np.copyto(out, self.values, casting="no")
        return out


def _as_argument(value, kind, size):
    """The bytes that CuPy would pass, once they are known to be what the kernel expects."""
    if isinstance(value, DeviceArray):
        assert value.device == current_device(), "the array is on another device"
        assert value.stream is current_stream(), "another stream may still be using the array"
        assert value.values.flags.c_contiguous, "a launch ignores strides"
        wanted = {"F": np.float64, "I": np.int64, None: value.values.dtype}.get(kind)
        assert value.values.dtype == wanted, "wrong array type"
        packed = np.array(value.values.ctypes.data, np.uint64)
    elif isinstance(value, np.generic | int | float):
        packed = np.array(value)  # As in CuPy, int becomes int64 and float becomes float64.
        assert kind in (packed.dtype.kind, None), f"{value!r} where the kernel takes '{kind}'"
    else:
        raise TypeError(f"Unsupported type {type(value)}")
    assert packed.nbytes == size, f"{packed.nbytes} bytes for a parameter of {size}"
    return packed


class Kernel:
    def __init__(self, cupy, code, built, name):
        _need_context()
        self.cupy, self.built, self.name = cupy, built, name
        self.code = code

    @property
    def num_regs(self):
        return self.cupy.resources(self.code)["registers"]

    @property
    def local_size_bytes(self):
        return self.cupy.resources(self.code)["stack"]

    def __call__(self, grid, block, args):
        _need_context()
        if len(self.cupy.launches) == self.cupy.failing_launch:
            raise CUDADriverError("CUDA_ERROR_LAUNCH_FAILED: unspecified launch failure")
        assert all(type(x) is tuple for x in (grid, block, args)), "CuPy needs tuples"
        (blocks,), (threads,) = grid, block
        assert 0 < blocks < 2**31 and 0 < threads <= _MAX_BLOCK_THREADS, "invalid configuration"
        library, sizes = self.built()
        assert len(args) == len(sizes[self.name]), "wrong number of arguments"
        kinds = [None] * len(args)
        if tell_kinds := getattr(library, f"kinds_{self.name}", None):  # PTX has no such types.
            tell_kinds.restype = ctypes.c_char_p
            kinds = tell_kinds().decode()
        packed = list(map(_as_argument, args, kinds, sizes[self.name]))
        scalars = tuple(int(x) for x in args if not isinstance(x, DeviceArray))
        self.cupy.launches.append(Launch(self.name, current_device(), scalars))
        pointers = (ctypes.c_void_p * len(packed))(*(x.ctypes.data for x in packed))
        library[f"launch_{self.name}"](blocks, threads, pointers)


class StandIn:
    """Takes the place of the module `cupy`. `advertised` is the free memory that it reports.

    Its devices have an A100's processors. All launches from `failing_launch` on fail.
    `resources` tells what a source needs. By default all fields that can be held fit in registers.
    """

    __version__ = "stand-in"

    def __init__(
        self,
        devices=1,
        memory=2**30,
        advertised=None,
        resources=lambda source: {"registers": 200, "stack": 0},
        failing_launch=None,
        build=host_build.build,
    ):
        self.build, self.libraries = build, []
        self.resources, self.failing_launch = resources, failing_launch
        host_build.load_nvrtc()
        self.memory, self.used = memory, Counter()
        self.launches, self.modules, self.refusals = [], 0, 0

        class Device:
            def __init__(self, device):
                assert 0 <= device < devices, "invalid device ordinal"
                self.id = device
                self.mem_info = (advertised or memory, memory)
                self.attributes = {
                    "MultiProcessorCount": 108,
                    "MaxThreadsPerMultiProcessor": 2048,
                    "MaxRegistersPerMultiprocessor": 65536,
                    "ClockRate": 1_410_000,
                }

            def use(self):
                _local.device, _local.has_context = self.id, True

            def __enter__(self):
                self.previous = current_device()
                if self.id != self.previous:  # As in CuPy.
                    self.use()
                return self

            def __exit__(self, *_):
                _local.device = self.previous

        runtime = SimpleNamespace(
            CUDARuntimeError=CUDARuntimeError,
            getDeviceCount=lambda: devices,
            getDevice=current_device,
            driverGetVersion=lambda: 13000,
            getDeviceProperties=lambda x: {"name": b"host stand-in %d" % x, "major": 8, "minor": 0},
        )
        memory_module = SimpleNamespace(OutOfMemoryError=OutOfMemoryError)
        self.cuda = SimpleNamespace(
            Device=Device, Stream=Stream, runtime=runtime, memory=memory_module
        )
        self.cuda.compiler = SimpleNamespace(CompileException=CompileException)
        self.cuda.driver = SimpleNamespace(
            CUDADriverError=CUDADriverError,
            ctxGetCurrent=lambda: getattr(_local, "has_context", False),
        )

    def _allocate(self, data):
        device = current_device()
        if self.used[device] + data.nbytes > self.memory:
            self.refusals += 1
            raise OutOfMemoryError
        self.used[device] += data.nbytes
        array = DeviceArray(data, device)
        weakref.finalize(array, self.used.subtract, {device: data.nbytes})
        return array

    def asarray(self, a):
        """The benchmarks run earlier releases, which call this."""
        return self._allocate(np.array(a))

    def empty(self, shape, dtype):
        return self._allocate(np.full(shape, np.nan if dtype == np.float64 else -(2**40), dtype))

    def get_default_memory_pool(self):
        return SimpleNamespace(free_all_blocks=lambda: None)

    def RawModule(self, code, *, options):
        assert type(options) is tuple and code.isascii() and "#include" not in code
        assert "--fmad=false" in options or "take_step" not in code, "the CPU fuses fewer products"
        self.modules += 1

        @cache
        def built():
            """Only a kernel that is launched is worth building."""
            library, sizes = self.build(code, options)
            self.libraries.append(library)
            return library, sizes

        return SimpleNamespace(get_function=lambda name: Kernel(self, code, built, name))


@contextmanager
def standing_in(cupy):
    real, sys.modules["cupy"] = sys.modules["cupy"], cupy
    try:
        yield cupy
    finally:
        sys.modules["cupy"] = real


if __name__ == "__main__":
    from gpumap.cli.main import main

    sys.modules["cupy"] = StandIn(devices=2)
    sys.exit(main())
