"""The names that the bodies bring to formulas. Each has two spellings, as in `e_c` and `c.e`."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from gpumap.errors import InputError
from gpumap.formula.definitions import Texts
from gpumap.formula.tokens import tokenize
from gpumap.planets.elements import CARTESIAN
from gpumap.planets.osculating import ANGLES_AND_TIMES

T = TypeVar("T")
LONGITUDES = ("l", "pomega", "Omega")
STEMS = ("a", "e", "inc", "m", "R", *ANGLES_AND_TIMES, *CARTESIAN, *(f"h{x}" for x in CARTESIAN))


def spellings(stem: str, body: str) -> tuple[str, str]:
    """A user's own name hides the first, and nothing hides the second."""
    return f"{stem}_{body}", f"{body}.{stem}"


def spelled(by_stem: Mapping[str, T], body: str) -> dict[str, T]:
    return {name: x for stem, x in by_stem.items() for name in spellings(stem, body)}


def every_name(bodies: Iterable[str]) -> dict[str, tuple[str, str]]:
    """Return each name with its stem and its body."""
    return {name: (x, body) for body in bodies for x in STEMS for name in spellings(x, body)}


def words_behind(text: str, texts: Texts) -> set[str]:
    """Return the words of a formula, and those of all the definitions that it needs."""
    try:
        words = {token.text for token in tokenize(text)}
    except InputError:  # It is no formula, such as the equation of a surface.
        words = {x for side in text.split("=") if side != text for x in words_behind(side, texts)}
    for head in [x for x in texts if x[0] in words]:
        others = {x: texts[x] for x in texts if x != head}
        words |= words_behind(texts[head], others) - set(head[1] or ())
    return words
