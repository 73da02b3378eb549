"""Draws one field of a result onto one Axes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.patches import Patch

from gpumap.errors import InputError, quoted, suggestion
from gpumap.plots import colours
from gpumap.plots.cut import DISAGREEMENT, Cut, cut
from gpumap.results.classify import Classifier
from gpumap.status import Status

_LOST = (Status.FORBIDDEN, Status.ESCAPED, Status.FAILED, Status.UNFINISHED)
_ALL_COLOURS = colours.SPECIAL_COLOURS | colours.VERDICT_COLOURS | colours.STATUS_COLOURS
_PLAIN_LABELS = {"energy_error": "energy error", "t_end": "end time"}


class Style(NamedTuple):
    label: str
    logarithmic: bool
    reversed: bool = False
    """Set where small means chaotic, so that chaos is always bright."""
    saturation: float | None = None

    @property
    def scale_label(self) -> str:
        return f"log₁₀ {self.label}" if self.logarithmic else self.label


def style_of(classifier: Classifier, field: str) -> Style:
    for indicator in classifier.settings.indicators:
        if field in (indicator.name, f"{indicator.name}_history"):
            falls = indicator.decays or indicator.name == "sd"
            limit = classifier.settings.saturation.get(indicator.name)
            return Style(indicator.label, indicator.logarithmic, falls, limit)
        if field == f"{indicator.name}_t_sat":
            return Style(f"{indicator.label} saturation time", True, True)
    label = _PLAIN_LABELS.get(field, field.replace("_", " "))
    return Style(label, field in _PLAIN_LABELS)


def _special_cells(view: Cut) -> dict[str, np.ndarray]:
    """The cells that take a colour of their own, by legend entry."""
    if view.field == "status":
        return {x.name.lower(): view.status == x for x in Status if x != Status.REDO}
    lost = (Status.FORBIDDEN, Status.UNFINISHED) if view.field == "t_end" else _LOST
    cells = {code.name.lower(): view.status == code for code in lost}
    if view.field.endswith("_t_sat"):
        cells["not saturated"] = np.isnan(view.values) & ~np.isin(view.status, _LOST)
    if view.field == DISAGREEMENT:
        split = (view.values > 0) & (view.values < 1)
        cells |= dict(zip(colours.VERDICT_COLOURS, (view.values == 0, split, view.values == 1)))
    return cells


def _scaled(view: Cut, style: Style, special: Mapping[str, np.ndarray]) -> np.ndarray:
    values = np.where(np.any(list(special.values()), axis=0), np.nan, view.values)
    if style.saturation is not None:
        # How far a frozen value overshot its limit is chance.
        values = (np.maximum if style.reversed else np.minimum)(values, style.saturation)
    if not style.logarithmic:
        return values
    with np.errstate(divide="ignore"):
        return np.asarray(np.log10(values.clip(0)))


def _colour_map(name: str | None, style: Style) -> Any:
    if name is not None and name not in matplotlib.colormaps:
        hint = suggestion(name, ["viridis", "magma", "cividis", "plasma", "inferno"])
        raise InputError(f"cmap: unknown colour map {quoted(name)}; {hint}")
    return matplotlib.colormaps[name or colours.VALUE_COLOURS + "_r" * style.reversed]


def _edges(points: np.ndarray) -> tuple[float, float]:
    half = (points[-1] - points[0]) / (len(points) - 1) / 2
    return points[0] - half, points[-1] + half


def _draw_colours(ax: Axes, view: Cut, rgba: np.ndarray) -> None:
    x, y = view.axes.values()
    if view.values.ndim == 2:
        extent = (*_edges(x), *_edges(y))
        ax.imshow(rgba.swapaxes(0, 1), origin="lower", extent=extent, aspect="auto")
    else:
        size = float(np.clip(40_000 / len(x), 0.5, 60))
        outline = 0.3 if len(x) < 300 else 0
        ax.scatter(x, y, size, rgba, linewidths=outline, edgecolors="0.3", rasterized=True)


def _draw_line(ax: Axes, view: Cut, values: np.ndarray, special: Mapping[str, np.ndarray]) -> None:
    (x,) = view.axes.values()
    ax.plot(x, values, ".", markersize=7 if len(x) < 100 else 2, color="#3b0f70", rasterized=True)
    for name, cells in special.items():
        ax.scatter(
            x[cells],
            np.full(cells.sum(), 0.02),
            marker="|",
            color="0.85" if name == "forbidden" else _ALL_COLOURS[name],
            transform=ax.get_xaxis_transform(),
            rasterized=True,
        )


def draw_field(
    ax: Axes,
    classifier: Classifier,
    field: str,
    at: Mapping[str, Any],
    limits: tuple[float, float] | None = None,
    cmap: str | None = None,
    bar_outside: bool = False,
) -> list[str]:
    """Returns the names of the special colours in the picture.

    The colour bar takes its room from the Axes, unless there is room outside.
    """
    view, style = cut(classifier, field, at), style_of(classifier, field)
    if field.removesuffix("_history") == "li" and (view.values <= 0).mean() > 0.1:
        style = style._replace(logarithmic=False)  # Attractors have negative exponents.
    special = _special_cells(view)
    values = _scaled(view, style, special)
    special = {name: cells for name, cells in special.items() if cells.any()}
    names = list(view.axes)
    ax.set_xlabel(names[0], parse_math=False)
    ax.locator_params(nbins=5)
    held = [f"{x} = {v if isinstance(v, str) else format(v, 'g')}" for x, v in view.held.items()]
    if held:
        ax.set_title(", ".join(held), fontsize="medium", parse_math=False)
    if len(names) == 1:
        _draw_line(ax, view, values, special)
        ax.set_ylabel(style.scale_label)
        if limits:
            ax.set_ylim(limits)
        return list(special)

    norm, ticks = (
        (Normalize(*limits), None) if limits else colours.colour_scale(values, view.verdicts)
    )
    scale = ScalarMappable(norm, _colour_map(cmap, style))
    rgba = scale.to_rgba(np.clip(values, norm.vmin, norm.vmax).ravel()).reshape(*values.shape, 4)
    for name, cells in special.items():
        rgba[cells] = to_rgba(_ALL_COLOURS[name])
    _draw_colours(ax, view, (255 * rgba).round().astype(np.uint8) if values.ndim == 2 else rgba)
    ax.set_ylabel(names[1], parse_math=False)
    if field not in ("status", DISAGREEMENT):
        place: dict[str, Any] = (
            {"cax": ax.inset_axes((1.03, 0, 0.04, 1))} if bar_outside else {"ax": ax}
        )
        ax.figure.colorbar(scale, **place, ticks=ticks, format="%.8g", label=style.scale_label)
    return list(special)


def legend_patches(names: list[str]) -> list[Patch]:
    return [
        Patch(facecolor=_ALL_COLOURS[name], edgecolor="0.3", linewidth=0.5, label=name)
        for name in dict.fromkeys(names)
    ]
