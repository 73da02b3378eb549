"""Counts in messages, with the words that agree with them."""

import re

_ONE = r"(?<![\d,.])1 ((?:saturated |predictable |sensitive )?(?:cell|orbit|row|crossing))s\b"
_SINGULAR = {"are": "is", "have": "has", "end": "ends", "repeat": "repeats"}


def agreeing(text: str) -> str:
    """Messages are written for many cells. This mends those that count one: "1 cells are" becomes
    "1 cell is"."""
    return re.sub(
        rf"{_ONE}(?: ({'|'.join(_SINGULAR)})\b)?",
        lambda found: f"1 {found[1]}" + (f" {_SINGULAR[found[2]]}" if found[2] else ""),
        text,
    )
