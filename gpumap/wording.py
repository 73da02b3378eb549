"""Counts in messages, with the words that agree with them."""

import re
from typing import Any

_ALTERNATIVES = re.compile(r"\[([^][|]*)\|([^][|]*)\]")


def in_number(count: int, words: str) -> str:
    """Of each [singular|plural] in gpumap's own words, keep the one that fits the count."""
    return _ALTERNATIVES.sub(r"\1" if count == 1 else r"\2", words)


def counted(count: int, words: str) -> str:
    """`counted(3, "[cell is|cells are] lost")` gives "3 cells are lost"."""
    return f"{count:,} {in_number(count, words)}"


def some(items: list[str], most: int = 4) -> str:
    return ", ".join(items[:most]) + (", ..." if len(items) > most else "")


def encodable(value: Any) -> Any:
    """Return plain data with all its text fit for UTF-8. A file's name may not be."""
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, dict):
        return {key: encodable(item) for key, item in value.items()}
    return [encodable(item) for item in value] if isinstance(value, list) else value


def subscripted(name: str, number: int) -> str:
    return name + str(number).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def comma_separated(text: str) -> list[str]:
    """The commas within a formula's brackets part nothing."""
    items = [""]
    for part in text.split(","):
        is_open = items[-1].count("(") > items[-1].count(")")
        items[-1:] = [f"{items[-1]},{part}"] if is_open else [items[-1], part.strip()]
    return items[1:]
