"""Counts in messages, with the words that agree with them."""

import re

_ALTERNATIVES = re.compile(r"\[([^][|]*)\|([^][|]*)\]")


def in_number(count: int, words: str) -> str:
    """Of each [singular|plural] in gpumap's own words, keep the one that fits the count."""
    return _ALTERNATIVES.sub(r"\1" if count == 1 else r"\2", words)


def counted(count: int, words: str) -> str:
    """`counted(3, "[cell is|cells are] lost")` gives "3 cells are lost"."""
    return f"{count:,} {in_number(count, words)}"
