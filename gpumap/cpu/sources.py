"""Tells whether the package's own source decides what a kernel prints, and digests that source."""

import hashlib
import os
import sys
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import psutil

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


@cache
def source_digest() -> bytes | None:
    """It is None if a file has changed since this process began, which may run the older text."""
    digest = hashlib.sha256()
    began = psutil.Process().create_time()
    for folder, folders, names in os.walk(_PACKAGE):
        folders[:] = sorted(x for x in folders if x != "__pycache__")
        for name in sorted(x for x in names if x.endswith((".py", ".json"))):
            try:
                with open(os.path.join(folder, name), "rb", buffering=0) as stream:
                    digest.update(name.encode() + stream.read())
                    if os.fstat(stream.fileno()).st_mtime > began:
                        return None
            except OSError:
                return None
    return digest.digest()


def _is_own_module(name: str) -> bool:
    # A user's file may be named like a module of the standard library, so those do not count.
    file = getattr(sys.modules.get(name), "__file__", None)
    return name == "builtins" or (file is not None and file.startswith(_PACKAGE))


def is_own(value: Any) -> bool:
    """Whether all the classes and functions in a description are the package's."""
    if value is None or type(value) in (str, int, float, bool, bytes):
        return True
    defined = value if hasattr(value, "__qualname__") else type(value)
    is_number = defined.__module__ == "numpy"
    if not (is_number or _is_own_module(defined.__module__)):
        return False
    if isinstance(value, dict):
        return all(map(is_own, value.items()))
    if isinstance(value, tuple | list | set | frozenset):
        return all(map(is_own, value))
    if is_dataclass(value) and not isinstance(value, type):
        return all(is_own(getattr(value, x.name)) for x in fields(value) if x.repr)
    return True
