"""Puts coloured cells on an Axes, and tells what lies under the pointer."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from gpumap.plots.cut import Cut
from gpumap.status import Status


def edges_of(points: np.ndarray, is_log: bool) -> np.ndarray:
    own = np.log(abs(points)) if is_log else points
    edges = np.concatenate(
        [[1.5 * own[0] - own[1] / 2], (own[:-1] + own[1:]) / 2, [1.5 * own[-1] - own[-2] / 2]]
    )
    return np.copysign(np.exp(edges), points[0]) if is_log else edges


def set_scale(ax: Axes, which: Literal["x", "y"], points: np.ndarray, is_log: bool) -> None:
    if is_log:
        options: dict[str, Any] = {}
        if (points < 0).any():
            options = {"linthresh": np.nanmin(abs(points)) / 9}
        (ax.set_xscale if which == "x" else ax.set_yscale)(
            "symlog" if options else "log", **options
        )
    else:
        ax.locator_params(which, nbins=5, steps=[1, 2, 2.5, 5, 10])


def set_scales(ax: Axes, view: Cut) -> None:
    for number, (name, points) in enumerate(view.axes.items()):
        set_scale(ax, "y" if number else "x", points, name in view.log_axes)


def draw_cells(ax: Axes, view: Cut, dot: float) -> tuple[Any, Callable[[np.ndarray], None]]:
    """Return the artist, and a function that gives its cells their colours, as bytes. `dot` scales
    the area of scattered points."""
    x, y = view.axes.values()
    blank = np.zeros((*view.values.shape[::-1], 4), np.uint8)
    artist: Any
    if view.values.ndim == 1:
        size = max(dot * min(14_000 / max(len(x), 1), 25), 0.25)
        outline = 0.3 if len(x) < 300 and dot == 1 else 0
        artist = ax.scatter(x, y, size, linewidths=outline, edgecolors="0.3", rasterized=True)

        def recolour(rgba: np.ndarray) -> None:
            artist.set_facecolor(rgba / 255)

    elif view.log_axes or not all(np.allclose(np.diff(a), a[1] - a[0], 1e-6, 0) for a in (x, y)):
        edges = (edges_of(np.sort(a), name in view.log_axes) for name, a in view.axes.items())
        artist = ax.pcolormesh(*edges, blank / 255, rasterized=True)

        def recolour(rgba: np.ndarray) -> None:
            artist.set_array(rgba[np.argsort(x)][:, np.argsort(y)].swapaxes(0, 1) / 255)

    else:
        (left, right), (bottom, top) = (edges_of(a, False)[[0, -1]] for a in (x, y))
        artist = ax.imshow(blank, origin="lower", extent=(left, right, bottom, top), aspect="auto")

        def recolour(rgba: np.ndarray) -> None:
            artist.set_data(rgba.swapaxes(0, 1))

    # matplotlib's own text would show the colour's red, green and blue.
    artist.set_mouseover(False)
    return artist, recolour


def tell_on_hover(ax: Axes, view: Cut) -> None:
    subject = view.subject

    def describe(x: float, y: float) -> str:
        gaps = [
            abs(np.log(abs(a / b))) if name in view.log_axes else abs(a - b)
            for (name, a), b in zip(view.axes.items(), (x or 1e-300, y or 1e-300))
        ]
        if view.values.ndim == 2:
            cell = places = tuple(int(np.argmin(gap)) for gap in gaps)
        else:
            distance = sum((gap / (np.nanmax(gap) or 1)) ** 2 for gap in gaps)
            cell = (int(np.argmin(np.nan_to_num(distance, nan=np.inf))),)
            places = cell * len(gaps)
        where = ", ".join(f"{name} = {a[i]:.6g}" for (name, a), i in zip(view.axes.items(), places))
        value = subject.meanings.get(view.values[cell], f"{view.values[cell]:.6g}")
        if subject.resonances:
            value = subject.resonances.name(int(view.values[cell]))
        return f"{where}: {subject.name} = {value} ({Status(view.status[cell]).name.lower()})"

    ax.format_coord = describe  # type: ignore[method-assign]
