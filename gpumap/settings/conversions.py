"""Keeps a list of the conversions of units that are made while the input is read."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_NOTES: ContextVar[list[str] | None] = ContextVar("conversions", default=None)


@contextmanager
def noting_conversions() -> Iterator[list[str]]:
    notes: list[str] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


def note_conversion(text: str) -> None:
    notes = _NOTES.get()
    if notes is not None and text not in notes:  # Some input is read more than once.
        notes.append(text)
