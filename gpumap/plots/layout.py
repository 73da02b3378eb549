"""Sizes and type for a journal's page, and the files that figures go into."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure

from gpumap.errors import InputError, located
from gpumap.files import Destination, as_path, writing
from gpumap.forks import lock_that_forks_wait_for
from gpumap.settings import values

FORMATS = ("png", "pdf", "svg")
COLUMN, PAGE = 3.4, 7.0
"""The widths in inches of one column and of a whole page, in most journals of physics."""
_GAP = 0.06
_LEAST_TYPE = 5
_STYLE: dict[Any, Any] = {
    "text.usetex": False,  # Users' names are no markup, and LaTeX may be missing.
    "font.size": 8,
    "figure.titlesize": 9,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-3, 5),
    "lines.linewidth": 1.0,
    "legend.fontsize": 7,
}
_TEXT_AS_TEXT: dict[Any, Any] = {"pdf.fonttype": 42, "svg.fonttype": "none"}
_styling = lock_that_forks_wait_for()
"""matplotlib has one set of settings for all threads."""


@contextmanager
def journal_style() -> Iterator[None]:
    """gpumap fills its own figures within this. The user's Axes keep the user's style."""
    with _styling, matplotlib.rc_context(_STYLE):
        yield


def small_ticks(figure: Figure) -> None:
    """Ticks are made only when the figure is shown, which is after the style has ended."""
    for ax in (x for own in figure.axes for x in (own, *own.child_axes)):
        ax.tick_params(labelsize=7, length=2.5, width=0.6, pad=2)
        ax.tick_params(which="minor", length=1.2, width=0.4)
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(7)


def fit_panels(
    figure: Figure, axes: Mapping[int, Axes], columns: int, below: float, above: float
) -> None:
    """Share out the room that the labels leave. `axes` has each panel by its cell, counted along
    the rows. `below` and `above` are in inches.

    matplotlib's own layouts do the like, but take longer than all the drawing.
    """
    (width, height), rows = figure.get_size_inches(), max(axes) // columns + 1
    cell = np.array([width / columns, (height - below - above) / rows])
    renderer = RendererAgg(1, 1, figure.dpi)
    margins: np.ndarray = np.zeros((rows * columns, 4))
    for number, ax in axes.items():
        if whole := ax.get_tightbbox(renderer):
            margins[number] = np.subtract(whole.extents, ax.bbox.extents) * [-1, -1, 1, 1]
    margins = (margins / figure.dpi).reshape(rows, columns, 4)
    margins = margins.clip(0, 0.45 * np.tile([min(width, PAGE / 2), cell[1]], 2)) + _GAP
    left, right = margins.max(axis=0).T[::2]
    bottom, top = margins.max(axis=1).T[1::2]
    size = np.maximum(cell - [(left + right).mean(), (bottom + top).mean()], 0.1 * cell)
    lefts = np.cumsum(left + size[0] + right) - right - size[0]
    bottoms = height - above - np.cumsum(top + size[1] + bottom) + bottom
    for number, ax in axes.items():
        row, column = divmod(number, columns)
        ax.set_position(tuple([lefts[column], bottoms[row], *size] / np.tile([width, height], 2)))


def shrink_long_words(axes: Iterable[Axes]) -> None:
    """A title that is wider than its panel, or a label that is longer than its axis, would run
    into its neighbour's."""
    for ax in (x for own in axes for x in (own, *own.child_axes)):
        renderer = RendererAgg(1, 1, ax.figure.dpi)
        locator: Any = ax.get_axes_locator()  # A colour bar follows its panel only when asked.
        ax.apply_aspect(locator and locator(ax, renderer))
        for text, side in ((ax.title, 0), (ax.xaxis.label, 0), (ax.yaxis.label, 1)):
            if text.get_text():
                excess = text.get_window_extent(renderer).size[side] / (1.08 * ax.bbox.size[side])
                size = float(text.get_fontsize())
                text.set_fontsize(size / min(max(excess, 1), size / _LEAST_TYPE))


def is_axes(given: Any) -> bool:
    return isinstance(given, Axes)


class _OwnFigure(Figure):
    _is_pending = False
    """Whether a notebook is going to draw it at the end of the cell."""

    @property
    def _ipython_display_(self) -> Callable[[], None]:
        """As the value of that cell it would show twice, so showing closes it first."""
        if not self._is_pending:
            raise AttributeError("_ipython_display_")
        return self._close_and_show

    def _close_and_show(self) -> None:
        self._is_pending = False
        sys.modules["matplotlib.pyplot"].close(self)
        sys.modules["IPython.display"].display(self)


def new_figure(for_screen: bool) -> Figure:
    """pyplot is slow to import and holds on to its figures, so files do without it."""
    if not for_screen:
        return _OwnFigure()
    from matplotlib import pyplot

    # At the usual 100 dots an inch, a journal's type would be hard to read.
    figure = cast(_OwnFigure, pyplot.figure(dpi=150, FigureClass=_OwnFigure))
    figure._is_pending = "inline" in pyplot.get_backend()
    return figure


class PictureFile(NamedTuple):
    """Where a figure goes, checked before any drawing."""

    destination: Destination
    format: str
    dpi: float | None

    @classmethod
    def of(cls, destination: Any, dpi: Any = None) -> "PictureFile | None":
        with located("dpi"):
            if (
                dots := None if dpi is None else values.number(dpi)
            ) is not None and not 20 <= dots <= 1200:
                raise InputError(f"must be from 20 to 1200, not {dots:g}")
        if destination is None:
            return None
        is_stream = hasattr(destination, "write")
        name = str(getattr(destination, "name", "") if is_stream else as_path(destination))
        suffix = Path(name).suffix.lower().lstrip(".")
        if not is_stream and suffix not in FORMATS:
            raise InputError(f"cannot write {name}: the name must end in .png, .pdf or .svg")
        return cls(destination, suffix if suffix in FORMATS else "png", dots)

    def save(self, figure: Figure) -> None:
        """Print wants 300 dots an inch. A page-wide PNG is an overview for the screen."""
        is_overview = self.format == "png" and figure.get_figwidth() > COLUMN
        keys: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if self.format == "png" else {}
        style: Any = _TEXT_AS_TEXT | (
            {"text.usetex": False} if isinstance(figure, _OwnFigure) else {}
        )
        with writing(self.destination, "picture") as stream, _styling, matplotlib.rc_context(style):
            figure.savefig(
                stream, format=self.format, dpi=self.dpi or (200 if is_overview else 300), **keys
            )
