"""Legends, in places where they cover no data."""

from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from gpumap.plots.look import Legend
from gpumap.plots.words import set_words

_NARROW: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "handlelength": 1,
    "handletextpad": 0.4,
    "labelspacing": 0.2,
    "borderaxespad": 0.1,
    "columnspacing": 1,
}


def add_legend(where: Axes | Figure, legend: Legend, **options: Any) -> Any:
    handles = [
        x if isinstance(x, Artist) else Patch(facecolor=x, edgecolor="0.3", linewidth=0.5)
        for x in legend.values()
    ]
    # The words come afterwards, as matplotlib would drop those that begin with an underscore.
    made = where.legend(handles, ["."] * len(handles), **_NARROW | options)
    for text, words in zip(made.get_texts(), legend):
        set_words(text, words)
    return made


def of_curves(ax: Axes) -> Legend:
    """Return an entry for each labelled curve or band."""
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles))


def legend_within(ax: Axes, legend: Legend) -> None:
    """Curves leave room for one."""
    if legend:
        add_legend(ax, legend, loc="best", ncols=1 + len(legend) // 7, handlelength=1.5)


def legend_beside(ax: Axes, legend: Legend) -> None:
    add_legend(ax, legend, loc="upper left", bbox_to_anchor=(1, 1))


def _columns(legend: Legend, inches: float, points: float) -> int:
    return max(int(72 * inches / (points * (3 + 0.6 * max(map(len, legend))))), 1)


def legend_above(axes: Sequence[Axes], legend: Legend, takes_room: bool) -> None:
    """It goes between the first Axes and its title. Unless the figure lays itself out, all the Axes
    give up its height, as they give a colour bar its width."""
    ax = axes[0]
    dpi = ax.figure.dpi
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "fontsize": "x-small"}
    earlier = (
        old.get_window_extent(RendererAgg(1, 1, dpi)).height if (old := ax.get_legend()) else 0
    )
    made = add_legend(ax, legend, ncols=_columns(legend, ax.bbox.width / dpi, 7), **place)
    height = made.get_window_extent(RendererAgg(1, 1, dpi)).height
    for own in axes:
        title = own.title
        if title.get_text():
            kept: dict[str, Any] = {
                "fontsize": title.get_fontsize(),
                "parse_math": title.get_parse_math(),
            }
            own.set_title(title.get_text(), pad=5 + 72 * height / dpi, **kept)
        if takes_room and own.figure.figure.get_layout_engine() is None:
            left, bottom, width, whole = own.get_position().bounds
            taken = min((height - earlier) / own.figure.bbox.height, whole / 2)
            own.set_position((left, bottom, width, whole - taken))
            own.set_in_layout(True)  # A later tight_layout should still place it.


def legend_below(figure: Figure, legend: Legend) -> float:
    """Returns its height in inches."""
    columns = _columns(legend, figure.get_figwidth(), 6.7)
    add_legend(figure, legend, loc="lower center", ncols=columns)
    return 0.06 + 0.125 * -(-len(legend) // columns)
