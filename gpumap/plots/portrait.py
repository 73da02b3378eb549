"""Draws a cut of a result onto one Axes: as a map, as scattered points or along a line."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from gpumap.plots import canvas, colours, labelled
from gpumap.plots.categories import Special, special_cells
from gpumap.plots.cut import Cut
from gpumap.plots.look import Legend, Look
from gpumap.plots.overlay import mark_states
from gpumap.plots.painting import (
    Drawn,
    Painting,
    is_logarithmic,
    logarithms,
    note_drawn,
    scale_label,
)
from gpumap.plots.subjects import DISAGREEMENT
from gpumap.plots.words import (
    called,
    held_words,
    pooled_words,
    set_labels,
    set_title,
    tell_of_lost_values,
)
from gpumap.status import Status

_MOST_BARS = 60


def _amounts(view: Cut, special: Special) -> np.ndarray:
    """Return the values that go on a scale, with NaN in the cells that have their own colour."""
    values = np.array(view.values if view.elapsed is None else view.elapsed, float)
    for _, cells in special.values():
        values[cells] = np.nan
    if (limit := view.style.saturation) is not None:
        # How far a frozen value overshot its limit is chance.
        values = (np.maximum if view.style.falls_with_chaos else np.minimum)(values, limit)
    return values


def _draw_bands(ax: Axes, view: Cut, special: Special) -> None:
    (x,) = view.axes.values()
    bands = np.ones((1, len(x), 4))
    for colour, cells in special.values():
        bands[0, cells] = to_rgba(colour)
    edges = canvas.edges_of(x, bool(view.log_axes))
    ax.pcolormesh(edges, [0, 1], bands, rasterized=True).set_mouseover(False)
    ax.set(yticks=[], xlim=np.sort(edges[[0, -1]]))


def _draw_stacks(ax: Axes, view: Cut, special: Special) -> None:
    """Cells at one place would hide each other, so each place gets the shares of their kinds."""
    (x,) = view.axes.values()
    places = np.unique(known := x[np.isfinite(x)])
    if not len(known):
        return
    if len(places) == 1:
        edges = places[0] + np.array([-0.05, 0.05]) * (abs(places[0]) or 1)
    elif len(places) <= _MOST_BARS or 4 * len(places) <= len(known):
        edges = canvas.edges_of(places, bool(view.log_axes))
    else:
        space = np.geomspace if view.log_axes else np.linspace
        edges = space(places[0], places[-1], int(np.clip(len(known) ** 0.5, 8, _MOST_BARS)) + 1)
    counts = [np.histogram(x[cells & np.isfinite(x)], edges)[0] for _, cells in special.values()]
    below = np.zeros(len(edges) - 1)
    for (colour, _), count in zip(special.values(), counts):
        above = below + count / np.sum(counts, axis=0).clip(1)
        ax.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0)
        below = above
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1))
    set_labels(ax, None, "share of the orbits")


def _draw_line(ax: Axes, view: Cut, special: Special, look: Look) -> None:
    (x,) = view.axes.values()
    values, limits = _amounts(view, special), look.use("limits")
    if (is_log := look.use("log")) is None:
        is_log = is_logarithmic(view.style, [values], bool(limits))
    is_joined = view.is_curve and view.subject.is_reduced
    order = np.argsort(x) if is_joined else slice(None)
    ax.update_datalim(np.c_[x, x][np.isfinite(x)], updatey=False)  # Also the cells without a value.
    ax.plot(
        x[order],
        (logarithms(values) if is_log and not view.subject.is_reduced else values)[order],
        ".-" if is_joined and len(x) < 100 else "-" if is_joined else ".",
        markersize=4 if len(x) < 100 else 1.5,
        color=labelled.ink(ax, look),
        rasterized=len(x) > 2000,
    )
    if is_log and view.subject.is_reduced and (values > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    is_shown_as_log = is_log and (ax.get_yscale() == "log" or not view.subject.is_reduced)
    tell_of_lost_values(ax, look, view.subject.quantity.text, values, is_shown_as_log)
    if view.style.may_be_negative and not is_log and (values < 0).any():
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    if view.is_curve and len(x) > 1:  # As in a panel of bands, so that all panels have one range.
        ax.set(xlim=np.sort(canvas.edges_of(np.sort(x), bool(view.log_axes))[[0, -1]]))
    for name, (colour, cells) in special.items():
        ax.scatter(
            x[cells],
            np.full(cells.sum(), 0.02),
            marker="|",
            color="0.85" if name == "forbidden" else colour,
            transform=ax.get_xaxis_transform(),
            rasterized=True,
        )
    set_labels(ax, None, scale_label(view.style, is_log and not view.subject.is_reduced))
    if limits:
        ax.set_ylim(limits)


def _shade_by_time(view: Cut, rgba: np.ndarray) -> None:
    """The later an orbit leaves, the darker its cell."""
    assert view.elapsed is not None
    escaped = view.status == Status.ESCAPED
    times = view.elapsed[escaped]
    rank = np.searchsorted(np.sort(times), times) / max(len(times), 1)
    rgba[escaped, :3] = rgba[escaped, :3] * (1 - 0.6 * rank**2)[:, None]


def _draw_map(
    ax: Axes, view: Cut, special: Special, look: Look, are_codes: bool, dot: float
) -> None:
    artist, recolour = canvas.draw_cells(ax, view, dot)

    def apply(rgba: np.ndarray) -> None:
        for colour, cells in special.values():
            rgba[cells] = np.round(255 * np.array(to_rgba(colour)))
        if view.subject.kind == "event":
            _shade_by_time(view, rgba)
        recolour(rgba)

    drawn = Drawn(artist, list(view.axes))
    note_drawn(ax, drawn)
    if are_codes:
        apply(np.zeros((*view.values.shape, 4), np.uint8))
    else:
        limits = look.use("limits") or ((0, 1) if view.subject.share else None)
        drawn.painting = Painting(
            ax,
            view.style,
            _amounts(view, special),
            view.verdicts,
            view.verdict_codes,
            apply,
            limits,
            look.use("log"),
            look.use("cmap"),
        )
    store = view.subject.store
    for states, tint in (
        view.style.marks(store, view.values.astype(int)) if view.style.marks else ()
    ):
        own: dict[str, Any] = {"color": "black", "markersize": 0.5}
        if len(states) < 40:
            own = {"color": colours.of_code(tint), "markersize": 4, "mec": "black", "mew": 0.6}
        mark_states(ax, store, states, marker="o", **own)


def _title(view: Cut, are_codes: bool, special: Special) -> list[str]:
    subject, system = view.subject, view.subject.store.system
    words = [called(system, subject.name)] if are_codes else []
    if subject.resonances:
        words = [f"resonances up to order {abs(subject.resonances.vectors[-1]).sum()}"]
    if subject.kind == "event" and len(view.axes) > 1:
        words.append("darker where later")
    words += [*subject.reduction_words, *held_words(system, view.held)]
    if view.pooled:
        store = subject.store
        words += pooled_words(store, set(store.run.grid.axis_names) - set(view.pooled))
    has_escaped = view.status == Status.ESCAPED
    is_mixed = (view.status == Status.COMPLETED).any() and "escaped" not in special
    if is_mixed and has_escaped.any() and subject.is_made_of("is_about_whole_run"):
        words.append("escaped orbits until their exit")
    return words


def draw_field(ax: Axes, view: Cut, look: Look, dot: float = 1.0) -> Legend:
    """A map gets the colours of its values later, from `painting.paint`. `dot` scales the area of
    scattered points."""
    subject, names = view.subject, list(view.axes)
    is_map = len(names) > 1
    is_votes = subject.name == DISAGREEMENT and not subject.is_reduced
    has_categories = bool(view.style.categories) and is_map  # A line has room for the numbers.
    are_codes = bool(
        subject.meanings or subject.resonances or has_categories or (is_votes and is_map)
    )
    special = special_cells(view, has_categories, is_votes)
    if not view.is_curve and view.values.ndim == 1:
        has_place = np.isfinite(sum(view.axes.values()))
        if are_codes and not is_map:  # The shares are those of the orbits.
            has_place &= view.status != Status.FORBIDDEN
        special = {x: (y, z & has_place) for x, (y, z) in special.items() if (z & has_place).any()}
    if is_map and view.values.ndim == 1:
        special = {x: (tuple(colours.on_white(tint)), y) for x, (tint, y) in special.items()}
    set_labels(ax, names[0], names[1] if is_map else "")
    canvas.set_scales(ax, view)
    canvas.tell_on_hover(ax, view)
    set_title(ax, *_title(view, are_codes, special))
    steps = np.diff(view.axes[names[0]])
    if is_map:
        _draw_map(ax, view, special, look, are_codes, dot)
    elif not are_codes:
        _draw_line(ax, view, special, look)
    elif view.is_curve and len(steps) and ((steps > 0).all() or (steps < 0).all()):
        _draw_bands(ax, view, special)
    else:
        _draw_stacks(ax, view, special)
    return {name: colour for name, (colour, _) in special.items()}
