"""The colours of values, of codes and of cells without a value."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import LinearSegmentedColormap, to_rgba

from gpumap.status import Verdict

VALUE_COLOURS = "magma"
INK = "#3b0f70"
INKS = {
    Verdict.CHAOTIC: ("chaotic", "#d95f02"),
    Verdict.UNDECIDED: ("undecided", "#1b9e77"),
    Verdict.NONE: ("no verdict", "#6f7580"),
    Verdict.REGULAR: ("regular", "#1b1f6b"),
}
"""These colours show on white. Later ones are drawn over earlier ones."""
INKS_ON_MAP = {
    Verdict.CHAOTIC: ("chaotic", "#0b62d6"),
    Verdict.UNDECIDED: ("undecided", "#00b845"),
    Verdict.NONE: ("no verdict", "#8a9099"),
    Verdict.REGULAR: ("regular", "#7dffe1"),
}
"""These show on a map, where chaos is bright and order is dark."""
SPECIAL_COLOURS = {
    "not saturated": "#c4c9d1",
    "no value": "#8d939c",
    "forbidden": "#ffffff",
    "escaped": "#56c5e8",
    "failed": "#2fb344",
    "unfinished": "#e6dcc3",
    "land": "#a3ab8e",
}
_DARK, _RED, _BRIGHT = "#1b1f4b", "#e8384f", "#f7e8a4"
AGREEMENT_COLOURS = {"all regular": _DARK, "indicators disagree": _RED, "all chaotic": _BRIGHT}
BY_MEANING = {
    **SPECIAL_COLOURS,
    **AGREEMENT_COLOURS,
    **{"regular": _DARK, "undecided": _RED, "chaotic": _BRIGHT},
    **{"completed": _DARK, "saturated": "#f98e52", "did not escape": "#c4c9d1", "none": _DARK},
}
_CODE_COLOURS = (
    "#ff6b57", "#4aa8ff", "#ffd23f", "#b07cff", "#3fd6c0", "#ff8fd0", "#c98b4b", "#b5e04a",
    "#2a5fc4", "#b3264f", "#0f7f73", "#ffe9d0",
)  # fmt: skip
_LIGHTEST_POINT = 0.62
"""A lighter point than this could not be seen on white."""


def on_white(colour: Any) -> np.ndarray:
    """Darken the pale ones among these RGBA colours, for points. Pale yellow becomes amber."""
    rgba = np.array(to_rgba(colour) if isinstance(colour, str) else colour, float)
    lightness = rgba[..., :3] @ [0.3, 0.59, 0.11]
    excess = ((lightness - _LIGHTEST_POINT) / (1 - _LIGHTEST_POINT)).clip(0)[..., None]
    rgba[..., :3] *= 1 - excess * np.where(
        np.ptp(rgba[..., :3], axis=-1, keepdims=True) > 0.1, [0.1, 0.35, 0.9], 0.3
    )
    return rgba


def of_verdict(code: Verdict) -> tuple[str, Any]:
    """Return a verdict's name, and its colour on a map as that shows on white."""
    name, ink = INKS[code]
    return name, tuple(on_white(BY_MEANING.get(name, ink)))


def around_zero(zero: float) -> np.ndarray:
    """Return 256 colours for a scale that has 0 at this place. It is black there, blue below and
    as usual above."""
    places = np.linspace(0, 1, 256)
    below = LinearSegmentedColormap.from_list("", ["#000004", "#173a8c", "#2f7fd0"])
    above = matplotlib.colormaps[VALUE_COLOURS]((places - zero) / max(1 - zero, 1e-9))
    return np.where((places < zero)[:, None], below(1 - places / max(zero, 1e-9)), above)


def of_code(code: int) -> str:
    return _CODE_COLOURS[code % len(_CODE_COLOURS)]


def of_category(colour: str | int) -> str:
    return colour if isinstance(colour, str) else of_code(colour)
