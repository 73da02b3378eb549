"""Finds the Python names of traced values, so that the printed CUDA source reads like its origin.

Only names of gpumap's own functions and variables are taken, never a user's text.
"""

import sys
from pathlib import Path
from types import FrameType
from typing import Any

from gpumap.trace.operations import Array, Constants, Operation

_PACKAGE = Path(__file__).parent.parent
_NAMED_CODE = (
    *(str(_PACKAGE / x) for x in ("numerics", "integrators", "hybrid", "observers", "drivers")),
    str(_PACKAGE / "planets"),
    str(_PACKAGE / "trace" / "vector_math"),
)
_LONGEST_LIST = 16


def _label(name: str, value: Any) -> None:
    if isinstance(value, list | tuple):
        for item in value[:_LONGEST_LIST]:
            _label(name, item)
    elif isinstance(traced := getattr(value, "traced", None), Operation | Array | Constants):
        traced.label = traced.label or name


class Namer:
    def __init__(self) -> None:
        self._seen: tuple[FrameType, int] | None = None

    def look(self) -> str:
        """Label the values that the innermost kernel function holds, and return its name."""
        frame: FrameType | None = sys._getframe(1)
        while frame and not (
            frame.f_code.co_filename.startswith(_NAMED_CODE) and frame.f_code.co_name[0] != "<"
        ):
            frame = frame.f_back
        if frame is None:
            return ""
        if self._seen != (frame, frame.f_lineno):
            self._seen = (frame, frame.f_lineno)
            variables = frame.f_locals
            attributes = getattr(variables.get("self"), "__dict__", {})
            for name, value in (*variables.items(), *attributes.items()):
                if name.strip("_"):
                    _label(name.strip("_"), value)
        code = frame.f_code
        return f"{Path(code.co_filename).name}: {code.co_qualname.replace('.<locals>', '')}"
