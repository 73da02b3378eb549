"""Chooses between a kernel's two builds, and compiles each when it is wanted.

The quick build compiles about ten times as fast as the optimised one, and runs up to three times
as slowly. So work starts on it, and moves on as soon as it has taken, or is going to take, as long
as optimising would. Both builds have one layout and the same bits, so any call may use either.
"""

import os
import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

from gpumap.cpu import cache
from gpumap.cpu.machine_code import Build, Kernel, PrintedCode, Shape
from gpumap.cpu.sources import is_own
from gpumap.errors import InputError, quoted
from gpumap.forks import lock_that_forks_wait_for
from gpumap.interrupts import interrupts_deferred

_SECONDS_TO_IMPORT_NUMBA = 0.3
_SECONDS_TO_OPTIMISE_A_LINE = 1.3e-4
"""Kernels of 2,000 to 54,000 lines took 1.0 to 1.8 times 1e-4, on a Xeon at 2.6 GHz."""
_MOST_LOADED = 24
_SHARES = 16
"""The cache counts the time in a quick build in so many shares of the time to optimise."""


def forced_build() -> Build | None:
    asked = os.environ.get("GPUMAP_BUILD") or "auto"
    if asked == "auto":
        return None
    if asked not in [x.value for x in Build]:
        raise InputError(f"GPUMAP_BUILD: {quoted(asked)} is not auto, quick or optimised")
    return Build(asked)


class _Loaded:
    """What this process has of one printed code. It holds no model, which may be large."""

    def __init__(self, key: str) -> None:
        self.key = key
        self.kernels: dict[Build, Kernel] = {}
        self.shares_spent = float(cache.read_shares_spent(key))
        self._counting = threading.Lock()

    def stored(self, build: Build) -> Kernel | None:
        if build not in self.kernels and (code := cache.read_code(self.key, build)):
            with interrupts_deferred(), _compiling:
                self.kernels.setdefault(build, Kernel(code))
        return self.kernels.get(build)

    def spend(self, shares: float) -> None:
        with self._counting:
            whole_before = int(self.shares_spent)
            self.shares_spent += shares
            new = int(self.shares_spent) - whole_before
        if new and whole_before < _SHARES:
            cache.add_shares_spent(self.key, min(new, _SHARES))


_keys: dict[str, str] = {}
_loaded: WeakValueDictionary[str, _Loaded] = WeakValueDictionary()
_recent: dict[str, _Loaded] = {}
"""These stay loaded between runs, the last used last. Others come from the cache again."""
_tracing = lock_that_forks_wait_for()
_compiling = lock_that_forks_wait_for()


def _loaded_for(key: str) -> _Loaded:
    loaded = _loaded.get(key) or _loaded.setdefault(key, _Loaded(key))
    _recent[key] = _recent.pop(key, loaded)
    for table, most in ((_recent, _MOST_LOADED), (_keys, 16 * _MOST_LOADED)):
        while len(table) > most:
            del table[next(iter(table))]
    return loaded


class Builds:
    """One kernel, in the best build that its work has justified so far."""

    def __init__(
        self, description: Any, print_it: Callable[[], PrintedCode], is_large: bool = False
    ) -> None:
        """The repr of `description` must tell this kernel from any other. Work that `is_large`
        starts on the optimised build."""
        self._print = print_it
        self._forced = forced_build()
        with _tracing:
            key, code = self._identify(description)
            self._loaded = _loaded_for(key)
        self.key = key
        if self._forced:
            first = self._forced
        elif is_large or self._is_overdue() or self._loaded.stored(Build.OPTIMISED):
            first = Build.OPTIMISED
        else:
            first = Build.QUICK
        self.shape: Shape = self._built(first, code).shape

    def _identify(self, description: Any) -> tuple[str, PrintedCode | None]:
        """Return the key, and the printed code if it took tracing to find that."""
        if not is_own(description):
            # Nothing tells what another file's classes will print, or that they have been edited.
            code = self._print()
            return cache.key_of(code), code
        text = repr(description)
        if known := _keys.get(text) or cache.read_index(text):
            return _keys.setdefault(text, known), None
        code = self._print()
        key = _keys[text] = cache.key_of(code)
        cache.write_index(text, key)
        return key, code

    def _built(self, build: Build, code: PrintedCode | None = None) -> Kernel:
        loaded = self._loaded
        if kernel := loaded.stored(build):
            return kernel
        with interrupts_deferred(), _compiling:
            if build not in loaded.kernels:
                from gpumap.cpu.compiler import compiled

                code = code or self._print()
                machine_code = compiled(code, build)
                cache.write_code(cache.key_of(code), build, machine_code)
                loaded.kernels[build] = Kernel(machine_code)
        return loaded.kernels[build]

    def _is_overdue(self) -> bool:
        return self._loaded.shares_spent >= _SHARES

    @property
    def seconds_to_optimise(self) -> float:
        return _SECONDS_TO_IMPORT_NUMBA + _SECONDS_TO_OPTIMISE_A_LINE * self.shape.lines

    @property
    def build(self) -> Build:
        """The build that calls go to now."""
        is_optimised = Build.OPTIMISED in self._loaded.kernels
        return self._forced or (Build.OPTIMISED if is_optimised else Build.QUICK)

    def kernel(self, seconds_foreseen: float = 0.0) -> Kernel:
        """The kernel for the next call. This may compile, so it must not be timed.

        `seconds_foreseen` is how long all the work would take on the quick build. One thread
        optimises, while the others go on with the quick build.
        """
        is_due = self._is_overdue() or seconds_foreseen >= self.seconds_to_optimise
        may_optimise = is_due and not self._forced and self.build is Build.QUICK
        if may_optimise and _compiling.acquire(blocking=False):
            try:
                self._built(Build.OPTIMISED)
            finally:
                _compiling.release()
        return self._loaded.kernels[self.build]

    def spend(self, seconds: float) -> None:
        """Count the time of a call. That of earlier runs and other processes counts too, so that
        a small job which is run again and again gets the optimised build as well."""
        if self.build is Build.QUICK and not self._forced:
            self._loaded.spend(_SHARES * seconds / self.seconds_to_optimise)
