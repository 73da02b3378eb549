"""A simulated CUDA driver and runtime, under the real CuPy.

CuPy's arrays, pools, streams, devices and compiler are its own. Only its thin wrappers of CUDA's
calls are replaced, by what NVIDIA documents for them. Kernels run on the host. A stream does
nothing until something waits for it, so a missing wait gives wrong numbers.

`python -m harness.cuda.driver ARGUMENTS` runs the command line on it. The variable SIMULATED_CARDS
may give the cards, as a JSON list of the keys of `Card`.
"""

import ctypes
import json
import mmap
import os
import sys
import threading
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import NamedTuple

from harness.cuda import host_build, tools
from harness.cuda.replaced_calls import replace_calls

INVALID_VALUE, NO_MEMORY, NOT_INITIALISED, OLD_DRIVER, TAKEN, NO_DEVICE = 1, 2, 3, 35, 46, 100
INVALID_CONTEXT, INVALID_HANDLE, NOT_READY, LAUNCH_FAILED = 201, 400, 600, 719
_HOST_TO_DEVICE, _DEVICE_TO_HOST = 1, 2
_LOCAL_BYTES, _REGISTERS = 3, 4
"""The numbers of these attributes of a function."""
_POISONED_BYTES = 2**22
"""So much of new memory is filled with NaNs. The rest stays untouched, and so costs nothing."""


@dataclass
class Card:
    name: str = "simulated card"
    memory: int = 2**32
    """What is free for this process."""
    capability: int = 80
    processors: int = 108
    is_taken: bool = False
    """By another process, in the exclusive mode of a cluster."""
    has_context: bool = False
    blocks: dict = field(default_factory=dict)

    @property
    def used(self):
        return sum(map(len, list(self.blocks.values())))


class Launch(NamedTuple):
    kernel: str
    device: int
    blocks: int
    threads: int
    arguments: tuple


class _Module:
    def __init__(self, driver, cubin):
        self.build, self.cubin, self.device = driver.build, cubin, driver.getDevice()

    @cached_property
    def resources(self):
        return tools.resources_by_kernel(self.cubin)

    @cached_property
    def built(self):
        """CuPy's cache has the source beside each cubin."""
        from gpumap.cuda.source import OPTIONS

        files = Path(os.environ["CUPY_CACHE_DIR"]).glob("*.cubin")
        own = next(x for x in files if x.read_bytes().endswith(self.cubin))
        return self.build(Path(f"{own}.cu").read_text(), OPTIONS)


def _new_block(size):
    block = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    block.write(b"\xff" * min(size, _POISONED_BYTES))
    return ctypes.addressof(ctypes.c_char.from_buffer(block)), block


def _holds(blocks, address, size=1):
    return any(0 <= address - start <= len(x) - size for start, x in list(blocks.items()))


