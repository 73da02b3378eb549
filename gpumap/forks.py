"""Keeps a forked child from inheriting a lock that another thread holds, and so from hanging."""

import os
import sys
import threading
from functools import cached_property
from typing import Any

_locks: list[Any] = []


def lock_that_forks_wait_for() -> Any:
    """Return a reentrant lock. A fork takes these in the order in which they were made, so any
    thread that holds several must too."""
    _locks.append(threading.RLock())
    return _locks[-1]


_taken = threading.local()


def _take_all() -> None:
    _taken.locks = []
    for lock in _locks:
        lock.acquire()
        _taken.locks.append(lock)


def _release_all() -> None:
    for lock in _taken.locks:
        lock.release()


def _in_child() -> None:
    """Before Python 3.12, each cached property of a class has a lock."""
    _release_all()
    modules = [x for name, x in list(sys.modules.items()) if name.startswith("gpumap.")]
    for kind in {x for module in modules for x in vars(module).values() if isinstance(x, type)}:
        for member in vars(kind).values():
            if isinstance(member, cached_property) and hasattr(member, "lock"):
                vars(member)["lock"] = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_in_child)
