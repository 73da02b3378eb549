"""How an orbit ended, and why. The codes from 0 up are those of the result file."""

from enum import IntEnum


class Status(IntEnum):
    COASTING = -3
    """Inside a tile only: the orbit moves without its vectors."""
    REDO = -2
    """Inside a tile only: the fixed step was too long, and the orbit starts again."""
    UNFINISHED = -1
    COMPLETED = 0
    SATURATED = 1
    FORBIDDEN = 2
    ESCAPED = 3
    FAILED = 4


STORED_STATUSES = [code for code in Status if code >= Status.UNFINISHED]


class Cause(IntEnum):
    """Why an orbit failed, or why its values are in doubt."""

    NONE = 0
    UNDEFINED_START = 1
    SINGULARITY = 2
    OVERFLOW = 3
    LEFT_DOMAIN = 4
    SLIDING = 5
    ENERGY_JUMP = 6
    ENERGY_ERROR = 7
    VANISHED_VECTOR = 8
    COARSE_STEP = 9
    ALIASED = 10
    FEW_CYCLES = 11
    SAME_LINE = 12
    MISSED_EXTREME = 13
    UNRESOLVED_OUTPUT = 14
    ROUNDING = 15
    PILED_UP = 16
    BEYOND_VALIDITY = 17
    UNKNOWN_EXIT = 18
    STEP_LIMIT = 19
    UNDERFLOW = 20
    PASSED_SURFACE = 21
    STILL_HOLDS = 22
    LOST_VECTORS = 23
    WRAPPED_OUTPUT = 24
    LOST_ANGLE = 25
    STRANDED = 26
    SEPARATRIX = 27
    VECTOR_ERROR = 28
    DEPARTED = 29


_LATER_FAILURES = (Cause.PILED_UP, Cause.STEP_LIMIT)
DOUBTS = [x for x in Cause if x >= Cause.VANISHED_VECTOR and x not in _LATER_FAILURES]
"""With these causes the orbit has gone on."""


class Verdict(IntEnum):
    NONE = -1
    REGULAR = 0
    CHAOTIC = 1
    UNDECIDED = 2
