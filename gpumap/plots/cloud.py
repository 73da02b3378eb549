"""Draws all the points of many orbits: a Poincare section, or over a parameter a bifurcation
diagram."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from gpumap.errors import InputError, located
from gpumap.plots import canvas
from gpumap.plots.colours import INKS, INKS_ON_MAP
from gpumap.plots.cut import held_values
from gpumap.plots.look import Legend, Look
from gpumap.plots.painting import drawn_on
from gpumap.plots.subjects import default_index
from gpumap.plots.words import held_words, set_labels, set_title
from gpumap.results.analysis.formula import Formula
from gpumap.results.analysis.quantity import Picks, selection_of
from gpumap.results.classify import Classifier
from gpumap.results.reader import Store
from gpumap.settings import values as checks
from gpumap.status import Verdict

_MOST_NUMBERS = 3 * 10**7
"""More cells than hold so many numbers are thinned out evenly."""
_MOST_DOTS = 30_000
"""More points than this are drawn as a density."""
_PIXELS_PER_INCH, _PIXELS_PER_INCH_ON_MAP = 270, 110
"""Finer points would fade into a map's colours."""
Inks = Mapping[Verdict, tuple[str, str]]


class _Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    verdicts: np.ndarray


def _shown_cells(
    store: Store, field: str, at: Mapping[str, Any], names: list[str]
) -> dict[str, int | slice]:
    """Take all initial conditions, but only one value of each parameter that is not drawn."""
    grid = store.run.grid
    picks = dict[str, int | slice]()
    for axis in grid.axis_names:
        if axis in at:
            picks[axis] = store.nearest_index(axis, at[axis])
        elif axis in store.parameter_axes and axis not in names:
            picks[axis] = default_index(store, axis)
    strides = {axis: 1 for axis in grid.axis_names if axis not in picks}
    if not strides:
        return picks

    def length(axis: str) -> int:
        return -(-len(store.scales[axis]) // strides.get(axis, 1))

    per_cell = math.prod(map(length, store.dimensions[field][len(grid.shape) :]))
    while math.prod(map(length, strides)) > max(_MOST_NUMBERS // per_cell, 1):
        strides[max(strides, key=length)] += 1
    return {x: picks[x] if x in picks else slice(None, None, strides[x]) for x in grid.axis_names}


def _usual_names(store: Store, field: str, at: Mapping[str, Any]) -> list[str]:
    variables = [store.system.variables[i] for i in store.datasets[field].cloud_components]
    if swept := [axis for axis in store.parameter_axes if axis not in at]:
        return [swept[0], variables[0]]
    own = [axis for axis in store.run.grid.axis_names if axis in variables]
    return own if len(own) == 2 else ["t", *variables[:2]][-2:]


def _points(classifier: Classifier, field: str, picks: Picks, names: list[str]) -> _Points:
    store = classifier.store
    axes = store.dimensions[field][:-1]

    def column(text: str) -> np.ndarray:
        formula = Formula(store, text, points=field)
        others = {x: default_index(store, x) for x in formula.axes if x not in axes}
        found = formula.picked({**picks, **others})
        return found if axes[-1] in formula.axes else found[..., None]

    # Only a variable tells which places hold a point.
    x, y, first = np.broadcast_arrays(*map(column, [*names, store.system.variables[0]]))
    own = classifier.own
    verdicts = np.full(x.shape[:-1], Verdict.REGULAR, np.int8)
    if own:
        verdicts = store.read(own, selection_of(picks, axes[:-1]))
    known = np.isfinite(x) & np.isfinite(y) & ~np.isnan(first)
    return _Points(x[known], y[known], np.broadcast_to(verdicts[..., None], known.shape)[known])


def _without_strays(points: _Points) -> _Points:
    """Orbits on their way out may cross so far off that all others would shrink to a spot."""
    if not (stay := points.verdicts != Verdict.NONE).any():
        return points
    is_near = np.ones_like(stay)
    for own in (points.x, points.y):
        middle = (own[stay].min() + own[stay].max()) / 2
        width = np.ptp(own[stay])
        is_near &= abs(own - middle) <= width
    return _Points(*(x[is_near] for x in points)) if is_near.mean() > 0.9 else points


def _even_edges(points: np.ndarray, count: int) -> np.ndarray:
    low = points.min()
    high = points.max()
    margin = 0.02 * (high - low) or 0.05 * abs(high) or 1.0
    return np.linspace(low - margin, high + margin, count + 1)


def _column_edges(points: np.ndarray, is_log: bool, most: int) -> np.ndarray:
    """Each column of pixels holds equally many cells, or the picture would have stripes."""
    edges = canvas.edges_of(np.unique(points), is_log)
    stride = -(-(len(edges) - 1) // most)
    return np.asarray(np.append(edges[:-1:stride], edges[-1]))


def _draw_density(
    ax: Axes, points: _Points, edges: list[np.ndarray], by_column: bool, inks: Inks
) -> None:
    """Over a map, a pixel without points is clear."""
    shape = [len(x) - 1 for x in edges]
    places = [
        (np.searchsorted(e, x, "right") - 1).clip(0, len(e) - 2) for e, x in zip(edges, points)
    ]
    pixels = np.ravel_multi_index(places, shape)
    picture: np.ndarray = np.zeros((*shape, 4))
    per_column = np.bincount(places[0], minlength=shape[0]).clip(1)
    for verdict, (_, ink) in inks.items():
        counts = np.bincount(
            pixels[points.verdicts == verdict], minlength=math.prod(shape)
        ).reshape(shape)
        if not counts.any():
            continue
        density = counts / per_column[:, None] if by_column else counts
        # The usual pixel is half covered, and a single point still shows.
        usual = np.median(density[counts > 0])
        if (
            by_column
        ):  # A cycle puts all of a column's points into a few pixels, which get full ink.
            usual = min(usual, 4 / shape[1])
        cover = np.where(counts > 0, 0.2 + 0.8 * density / (density + 0.8 * usual), 0)[..., None]
        picture += cover * (np.array([*to_rgb(ink), 1]) - picture)
    if ax.has_data():
        picture[..., :3] = (picture[..., :3] / picture[..., 3:].clip(1e-9)).clip(0, 1)
    else:
        picture = (picture[..., :3] + 1 - picture[..., 3:]).clip(0, 1)
    if all(np.allclose(np.diff(x)[:-1], x[1] - x[0], 1e-6, 0) for x in edges):
        # The last column may hold fewer cells, but is as wide as the others.
        right = edges[0][0] + shape[0] * (edges[0][1] - edges[0][0])
        extent = (edges[0][0], right, edges[1][0], edges[1][-1])
        ax.imshow(
            picture.swapaxes(0, 1), origin="lower", extent=extent, aspect="auto"
        ).set_mouseover(False)
    else:
        ax.pcolormesh(*edges, picture.swapaxes(0, 1), rasterized=True).set_mouseover(False)


def _draw_dots(ax: Axes, points: _Points, inks: Inks) -> None:
    size = float(np.clip(55 / math.sqrt(len(points.x)), 0.55, 3))
    for verdict, (_, ink) in inks.items():
        own = points.verdicts == verdict
        ax.plot(
            points.x[own],
            points.y[own],
            "o",
            color=ink,
            markersize=size,
            markeredgewidth=0,
            rasterized=True,
        )


def draw_cloud(
    ax: Axes, classifier: Classifier, field: str, at: Mapping[str, Any], look: Look
) -> Legend:
    """The look's limits are those of the vertical axis. Over a map, it takes the map's axes."""
    store = classifier.store
    grid = classifier.store.run.grid
    with located("at"):
        at = checks.table(at, grid.axis_names)
    names, against, limits = _usual_names(store, field, at), look.against, look.use("limits")
    below = drawn_on(ax)
    if below and set(below.names) <= {*store.system.names, *grid.axis_names}:
        names = list(below.names)
    names[: len(against)] = against
    if len(against) == 1 and names[0] == names[1]:
        names[1] = next((x for x in store.system.variables if x != names[0]), "t")
    if names[0] == names[1]:
        raise InputError("x and y must differ")
    is_over_map = bool(below or ax.images)
    inks = INKS_ON_MAP if is_over_map else INKS
    if colour := look.use("color"):
        inks = dict.fromkeys(inks, ("", colour))
    box = ax.get_xlim(), ax.get_ylim()
    picks = _shown_cells(store, field, at, names)
    points = _points(classifier, field, picks, names)
    if is_over_map:
        is_within = [(x >= min(ends)) & (x <= max(ends)) for x, ends in zip(points, box)]
        points = _Points(*(x[is_within[0] & is_within[1]] for x in points))
    elif limits:
        points = _Points(*(x[(points.y >= limits[0]) & (points.y <= limits[1])] for x in points))
        ax.set_ylim(limits)
    elif count := len(points.x) - len((near := _without_strays(points)).x):
        ax.text(
            0.98, 0.02, f"{count:,} more far off", ha="right", size="small", transform=ax.transAxes
        )
        points = near
    if not is_over_map:
        held = held_words(store.system, held_values(store, picks))
        set_title(ax, store.datasets[field].label, *held)
    set_labels(ax, *names)
    if not len(points.x):
        ax.text(0.5, 0.5, "no crossings", ha="center", va="center", transform=ax.transAxes)
        return {}
    is_axis = grid.continuous_axes and names[0] in store.parameter_axes and np.ptp(points.x) > 0
    is_log = is_axis and grid.is_log(names[0])
    if not is_over_map:
        canvas.set_scale(ax, "x", points.x, bool(is_log))
    if len(points.x) <= _MOST_DOTS:
        _draw_dots(ax, points, inks)
    else:
        pixels = _PIXELS_PER_INCH_ON_MAP if is_over_map else _PIXELS_PER_INCH
        columns, rows = (int(pixels * x / ax.figure.dpi) + 1 for x in ax.bbox.size)
        across = (
            _column_edges(points.x, bool(is_log), columns)
            if is_axis
            else _even_edges(points.x, columns)
        )
        _draw_density(ax, points, [across, _even_edges(points.y, rows)], bool(is_axis), inks)
    if is_over_map:
        ax.set(xlim=box[0], ylim=limits or box[1])
    present = np.unique(points.verdicts) if classifier.own and not colour else ()
    return dict(inks[x] for x in sorted(inks, key=lambda x: x % 4) if x in present)
