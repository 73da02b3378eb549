"""How an orbit ended. The codes from 0 up are those of the result file."""

from enum import IntEnum


class Status(IntEnum):
    REDO = -2
    """Inside a tile only: the symplectic step was too long, and the orbit starts again."""
    UNFINISHED = -1
    COMPLETED = 0
    SATURATED = 1
    FORBIDDEN = 2
    ESCAPED = 3
    FAILED = 4
