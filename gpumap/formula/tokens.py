"""Splits a formula into tokens, reading the characters that papers use as their ASCII twins."""

import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

from gpumap.errors import InputError

MAX_LENGTH = 50_000
MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
RAISED = "\u2191"
"""The operator that stands for a superscript. It binds more tightly than ^, so x²^3 is x^6."""

_FROM_SUPERSCRIPT = str.maketrans(SUPERSCRIPTS, "0123456789+-")
_TWINS = str.maketrans(
    {
        **dict.fromkeys(MINUS_SIGNS, "-"),
        **dict.fromkeys("\u00d7\u00b7\u22c5\u2217\u2219", "*"),
        **dict.fromkeys("\u00f7\u2215\u2044", "/"),
        **dict.fromkeys("\u200b\u2060\ufeff", ""),
        **{"½": "(1/2)", "⅓": "(1/3)", "¼": "(1/4)", "≤": "<=", "≥": ">=", "\u02c6": "^"},
    }
)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)?)"
    rf"|(?P<operator>\*\*|<=|>=|[-+*/%^(),<>&|\[\]{RAISED}])"
    r"|(?P<space>\s+)"
)
_HINTS = {
    "=": "; give the right side alone, and compare with <, >, <= or >=",
    "?": "; write where(condition, a, b)",
    **dict.fromkeys("\\{}", "; write plain text with round brackets, not LaTeX"),
}


class Token(NamedTuple):
    kind: str
    text: str
    column: int


def normal_name(name: str) -> str:
    """One spelling for look-alikes, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


def tokenize(text: str) -> list[Token]:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    if RAISED in text:
        raise InputError(f"unexpected {RAISED!r} at character {text.index(RAISED) + 1}")
    text = re.sub(
        f"[{SUPERSCRIPTS}]+", lambda run: f"{RAISED}({run[0].translate(_FROM_SUPERSCRIPT)})", text
    )
    text = normal_name(text.translate(_TWINS))
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            hint = _HINTS.get(text[position], "")
            raise InputError(f"unexpected {text[position]!r} at character {position + 1}{hint}")
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), match[0], position + 1))
        position = match.end()
    return [*tokens, Token("end", "", position + 1)]


def free_names(text: str) -> list[str]:
    """Return the names in a formula that need a value: no function's, no array's, no constant's,
    and no index of a sum."""
    tokens = tokenize(text)
    indices = {
        c.text for a, b, c in zip(tokens, tokens[1:], tokens[2:]) if a.text + b.text == "sum("
    }
    names = (x for x, following in pairwise(tokens) if following.text not in ("(", "["))
    words = (x.text for x in names if x.kind == "name" and "." not in x.text)
    return [x for x in dict.fromkeys(words) if x not in (*indices, "pi", "π", "and", "or")]
