"""Reads TOML as researchers type it: Greek keys, and signs and powers pasted from papers."""

import re
import tomllib
import unicodedata
from typing import Any

from gpumap.errors import InputError
from gpumap.formula.tokens import MINUS_SIGNS, SUPERSCRIPTS
from gpumap.inputs.text import readings

_SIGN = f"[-+{MINUS_SIGNS}]"
_DIGITS = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)"
# Unclosed strings match too, and nothing backtracks, so that any text takes linear time.
_PIECE = re.compile(
    r'''(?P<kept>\#[^\n]*|"""(?:[^\\]|\\.?+)*?(?:"""|\Z)|"(?:[^"\\\n]|\\.)*+"?'''
    r"""|'''.*?'''|'[^'\n]*')"""
    r"|[\u201c\u201d\u201e\u2018](?P<curly>[^\u201c\u201d\u2019\"\n]{0,2000})[\u201c\u201d\u2019]"
    rf"|(?P<power>{_SIGN}?(?:{_DIGITS} ?[\u00d7\u00b7] ?)?[0-9]{{1,9}}[{SUPERSCRIPTS}]+)"
    rf"|(?P<number>{_SIGN}?{_DIGITS}(?:[eEdD]{_SIGN}?[0-9]+)?)(?![\w.:-])"
    r"|(?P<word>[\w-]+)"
    r"|(?P<space>[^\S\n\t ]|\u200b)",
    re.DOTALL,
)
_DECIMAL_POINT = re.compile(r"(?<![0-9])\.|\.(?![0-9])")


def _standard(piece: re.Match[str]) -> str:
    text = piece[0]
    match piece.lastgroup:
        case "curly" | "power":
            return f'"{piece[piece.lastgroup]}"'
        case "number":
            text = re.sub(f"[{MINUS_SIGNS}]", "-", text.lower().replace("d", "e"))
            return _DECIMAL_POINT.sub(
                lambda dot: ".0" if text[: dot.start()][-1:].isdigit() else "0.", text
            )
        case "word" if text in ("True", "False", "TRUE", "FALSE"):
            return text.lower()
        case "word" if not text.isascii():
            return f'"{text}"'
        case "space":
            return " "
    return text


def _check_code_page(text: str) -> None:
    """A byte outside ASCII could be any letter, which matters everywhere but in comments."""
    for number, line in enumerate(text.split("\n"), 1):
        code = _PIECE.sub(lambda piece: "" if piece[0].startswith("#") else piece[0], line)
        if any(char.isalpha() and not char.isascii() for char in code):
            raise InputError(
                f"line {number}: a letter is in an unknown code page; save the file as UTF-8"
            )


def read_toml(data: bytes) -> dict[str, Any]:
    text, *alternatives = (unicodedata.normalize("NFC", x) for x in readings(data))
    if alternatives:
        _check_code_page(text)
    return parse_toml(text)


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(_PIECE.sub(_standard, text))
    except tomllib.TOMLDecodeError as error:
        hint = "; text and formulas need quotes" if "Invalid value" in str(error) else ""
        raise InputError(f"not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: a value is too long or nested too deeply") from None