class Driver:
    """Its methods in camel case are the calls of CuPy's `runtime` and `driver`."""

    def __init__(self, cards=None, build=host_build.build):
        self.cards, self.build = cards or [Card()], build
        self.version = 13000
        self.pinned, self.most_pinned = {}, 0
        self.launches = []
        self.before_launch = lambda launch: None
        self._process = None
        self._thread = threading.local()
        self._lock = threading.RLock()
        self._handles = count(16)
        self._objects, self._queues = {}, {}

    def fail(self, status):
        raise self._runtime.CUDARuntimeError(status)

    def fail_in_driver(self, status):
        """The error's own constructor would ask the real driver for its words."""
        error = self._driver.CUDADriverError.__new__(self._driver.CUDADriverError)
        error.status, error.args = status, (f"CUDA driver error {status}",)
        raise error

    def _handle(self, thing):
        self._objects[handle := next(self._handles)] = thing
        return handle

    def _card(self):
        """Most calls of the runtime make the thread's device current, with its context."""
        self.setDevice(self.getDevice())
        return self.cards[self.getDevice()]

    def driverGetVersion(self):
        return self.version

    def runtimeGetVersion(self):
        return 13000

    def getDeviceCount(self):
        if self.version < self.runtimeGetVersion():
            self.fail(OLD_DRIVER)
        self._process = self._process or os.getpid()
        if self._process != os.getpid():
            self.fail(NOT_INITIALISED)
        return len(self.cards) or self.fail(NO_DEVICE)

    def getDevice(self):
        return getattr(self._thread, "device", 0)

    def setDevice(self, device):
        self.getDeviceCount()
        if self.cards[device].is_taken:
            self.fail(TAKEN)
        self._thread.device, self.cards[device].has_context = device, True

    def _ensure_context(self):
        self._card()

    def ctxGetCurrent(self):
        return getattr(self._thread, "device", -1) + 1

    def getDeviceProperties(self, device):
        card = self.cards[device]
        major, minor = divmod(card.capability, 10)
        return {"name": card.name.encode(), "major": major, "minor": minor}

    def deviceGetAttribute(self, attribute, device):
        card = self.cards[device]
        known = {
            "MultiProcessorCount": card.processors,
            "MaxThreadsPerMultiProcessor": 2048,
            "MaxRegistersPerMultiprocessor": 65536,
            "ClockRate": 1_410_000,
        }
        numbers = {getattr(self._runtime, f"cudaDevAttr{x}"): value for x, value in known.items()}
        numbers[75], numbers[76] = divmod(card.capability, 10)
        return numbers[attribute] if attribute in numbers else self.fail(INVALID_VALUE)

    def memGetInfo(self):
        card = self._card()
        return max(card.memory - card.used, 0), card.memory

    def malloc(self, size):
        card = self._card()
        with self._lock:
            if card.used + size > card.memory:
                self.fail(NO_MEMORY)
            address, card.blocks[address] = _new_block(size)
        return address

    def free(self, address):
        device = next(i for i, x in enumerate(self.cards) if address in x.blocks)
        self._wait_for_device(device)
        del self.cards[device].blocks[address]

    def hostAlloc(self, size, flags):
        address, self.pinned[address] = _new_block(size)
        self.most_pinned = max(self.most_pinned, sum(map(len, self.pinned.values())))
        return address

    def pointerGetMemoryType(self, address):
        """0 is plain memory of the host, and 1 pinned."""
        return int(_holds(self.pinned, address))

    def freeHost(self, address):
        del self.pinned[address]

    def streamCreateWithPriority(self, flags, priority):
        self._card()
        return self._handle(self.getDevice())

    def streamDestroy(self, stream):
        """Its work still ends."""

    def streamIsCapturing(self, stream):
        return 0

    def _queue(self, stream):
        """A stream that was made by gpumap never waits for the default one, nor that for it."""
        self._card()
        if stream and self._objects[stream] != self.getDevice():
            self.fail(INVALID_HANDLE)
        return self._queues.setdefault((self.getDevice(), stream), (deque(), threading.RLock()))

    def _drain(self, queue):
        work, lock = queue
        with lock:
            while work:
                work.popleft()()

    def _wait_for_device(self, device):
        for (own, _), queue in list(self._queues.items()):
            if own == device:
                self._drain(queue)

    def streamSynchronize(self, stream):
        self._drain(self._queue(stream))

    def deviceSynchronize(self):
        self._wait_for_device(self.getDevice())

    def eventCreateWithFlags(self, flags):
        return self._handle((deque(), threading.RLock()))

    def eventRecord(self, event, stream):
        self._objects[event] = self._queue(stream)

    def eventQuery(self, event):
        return NOT_READY if self._objects[event][0] else 0

    def eventDestroy(self, event):
        del self._objects[event]

    def memcpyAsync(self, target, source, size, kind, stream):
        on_device = {_HOST_TO_DEVICE: target, _DEVICE_TO_HOST: source}[kind]
        if not _holds(self._card().blocks, on_device, size):
            self.fail(INVALID_VALUE)
        staged = None
        if kind == _HOST_TO_DEVICE and not _holds(self.pinned, source):
            # Pageable memory has been read by the time that the call returns.
            address, staged = _new_block(size)
            source = ctypes.memmove(address, source, size)
        self._queue(stream)[0].append(lambda _=staged: ctypes.memmove(target, source, size))

    def _need_context(self, device=None):
        if not self.ctxGetCurrent() or device not in (None, self.getDevice()):
            self.fail_in_driver(INVALID_CONTEXT)

    def moduleLoadData(self, cubin):
        self._need_context()
        return self._handle(_Module(self, cubin))

    def moduleUnload(self, module):
        self._objects.pop(module)

    def moduleGetFunction(self, module, name):
        self._need_context(self._objects[module].device)
        return self._handle((self._objects[module], name))

    def funcGetAttribute(self, attribute, function):
        module, name = self._objects[function]
        return module.resources[name][{_LOCAL_BYTES: "stack", _REGISTERS: "registers"}[attribute]]

    def launchKernel(self, function, blocks, _y, _z, threads, _v, _w, _shared, stream, given, _):
        module, name = self._objects[function]
        self._need_context(module.device)
        library, sizes = module.built
        places = (ctypes.c_void_p * len(sizes[name])).from_address(given)
        copies = [
            ctypes.create_string_buffer(ctypes.string_at(*x)) for x in zip(places, sizes[name])
        ]
        numbers = tuple(int.from_bytes(x.raw, "little") for x in copies)
        others = (x.blocks for i, x in enumerate(self.cards) if i != module.device)
        assert not any(_holds(x, number) for x in others for number in numbers), "another card's"
        launch = Launch(name, module.device, blocks, threads, numbers)
        self.before_launch(launch)
        self.launches.append(launch)
        pointers = (ctypes.c_void_p * len(copies))(*map(ctypes.addressof, copies))
        run = library[f"launch_{name}"]
        self._queue(stream)[0].append(lambda _=copies: run(blocks, threads, pointers))

    def _own_calls(self, module):
        return {x: getattr(self, x) for x in module.__pyx_capi__ if x in vars(Driver)}

    def install(self):
        assert "cupy" not in sys.modules, "CuPy has taken the real calls already"
        os.environ["CUPY_CACHE_SAVE_CUDA_SOURCE"] = "1"
        from cupy_backends.cuda.api import driver

        replace_calls(driver, self._own_calls(driver))
        from cupy_backends.cuda.api import runtime

        replace_calls(runtime, self._own_calls(runtime))
        self._driver, self._runtime = driver, runtime
        return self


def install_from_environment():
    os.environ.setdefault("CUPY_CACHE_DIR", str(host_build.cache_folder() / "cupy"))
    return Driver(
        [Card(**x) for x in json.loads(os.environ.get("SIMULATED_CARDS", "[{}]"))]
    ).install()


if __name__ == "__main__":
    from gpumap.cli.main import main

    install_from_environment()
    sys.exit(main())
