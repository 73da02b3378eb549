"""Counts in messages, with the words that agree with them."""

import re

_ONE = r"(?<![\d,.])1 ((?:saturated |predictable |sensitive )?(?:cell|orbit|row|crossing))s\b"
_SINGULAR = {"are": "is", "have": "has", "end": "ends", "repeat": "repeats"}
_PRONOUNS = {
    "they sit": "it sits",
    "they slide": "it slides",
    "they": "it",
    "their": "its",
}


def _singular(found: re.Match[str]) -> str:
    noun, verb, rest = found.groups()
    rest = re.sub(rf"\b({'|'.join(_PRONOUNS)})\b", lambda x: _PRONOUNS[x[0]], rest)
    return f"1 {noun}" + (f" {_SINGULAR[verb]}" if verb else "") + rest


def agreeing(text: str) -> str:
    """Messages are written for many cells. This mends those that count one: "1 cells are" becomes
    "1 cell is". Pronouns follow, as far as the clause goes or up to the next number."""
    return re.sub(rf"{_ONE}(?: ({'|'.join(_SINGULAR)})\b)?((?:[^\d;:.\n]|\.\w)*)", _singular, text)
