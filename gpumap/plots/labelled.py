"""Curves that the user has given a `label`, so that several calls can share one Axes."""

from typing import NamedTuple, Self

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from gpumap.plots import colours
from gpumap.plots.look import Legend, Look
from gpumap.plots.painting import drawn_on
from gpumap.plots.words import set_title, title_parts

_LABELLED = "labelled-curve"
"""Marks the curves of a legend. matplotlib's own would drop a label that begins with _."""


class Earlier(NamedTuple):
    """What an Axes had before this call."""

    lines: int
    title: tuple[str, ...]
    ylabel: str

    @classmethod
    def on(cls, ax: Axes) -> Self:
        return cls(len(ax.lines), title_parts(ax), ax.get_ylabel())


def _labelled(ax: Axes) -> Legend:
    return {str(x.get_label()): x for x in ax.lines if x.get_gid() == _LABELLED}


def ink(ax: Axes, look: Look) -> str:
    """Each labelled curve has a colour of its own."""
    return str(look.use("color") or (f"C{len(_labelled(ax))}" if look.label else colours.INK))


def name_curves(ax: Axes, earlier: Earlier, legend: Legend, look: Look) -> Legend | None:
    """Return the legend with all the labelled curves so far, if this call has added one."""
    new = ax.lines[earlier.lines :]
    if not look.label or not new or drawn_on(ax) or look.histogram:
        return None
    label = look.use("label")
    own: dict[str, Line2D] = {name: x for name, x in legend.items() if any(x is y for y in new)}
    for name, line in ({f"{label}, {x}": y for x, y in own.items()} or {label: new[0]}).items():
        line.set(label=name, gid=_LABELLED)
    return _labelled(ax) | {name: x for name, x in legend.items() if name not in own}


def keep_common_words(ax: Axes, earlier: Earlier, look: Look) -> None:
    """The words of a panel must hold for all its curves."""
    if not earlier.lines:
        return
    if parts := title_parts(ax):
        ax.set_title("")
        set_title(ax, *(x for x in parts if x in earlier.title))
    if look.ylabel is None and ax.get_ylabel() != earlier.ylabel:
        ax.set_ylabel("")
