"""The errors that users are meant to see, and helpers for wording them."""

import difflib
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

_IS_MUTED = ContextVar("notices are muted", default=False)


class InputError(ValueError):
    """A run file, formula, table, flag or result file that gpumap cannot use.

    It is a `ValueError`, and its message names the cause in one line.

    Examples:
        >>> try:
        ...     gpumap.Model(flow=["-k*x"], variables=["x"])
        ... except gpumap.InputError as error:
        ...     print(str(error).partition(";")[0])
        model.flow (for x): unknown name 'k'
    """


class MissingDataError(InputError):
    """A result's model needs a large file that is not at hand."""


class DiskError(InputError):
    """A full or broken disk has refused a file. Released programs catch it as an InputError."""


class GpuRefusal(InputError):
    """No GPU can compile a kernel or hold its orbits. The CPU may still serve."""

    def __init__(self, reason: str, cure: str = 'use backend = "cpu"') -> None:
        super().__init__(reason, cure)
        self.reason = reason

    def __str__(self) -> str:
        return "; ".join(self.args)


class PictureError(OSError):
    """A command has its result, and only the picture is missing."""


class RunError(OSError):
    """A device or a cluster failed under a run, whose stored work still stands."""


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return (lines or [type(error).__name__])[0][:200]


def quoted(value: object) -> str:
    """The value as a message may show it: on one line, and short."""
    text = " ".join(line.strip() for line in repr(value).splitlines())
    return text if len(text) <= 60 else text[:56] + " ..."


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The closest choice as a question, or the choices when none is close."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word)[:100].lower(), by_lower_case, n=1)
    begun = [choice for choice in by_lower_case if choice.startswith(str(word).lower())]
    has_one_stem = all(x.startswith(min(begun, key=len)) for x in begun)
    if close := close or (sorted(begun, key=len) if has_one_stem else []):
        return f"did you mean '{by_lower_case[close[0]]}'?"
    names = list(by_lower_case.values())
    if not names:
        return "there is none to choose from"
    return "choose from " + ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the key or file that is being read in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def without_notices() -> Iterator[None]:
    """It mutes only this thread."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)


def notify(message: str) -> None:
    if sys.stderr is not None and not _IS_MUTED.get():
        with suppress(OSError, ValueError):  # Nobody may be listening.
            print(f"gpumap: {message}", file=sys.stderr)
